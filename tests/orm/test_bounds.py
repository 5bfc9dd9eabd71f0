"""Whatever is asked, the cache's memory stays bounded."""

import gc
from contextlib import nullcontext
from datetime import timedelta
from weakref import WeakValueDictionary

import pytest
from django.db import connection, transaction
from django.db.models.expressions import RawSQL
from django.utils import timezone

from django_l2cache import request_scope, stats
from django_l2cache.core.entry import Entry
from django_l2cache.db import first_level, staging
from tests.support.databases import execute
from tests.support.queries import kept, never_cached, refreshed
from tests.testapp.models import Author, Counter, Sample

pytestmark = pytest.mark.usefixtures("library")


def live_entries():
    return sum(type(each) is Entry for each in gc.get_objects())


@pytest.mark.parametrize("scope", [nullcontext, request_scope, transaction.atomic])
def test_a_filter_on_the_clock_in_a_loop(configure, monkeypatch, scope):
    cap = 30
    for module in (first_level, staging):
        monkeypatch.setattr(module, "MAX_ENTRIES", cap)
    configure(SIZE=10)
    before, now = live_entries(), timezone.now()
    with scope():
        for step in range(5 * cap):
            assert not Author.objects.filter(updated_at=now + timedelta(seconds=step)).exists()
        allowed = {nullcontext: 0, request_scope: cap, transaction.atomic: 2 * cap}[scope]
        assert live_entries() - before <= allowed + 10
    assert stats()["library"].size == 10


def test_a_transaction_that_reads_large_results(configure):
    configure(MAX_BYTES=4_000_000)
    Sample.objects.create(text="x" * 2_000_000)
    before = live_entries()
    with transaction.atomic():
        for step in range(25):
            assert len(Sample.objects.exclude(number=step).get().text) == 2_000_000
        assert live_entries() - before < 20


def test_iterator_holds_no_rows():
    Counter.objects.bulk_create(Counter() for _ in range(3000))
    rows, most_alive = Counter.objects.iterator(chunk_size=100), 0
    alive = WeakValueDictionary()
    for counter in rows:
        alive[counter.pk] = counter
        most_alive = max(most_alive, len(alive))
    assert 0 < most_alive <= 100
    assert (stats()["library"].requests, stats()["library"].size) == (0, 0)


def test_a_huge_in_list_is_answered_and_not_stored():
    if (
        connection.vendor == "sqlite"
        and connection.connection.getlimit(connection.Database.SQLITE_LIMIT_VARIABLE_NUMBER) < 100_000
    ):
        pytest.skip("SQLite takes too few parameters")
    assert Author.objects.filter(pk__in=range(2, 100_002)).count() == 2
    assert (stats()["library"].size, stats()["library"].bypasses) == (0, {"large_query": 1})


@pytest.mark.parametrize(
    "sql, params", [("%s", ["x" * 3_000_000]), (f"'{'x' * 3_000_000}'", [])], ids=["parameter", "literal"]
)
def test_a_huge_value_is_answered_and_not_stored(sql, params):
    assert never_cached(Author.objects.exclude(name=RawSQL(sql, params)).count) == 3
    assert stats()["library"].bypasses == {"large_query": 2}


def test_a_huge_write_invalidates():
    with refreshed(lambda: Author.objects.get(pk=1)):
        execute(f"UPDATE testapp_author SET age = 1 WHERE name <> '{'x' * 10_000_000}'")


def test_a_huge_insert_leaves_other_tables_cached():
    with refreshed(Sample.objects.count), kept(Author.objects.all()):
        Sample.objects.bulk_create(Sample() for _ in range(1500))
