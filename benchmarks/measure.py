"""Interleaves the contenders on one workload, and refuses figures that are not what they claim to be."""

import math
import random
import statistics
from dataclasses import dataclass
from typing import NamedTuple


class BenchmarkError(Exception):
    pass


@dataclass(frozen=True)
class Figure:
    rounds: tuple[float, ...]  # microseconds per call in each
    statements: float  # that reached the database, per call

    @classmethod
    def of(cls, batches):
        statements = sum(batch.statements for batch in batches) / sum(batch.calls for batch in batches)
        return cls(tuple(batch.seconds / batch.calls * 1e6 for batch in batches), statements)

    @property
    def microseconds(self):
        return statistics.median(self.rounds)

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


def measure(workload, runners, rounds):
    """Return a Figure for each key of `runners`, whose values have Worker's methods behind `call`."""
    for runner in runners.values():
        runner.call("prepare", workload)
    _require_same_data(workload, runners, batch=0)
    rounds = workload.rounds(rounds)
    batches = {key: [] for key in runners}
    rng = random.Random(0)
    for batch in range(1, rounds + 1):
        for key in rng.sample(list(runners), len(runners)):
            batches[key].append(runners[key].call("time", workload, batch))
    # The last timed batch again: a read now comes from the cache, so it is the hits that are compared.
    _require_same_data(workload, runners, batch=rounds)
    return {key: Figure.of(batches[key]) for key in runners}


def _require_same_data(workload, runners, batch):
    digests = {key: runner.call("digest", workload, batch) for key, runner in runners.items()}
    first, expected = next(iter(digests.items()))
    for key, digest in digests.items():
        if digest != expected:
            raise BenchmarkError(f"{workload.name}: {key} returned other data than {first}.")


def require_expected_statements(workload, contender, figure):
    if workload.must_hit(contender):
        if figure.statements:
            raise BenchmarkError(
                f"{workload.name}: {contender.name} should always hit, "
                f"but sent {figure.statements:.3g} statements per call."
            )
    elif workload.group != "mixed" and figure.statements < 1:
        raise BenchmarkError(
            f"{workload.name}: {contender.name} should ask the database on every call, "
            f"but sent {figure.statements:.3g} statements per call."
        )
