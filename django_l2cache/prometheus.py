"""A collector of all processes' figures: `prometheus_client.REGISTRY.register(L2CacheCollector())`."""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from django.db import connections

try:
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
    from prometheus_client.registry import Collector
except ImportError as error:
    raise ImportError("This module needs prometheus-client: install django-l2cache[prometheus].") from error

from .monitoring.figures import Totals, read_totals
from .monitoring.notices import read_notices
from .monitoring.remedies import REMEDIES
from .reasons import Notice, Reason

__all__ = ["L2CacheCollector"]

# Not "namespace", which Kubernetes takes for its own.
LABEL = "cache_namespace"

COUNTERS = {
    "hits": ("hits", "Reads answered by the second-level cache."),
    "local_hits": ("local_hits", "Reads answered by the first-level cache."),
    "misses": ("misses", "Reads that could be cached, and went to the database."),
    "evictions": ("evictions", "Entries dropped to make room."),
    "invalidations": ("invalidations", "Commits and clears that outdated entries."),
    "saved_seconds": ("seconds_saved", "For each hit, the time that its entry took to load."),
}
GAUGES = {
    "entries": ("size", "Entries held by the running processes."),
    "memory_bytes": ("bytes", "Estimated memory of those entries."),
}


class L2CacheCollector(Collector):
    def describe(self) -> Iterator[Metric]:
        # Without this, registering would collect, perhaps before the models are loaded.
        return _metrics(Totals({}), [])

    def collect(self) -> Iterator[Metric]:
        # The caller may be an event loop, or a thread whose connections nothing would close.
        with ThreadPoolExecutor(1) as thread:
            return _metrics(*thread.submit(_read).result())


def _read() -> tuple[Totals, list[Notice]]:
    try:
        return read_totals(), read_notices()
    finally:
        connections.close_all()


def _notices(notices: list[Notice], *, with_zero: bool) -> Metric:
    remedies = {Reason.OTHER_STORE.value: REMEDIES[Reason.OTHER_STORE]}
    remedies |= {notice.kind: notice.remedy for notice in notices}
    advice = " ".join(f"For {kind}: {remedy}" for kind, remedy in remedies.items())
    gauge = GaugeMetricFamily(
        "l2cache_notices", f"Faults of the set-up that cost hits. {advice}", labels=["kind"]
    )
    counts = Counter(notice.kind for notice in notices)
    for kind in remedies if with_zero else counts:
        gauge.add_metric([kind], counts[kind])
    return gauge


def _metrics(totals: Totals, notices: list[Notice]) -> Iterator[Metric]:
    yield GaugeMetricFamily(
        "l2cache_store_up", "Whether the version store answers.", int(not totals.store_error)
    )
    yield _notices(notices, with_zero=not totals.store_error)
    if totals.sharing_error:  # One process's counts would look like a reset of the counters.
        return
    yield GaugeMetricFamily("l2cache_processes", "Running processes that report.", len(totals.processes))
    for family, measures in ((CounterMetricFamily, COUNTERS), (GaugeMetricFamily, GAUGES)):
        for name, (measure, text) in measures.items():
            metric = family(f"l2cache_{name}", text, labels=[LABEL])
            for namespace, figures in totals.namespaces.items():
                metric.add_metric([namespace], getattr(figures, measure))
            yield metric
    bypasses = CounterMetricFamily(
        "l2cache_bypasses", "Reads that went past the cache.", labels=[LABEL, "reason"]
    )
    for namespace, figures in totals.namespaces.items():
        for reason, count in figures.bypasses.items():
            bypasses.add_metric([namespace, reason], count)
    yield bypasses
