"""The project's speed targets, as ratios within one run."""

import statistics
from dataclasses import dataclass

from benchmarks.catalogue import WORKLOADS
from benchmarks.measure import Ratio

HITS = [name for name, workload in WORKLOADS.items() if workload.group == "hits"]
REDIS_PEERS = ["cachalot-redis", "cacheops"]
PEERS = ["cachalot-local", *REDIS_PEERS]
SPEED_FLOORS = {"mixed": 5, "fragment": 20}  # by workload
TIME_CEILINGS = {"misses": 1.25, "writes": 1.15, "others": 1.03}  # by group
# "The same" for two processes on one machine, whose times differ by some percent on identical work.
SAME = 1.1


@dataclass(frozen=True)
class Target:
    label: str
    measured: Ratio
    bound: float
    is_floor: bool

    @property
    def met(self):
        return self.measured.value >= self.bound if self.is_floor else self.measured.value <= self.bound


def speedup(figures, ours, others):
    """How many times faster `ours` is than the fastest of `others`, or None unless all were measured."""
    if not figures.keys() >= {ours, *others}:
        return None
    return min(figures[name].over(figures[ours]) for name in others)


def targets(figures, growth):
    """Yield each target for which this run has all the figures."""
    yield from _hit_targets(figures)
    for name, workload in WORKLOADS.items():
        if "l2cache" not in figures.get(name, {}):
            continue
        ours, plain = figures[name]["l2cache"], figures[name]["none"]
        if floor := SPEED_FLOORS.get(name):
            yield Target(f"Speed against no cache: {workload.label}", plain.over(ours), floor, True)
        elif ceiling := TIME_CEILINGS.get(workload.group):
            yield Target(f"Time against no cache: {workload.label}", ours.over(plain), ceiling, False)
    if growth:
        yield from _growth_targets(growth)


def _hit_targets(figures):
    one_host = {name: speedup(figures.get(name, {}), "l2cache", PEERS) for name in HITS}
    label = "One-host hits against the fastest peer"
    if all(one_host.values()):
        lowest = min(one_host, key=one_host.get)
        yield Target(f"{label}: geometric mean", _geometric_mean(one_host.values()), 3, True)
        yield Target(f"{label}: the lowest ({WORKLOADS[lowest].label})", one_host[lowest], 1.2, True)
    if one_host["get"]:
        yield Target(f"{label}: get", one_host["get"], 8, True)
    redis = [speedup(figures.get(name, {}), "l2cache-redis", REDIS_PEERS) for name in HITS]
    if all(redis):
        label = "Redis hits against the faster Redis peer: geometric mean"
        yield Target(label, _geometric_mean(redis), 2.5, True)


def _geometric_mean(ratios):
    return Ratio(*map(statistics.geometric_mean, zip(*ratios, strict=True)))


def _growth_targets(growth):
    for name, figures in growth.times.items():
        few, many = sorted(figures)
        label = f"Time with {many:,} entries against {few:,}: {WORKLOADS[name].label}"
        yield Target(label, figures[many].over(figures[few]), SAME, False)
    for kind, multiple in growth.memory.items():
        yield Target(f"Memory against MAX_BYTES: entries of {kind}", Ratio.of([multiple]), 1.5, False)
