"""Interleaves the contenders on one workload, and refuses figures that are not what they claim to be."""

import math
import random
import statistics
import time
from typing import NamedTuple

from benchmarks.process import BenchmarkError

MIN_ROUNDS, MAX_ROUNDS = 5, 150  # With more, the workloads of misses would run out of new values.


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


class Lineup:
    """
    Workers by name. The first one's data is what the others must return.

    One of the others that fails is dropped and passed to `on_drop`, so that the rest keep their figures.
    """

    def __init__(self, workers, on_drop):
        self.workers = dict(workers)
        self.reference = next(iter(workers))
        self.on_drop = on_drop

    def drop(self, key, why):
        if key == self.reference:
            raise BenchmarkError(f"{key}: {why}")
        del self.workers[key]
        self.on_drop(key, why)

    def call(self, keys, method, *args):
        """Call those of `keys` that are still here, side by side."""
        keys = [key for key in self.workers if key in keys]
        results, failures = {}, {}
        for key in keys:
            self.workers[key].begin(method, *args)
        for key in keys:
            try:
                results[key] = self.workers[key].result()
            except BenchmarkError as error:
                failures[key] = str(error)
        for key, why in failures.items():  # Only now, so that no answer is left unread.
            self.drop(key, why)
        return results

    def differing(self, digests):
        return [key for key, digest in digests.items() if digest != digests[self.reference]]


def measure(workload, lineup, rounds):
    """
    Return a Figure for each worker that gave the right data, in the way that the workload claims.

    If `rounds` is None, run as many as fit in the workload's budget.
    """
    keys = list(lineup.workers)

    def compare_data(batch):
        for key in lineup.differing(lineup.call(keys, "digest", workload, batch)):
            lineup.drop(key, f"WRONG DATA: it returned other data than {lineup.reference}.")

    lineup.call(keys, "prepare", workload)
    compare_data(0)
    batches = {key: [] for key in keys}
    rng = random.Random(0)
    deadline = time.monotonic() + workload.budget
    for batch in range(1, (rounds or MAX_ROUNDS) + 1):
        for key in rng.sample(keys, len(keys)):
            batches[key] += lineup.call([key], "time", workload, batch).values()
        if rounds is None and batch >= MIN_ROUNDS and time.monotonic() > deadline:
            break
    # The last timed batch again: a read now comes from the cache, so it is the hits that are compared.
    compare_data(batch)
    for key in list(lineup.workers):
        # Of the median round, since that gives the time.
        sent = statistics.median((each.reads + each.writes) / each.calls for each in batches[key])
        expected = workload.expected_statements(key)
        # The audit sends one hit in 1,000 to the database.
        if (expected == "none" and sent > 0.01) or (expected == "some" and sent < 1):
            should = "always hit" if expected == "none" else "ask the database on every call"
            lineup.drop(key, f"It should {should}, but sent {sent:.3g} statements per call.")
    return {key: Figure.of(batches[key]) for key in lineup.workers}


def check_edits(edits, workloads, lineup):
    """Make each edit in every worker. Return, for each, the edits after which it served another page."""

    def pages():
        return [lineup.call(workload.contenders, "digest", workload, 0) for workload in workloads]

    stale = {key: [] for key in lineup.workers}
    before = [each[lineup.reference] for each in pages()]
    for edit in edits:
        lineup.call(stale, "edit", edit)
        digests = pages()
        differing = {key for each in digests for key in lineup.differing(each)}
        for key in differing:
            stale[key].append(edit)
        lineup.call(differing, "start_afresh", workloads)  # Or the next edit would be blamed too.
        if before == (before := [each[lineup.reference] for each in digests]):
            raise BenchmarkError(f"The edit {edit!r} changed no page, so it shows nothing.")
    return {key: stale[key] for key in lineup.workers}
