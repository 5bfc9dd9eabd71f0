"""Interleaves the contenders on one workload, and refuses figures that are not what they claim to be."""

import math
import random
import statistics
from typing import NamedTuple

from benchmarks.process import call_all


class BenchmarkError(Exception):
    pass


class WrongData(BenchmarkError):
    """Unlike other failures, this ends the whole run."""


class Batch(NamedTuple):
    seconds: float
    calls: int
    reads: int = 0
    writes: int = 0
    own: int = 0  # l2cache's statements about its lease or its log


class Figure(NamedTuple):
    rounds: list[float]  # microseconds per call in each
    reads: float = 0  # statements that reached the database, per call
    writes: float = 0
    own: float = 0

    @classmethod
    def of(cls, batches):
        _, calls, *statements = map(sum, zip(*batches, strict=True))
        rounds = [batch.seconds / batch.calls * 1e6 for batch in batches]
        return cls(rounds, *(count / calls for count in statements))

    @property
    def microseconds(self):
        return statistics.median(self.rounds)

    @property
    def statements(self):
        return self.reads + self.writes

    def over(self, other):
        """Divide round by round, so that a slow spell of the machine falls on both sides."""
        return Ratio.of([mine / theirs for mine, theirs in zip(self.rounds, other.rounds, strict=True)])


class Ratio(NamedTuple):
    """A median, and its 95% confidence interval."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, samples):
        ordered = sorted(samples)
        # The number of samples below the true median is binomial, whatever their distribution.
        outside = max(0, math.floor((len(ordered) - 1.96 * math.sqrt(len(ordered))) / 2) - 1)
        return cls(statistics.median(ordered), ordered[outside], ordered[-1 - outside])


def measure(workload, workers, rounds):
    """Return a Figure for each key of `workers`. The first one's data is what the others must return."""
    call_all(workers, "prepare", workload)
    _require_same_data(workload, workers, batch=0)
    rounds = workload.rounds(rounds)
    batches = {key: [] for key in workers}
    rng = random.Random(0)
    for batch in range(1, rounds + 1):
        for key in rng.sample(list(workers), len(workers)):
            batches[key].append(workers[key].call("time", workload, batch))
    # The last timed batch again: a read now comes from the cache, so it is the hits that are compared.
    _require_same_data(workload, workers, batch=rounds)
    figures = {key: Figure.of(batches[key]) for key in workers}
    for key, figure in figures.items():
        _require_expected_statements(workload, key, figure)
    return figures


def check_edits(edits, workloads, workers, ours):
    """Make each edit in every worker. Return, for each, the edits after which it served another page."""

    def pages(workload):
        suited = {name: worker for name, worker in workers.items() if name in workload.contenders}
        return call_all(suited, "digest", workload, 0)

    stale = {name: [] for name in workers}
    before = [pages(workload)["none"] for workload in workloads]
    for edit in edits:
        call_all(workers, "edit", edit)
        digests = [pages(workload) for workload in workloads]
        for name in {name for each in digests for name in _differing(each)}:
            if name in ours:
                raise WrongData(f"After the edit {edit!r}, {name} served another page than no cache.")
            stale[name].append(edit)
            workers[name].call("start_afresh", workloads)  # Or the next edit would be blamed too.
        if before == (before := [each["none"] for each in digests]):
            raise BenchmarkError(f"The edit {edit!r} changed no page, so it shows nothing.")
    return stale


def _differing(digests):
    expected = next(iter(digests.values()))
    return [key for key, digest in digests.items() if digest != expected]


def _require_same_data(workload, workers, batch):
    if wrong := _differing(call_all(workers, "digest", workload, batch)):
        raise WrongData(
            f"{workload.name}: {', '.join(wrong)} returned other data than {next(iter(workers))}."
        )


def _require_expected_statements(workload, key, figure):
    expected = workload.expected_statements(key)
    sent = f"but sent {figure.statements:.3g} statements per call"
    if expected == "none" and figure.statements:
        raise BenchmarkError(f"{key} should always hit, {sent}.")
    if expected == "some" and figure.statements < 1:
        raise BenchmarkError(f"{key} should ask the database on every call, {sent}.")
