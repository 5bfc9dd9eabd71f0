"""A collector of all processes' figures: `prometheus_client.REGISTRY.register(L2CacheCollector())`."""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter

from django.db import connections

try:
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
    from prometheus_client.registry import Collector
except ImportError as error:
    raise ImportError("This module needs prometheus-client: install django-l2cache[prometheus].") from error

from .core.reasons import Notice, Reason
from .monitoring.figures import Totals, read_totals
from .monitoring.notices import read_notices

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
    "page_hits": ("pages.hits", "The hits that were whole pages."),
    "page_misses": ("pages.misses", "The misses that were whole pages."),
}
BY_REASON = {
    "bypasses": ("bypasses", "Reads that went past the cache."),
    "not_stored": ("unstored", "Misses whose result or page was not stored."),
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


def _notices(notices: list[Notice], *, with_zero: bool) -> Iterator[Metric]:
    by_kind = GaugeMetricFamily("l2cache_notices", "Faults of the set-up that cost hits.", labels=["kind"])
    counts = Counter({Reason.OTHER_STORE.value: 0} if with_zero else {})
    counts.update(notice.kind for notice in notices)
    for kind, count in counts.items():
        by_kind.add_metric([kind], count)
    each = GaugeMetricFamily("l2cache_notice_info", "Each fault, and what to do.", labels=Notice._fields)
    for notice in notices:
        each.add_metric(notice, 1)
    yield from (by_kind, each)


def _metrics(totals: Totals, notices: list[Notice]) -> Iterator[Metric]:
    yield GaugeMetricFamily(
        "l2cache_store_up", "Whether the version store answers.", int(not totals.store_error)
    )
    yield from _notices(notices, with_zero=not totals.store_error)
    if totals.sharing_error:  # One process's counts would look like a reset of the counters.
        return
    yield GaugeMetricFamily("l2cache_processes", "Running processes that report.", len(totals.processes))
    for family, measures in ((CounterMetricFamily, COUNTERS), (GaugeMetricFamily, GAUGES)):
        for name, (measure, text) in measures.items():
            metric = family(f"l2cache_{name}", text, labels=[LABEL])
            for namespace, figures in totals.namespaces.items():
                metric.add_metric([namespace], attrgetter(measure)(figures))
            yield metric
    for name, (measure, text) in BY_REASON.items():
        metric = CounterMetricFamily(f"l2cache_{name}", text, labels=[LABEL, "reason"])
        for namespace, figures in totals.namespaces.items():
            for reason, count in getattr(figures, measure).items():
                metric.add_metric([namespace, reason], count)
        yield metric
