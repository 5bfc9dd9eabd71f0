import asyncio

import pytest
from prometheus_client import CollectorRegistry, generate_latest

from django_l2cache import prometheus
from django_l2cache.core.reasons import Notice
from django_l2cache.runtime import current
from tests.support.figures import read_book, report
from tests.testapp.models import Book

LIBRARY = {"cache_namespace": "library"}


@pytest.fixture
def registry():
    registry = CollectorRegistry(auto_describe=True)
    registry.register(prometheus.L2CacheCollector())
    return registry


def test_a_scrape_of_one_process_covers_all(registry, worker):
    worker.run(read_book, 2, times=3)
    worker.run(report)
    read_book(1, times=2)
    list(Book.objects.nocache())
    value = registry.get_sample_value
    assert (value("l2cache_hits_total", LIBRARY), value("l2cache_misses_total", LIBRARY)) == (3, 2)
    assert value("l2cache_bypasses_total", {**LIBRARY, "reason": "nocache"}) == 1
    assert (value("l2cache_entries", LIBRARY), value("l2cache_processes"), value("l2cache_store_up")) == (
        2,
        2,
        1,
    )
    assert b"# TYPE l2cache_saved_seconds_total counter" in generate_latest(registry)


def test_notices_are_counted_by_kind_and_each_says_what_to_do(registry, monkeypatch):
    assert registry.get_sample_value("l2cache_notices", {"kind": "other_store"}) == 0

    def notices():
        Book.objects.nocache().count()
        return [Notice("no_triggers", table, "Run migrate.") for table in "ab"]

    async def scrape():
        return generate_latest(registry).decode()

    monkeypatch.setattr(current().version_store, "notices", notices)
    text = asyncio.run(scrape())
    assert 'l2cache_notices{kind="no_triggers"} 2.0' in text
    assert 'l2cache_notice_info{kind="no_triggers",remedy="Run migrate.",text="b"} 1.0' in text


def test_without_redis_only_its_health_is_exported(registry, redis_is_down):
    read_book()
    samples = [(sample.name, sample.value) for metric in registry.collect() for sample in metric.samples]
    assert samples == [("l2cache_store_up", 0)]


def test_registering_reads_no_figures(monkeypatch):
    monkeypatch.delattr(prometheus, "Report")
    registry = CollectorRegistry(auto_describe=True)
    registry.register(prometheus.L2CacheCollector())
    with pytest.raises(ValueError, match="l2cache_hits_total"):
        registry.register(prometheus.L2CacheCollector())
