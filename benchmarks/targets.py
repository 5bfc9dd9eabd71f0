"""The project's targets. Each compares figures that were measured side by side."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.catalogue import PEERS, REDIS_PEERS, WORKLOADS, in_groups
from benchmarks.measure import Ratio

SIMPLE, EVERYDAY = ([workload.name for workload in in_groups(group)] for group in ("simple", "everyday"))
HITS = SIMPLE + EVERYDAY
# "The same" for two processes on one machine, whose times differ by some percent on identical work.
SAME = 1.1


@dataclass(frozen=True)
class Target:
    """`compare` takes one workload's figures. Of several, the geometric mean or the worst counts."""

    label: str
    workloads: list[str]
    compare: Callable
    at_least: float | None = None
    at_most: float | None = None
    each: bool = False
    unit: str = "x"

    def measure(self, figures):
        """Return the ratio, and the workload that set it if one did. KeyError if a figure is missing."""
        ratios = {name: self.compare(figures[name]) for name in self.workloads}
        if len(ratios) == 1:
            return ratios[self.workloads[0]], None
        if not self.each:
            return geometric_mean(ratios.values()), None
        worst = (max if self.at_least is None else min)(ratios, key=ratios.get)
        return ratios[worst], worst

    def verdict(self, ratio):
        value, low, high = (x <= self.at_most if self.at_least is None else x >= self.at_least for x in ratio)
        return ("met" if value else "**missed**") + ", within noise" * (low != high)


def geometric_mean(ratios):
    return Ratio(*map(statistics.geometric_mean, zip(*ratios, strict=True)))


def speed(ours, *others):
    """How many times faster `ours` is than the fastest of `others`."""
    return lambda figures: min(figures[name].over(figures[ours]) for name in others)


def speed_over(figures, workloads, ours, *others):
    """The geometric mean of speed(), or None if a figure is missing."""
    try:
        return geometric_mean([speed(ours, *others)(figures[name]) for name in workloads])
    except KeyError:
        return None


def time(ours, other):
    return lambda figures: figures[ours].over(figures[other])


def hit_ratio(figure):
    """For the mixed loads, whose every call makes one read."""
    return 1 - figure.reads


def _statements(figures):
    return Ratio.of([figures["l2cache"].statements])


def _hits_against_cacheops(figures):
    return Ratio.of([hit_ratio(figures["l2cache-database"]) / hit_ratio(figures["cacheops"])])


def _large_against_small(figures):
    small, large = figures.values()
    return large.over(small)


def _memory(figures):
    return Ratio.of([max(figure.rounds[0] for figure in figures.values())])


def _one_each(names, comparison, compare, **bound):
    return [Target(f"{WORKLOADS[name].label}: {comparison}", [name], compare, **bound) for name in names]


def _measured_with(contender):
    return [name for name, workload in WORKLOADS.items() if contender in workload.contenders]


def _speed(names, ours, other, label, at_least):
    return _one_each(names, f"speed against {label}", speed(ours, other), at_least=at_least)


def _time(names, ours, other, label, at_most):
    return _one_each(names, f"time against {label}", time(ours, other), at_most=at_most)


FILE, REDIS, DATABASE = "l2cache", "l2cache-redis", "l2cache-database"
TARGETS = {
    "Real pages, file store": [
        *_speed(["wagtail"], FILE, "cachalot-local", "cachalot in local memory", 2.2),
        *_one_each(["wagtail"], "statements when warm", _statements, at_most=0.1, unit=""),
        *_speed(["oscar_product", "oscar_basket"], FILE, "none", "no cache", 1.8),
    ],
    "Hits": [
        Target("Everyday queries: speed against the fastest peer", EVERYDAY, speed(FILE, *PEERS), at_least=4),
        Target("Every hit: speed against the fastest peer", HITS, speed(FILE, *PEERS), at_least=2, each=True),
        *_one_each(["get"], "speed against the fastest peer", speed(FILE, *PEERS), at_least=8),
        Target("Redis: speed against the faster Redis peer", HITS, speed(REDIS, *REDIS_PEERS), at_least=2.5),
        *_speed(["fragment"], FILE, "none", "no cache", 20),
        *_speed(["cards"], FILE, "none", "no cache", 1),
        *_speed(["skewed"], FILE, "none", "no cache", 5),
    ],
    "Costs, file store": [
        *_time(["miss_get", "miss_filter", "miss_rows"], FILE, "none", "no cache", 1.25),
        *_time(["other_get", "other_filter"], FILE, "none", "no cache", 1.03),
        *_time(["other_get", "other_filter"], "l2cache-advising", "none", "no cache, only advising", 1.03),
        *_time(["update", "save"], FILE, "none", "no cache", 1.2),
    ],
    "Time against release 0.2": [
        Target(
            "Every workload, file", _measured_with("release"), time(FILE, "release"), at_most=SAME, each=True
        ),
        *(
            Target(f"Every workload, {label}", _measured_with(old), time(new, old), at_most=SAME, each=True)
            for label, new, old in [
                ("Redis", REDIS, "release-redis"),
                ("database", DATABASE, "release-database"),
            ]
        ),
    ],
    "The audit": _time(["busy_get", "wagtail"], FILE, "l2cache-unaudited", "no audit", 1.02),
    "Database store": [
        Target(
            "Hits: speed against the faster Redis peer", HITS, speed(DATABASE, *REDIS_PEERS), at_least=2.5
        ),
        *_time(["wagtail"], "l2cache-database-request", FILE, 'the file store, with VALIDATE "request"', 1.1),
        *_time(["update", "update_no_wait"], DATABASE, "none", "the plain table", 1.4),
        *_time(["update_many"], DATABASE, "none", "the plain table", 2),
        *_speed(["writers"], DATABASE, "none", "the plain table", 0.7),
        *_one_each(["customers"], "hit ratio against cacheops", _hits_against_cacheops, at_least=1),
        Target("Catching up: time with ten times the log", ["catch_up"], _large_against_small, at_most=SAME),
    ],
    "Growth": [
        Target("get: time with 100 times the entries", ["growth: get"], _large_against_small, at_most=SAME),
        Target("save: time with 100 times the entries", ["growth: save"], _large_against_small, at_most=SAME),
        Target("Memory against MAX_BYTES", ["memory"], _memory, at_most=1.5),
    ],
}
