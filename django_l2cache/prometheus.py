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

from .core.mismatches import Cause
from .core.reasons import Notice, Reason
from .monitoring.figures import Figures
from .monitoring.report import Report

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
    "page_bypasses": ("pages.bypasses", "The bypasses that were whole pages."),
    "revalidations": (
        "revalidations",
        "Outdated entries that were kept, as their rows were the same.",
    ),
    "audits": ("audits", "Answers that were compared with the truth."),
}
GAUGES = {
    "entries": ("size", "Entries held by the running processes."),
    "memory_bytes": ("bytes", "Estimated memory of those entries."),
}
BREAKDOWNS = {
    "bypasses": ("bypasses", "reason", "Reads that went past the cache."),
    "not_stored": ("unstored", "reason", "Misses whose result or page was not stored."),
    "mismatches": ("causes", "cause", "Audited hits that differed from the truth."),
}
STATES = {
    "processes": "Running processes that report.",
    "paused": "Whether an operator has paused the cache.",
    "trial_run": "Whether every hit is audited, so that hits and saved time are what would have been.",
}


class L2CacheCollector(Collector):
    def describe(self) -> Iterator[Metric]:
        # Without this, registering would collect, perhaps before the models are loaded.
        yield from _health([], is_up=False)
        yield from _figures({})

    def collect(self) -> Iterator[Metric]:
        # The caller may be an event loop, or a thread whose connections nothing would close.
        with ThreadPoolExecutor(1) as thread:
            return iter(thread.submit(_collect).result())


def _collect() -> list[Metric]:
    try:
        report = Report(with_paths=False)
        metrics = list(_health(report.notices, is_up=not report.store_error))
        if not report.sharing_error:  # One process's counts would look like a reset of the counters.
            totals = report.totals
            states = {"paused": totals.is_paused, "trial_run": report.is_trial}
            metrics += _figures(totals.namespaces, processes=len(totals.processes), **states)
        return metrics
    finally:
        connections.close_all()


def _health(notices: list[Notice], *, is_up: bool) -> Iterator[Metric]:
    yield GaugeMetricFamily("l2cache_store_up", "Whether the version store answers.", int(is_up))
    by_kind = GaugeMetricFamily("l2cache_notices", "Matters that need an operator.", labels=["kind"])
    counts = Counter({Reason.OTHER_STORE.value: 0} if is_up else {})
    counts.update(notice.kind for notice in notices)
    for kind, count in counts.items():
        by_kind.add_metric([kind], count)
    each = GaugeMetricFamily("l2cache_notice_info", "Each notice, and what to do.", labels=Notice._fields)
    for notice in notices:
        each.add_metric(notice, 1)
    yield from (by_kind, each)


def _figures(namespaces: dict[str, Figures], **states: int) -> Iterator[Metric]:
    for name, text in STATES.items():
        yield GaugeMetricFamily(f"l2cache_{name}", text, int(states.get(name, 0)))
    for family, measures in ((CounterMetricFamily, COUNTERS), (GaugeMetricFamily, GAUGES)):
        for name, (measure, text) in measures.items():
            metric = family(f"l2cache_{name}", text, labels=[LABEL])
            for namespace, figures in namespaces.items():
                metric.add_metric([namespace], attrgetter(measure)(figures))
            yield metric
    for name, (measure, label, text) in BREAKDOWNS.items():
        metric = CounterMetricFamily(f"l2cache_{name}", text, labels=[LABEL, label])
        for namespace, figures in namespaces.items():
            # increase() would miss the first mismatch of a series that had not stood at zero before.
            zeroes = dict.fromkeys(Cause if label == "cause" else (), 0)
            for value, count in (zeroes | getattr(figures, measure)).items():
                metric.add_metric([namespace, str(value)], count)
        yield metric
