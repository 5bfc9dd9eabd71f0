import os
import subprocess
import sys
import threading
from pathlib import Path
from time import time
from unittest import mock

import pytest
from django.conf import settings

import django_l2cache
from django_l2cache.core.reasons import Reason
from django_l2cache.monitoring import fields, operations, reporter
from django_l2cache.monitoring.figures import read_totals
from django_l2cache.monitoring.remedies import REMEDIES, cause, remedy
from django_l2cache.monitoring.report import Report
from django_l2cache.monitoring.reporter import SPARE_FIELDS, current_reporter, process_name
from django_l2cache.runtime import current
from django_l2cache.stores.base import StoreError
from django_l2cache.stores.redis.counts import REDIS_LIFE
from django_l2cache.utils.clock import monotonic
from tests.support.figures import read_book, report, report_when_asked
from tests.support.queries import hit, miss
from tests.support.threads import PATIENCE
from tests.testapp.models import Author, Book


def figures():
    return read_totals().namespaces["library"]


def own_stats():
    return django_l2cache.stats()["library"]


def own_requests_and_size():
    return own_stats().requests, own_stats().size


def test_figures_are_the_sum_over_processes(worker):
    read_book(1, times=3)
    worker.run(read_book, 2, times=5)
    worker.run(report)

    totals = read_totals()
    total = totals.namespaces["library"]
    assert (total.hits, total.misses, total.size, total.hit_ratio) == (6, 2, 2, 0.75)
    assert total.bytes > own_stats().bytes > 0
    assert total.seconds_saved > 0
    assert totals.processes == sorted([process_name(), worker.run(process_name)])
    [((model, _sql), query)] = total.queries.items()
    assert (model, query.hits, query.misses) == ("testapp.Book", 6, 2)


def test_reporting_again_adds_only_what_is_new():
    read_book(times=2)
    report()
    report()
    read_book(times=3)
    assert (figures().hits, figures().misses) == (4, 1)


def test_bypasses_and_invalidations_keep_their_causes():
    list(Book.objects.nocache())
    Author.objects.update(age=1)
    assert figures().bypasses == {"nocache": 1}
    assert figures().uncached == {("nocache", "", "testapp.Book"): 1}
    assert figures().invalidated_by == {"testapp_author": 1}


def test_a_thread_reports_and_the_querying_one_never_does(monkeypatch):
    shared, reporters, reported = current_reporter().shared, set(), threading.Event()
    read, update = shared.read, shared.update

    def spy_on_read(*fields):
        reporters.add(threading.current_thread().name)
        return read(*fields)

    def spy_on_update(add, put, drop):
        reporters.add(threading.current_thread().name)
        size = update(add, put, drop)
        if add.get(("total", "library", "invalidations")):
            reported.set()
        return size

    monkeypatch.setattr(shared, "interval", 0.01)
    monkeypatch.setattr(shared, "read", spy_on_read)
    monkeypatch.setattr(shared, "update", spy_on_update)
    read_book(times=20)
    list(Book.objects.nocache())
    Author.objects.update(age=1)
    assert reported.wait(PATIENCE)
    assert reporters == {"l2cache-monitoring"}
    assert figures().requests == 20


SHORT_LIVED = """
import os, sys, django
from django.conf import settings
settings.L2CACHE["KEY_PREFIX"] = sys.argv[1]
settings.L2CACHE["NAMESPACES"]["library"]["SIZE"] = 1
django.setup()
from django.db import connections
from tests.support.figures import read_book
read_book(2)
read_book(1, times=3)
if hasattr(os, "fork"):
    connections.close_all()
    if os.fork():
        os.wait()
    else:
        read_book(1, times=10)
"""


def test_counts_outlive_their_process_and_a_fork_counts_nothing_twice():
    command = [sys.executable, "-c", SHORT_LIVED, current().config.key_prefix]
    environment = {**os.environ, "DJANGO_SETTINGS_MODULE": "tests.settings"}
    subprocess.run(command, check=True, timeout=120, env=environment, cwd=Path(__file__).parents[2])
    assert figures().requests == (14 if hasattr(os, "fork") else 4)
    assert figures().hits >= figures().requests - 3  # With the database store a child begins with a miss.
    assert figures().evictions == 1
    assert (read_totals().processes, figures().size) == ([], 0)


def test_a_killed_process_keeps_its_counts_and_loses_its_entries(new_process, monkeypatch):
    doomed = new_process()
    doomed.run(report_when_asked)
    doomed.run(read_book, times=2)
    doomed.run(report)
    doomed.close()
    assert figures().size == 1
    monkeypatch.setattr(fields, "GONE_AFTER", 0)
    assert (figures().requests, figures().size, read_totals().processes) == (2, 0, [])


def take_checkpoint_a_while_ago():
    with mock.patch.object(reporter, "monotonic", lambda: monotonic() - 60):
        current_reporter().take_checkpoint()


def test_reset_reaches_every_process_and_keeps_the_entries(worker):
    worker.run(read_book, times=2)
    worker.run(report)
    worker.run(read_book, times=4)  # Not reported yet, and never to be.
    worker.run(take_checkpoint_a_while_ago)
    read_book(2)

    operations.reset_statistics()
    worker.run(report)
    assert worker.run(own_requests_and_size) == own_requests_and_size() == (0, 1)
    assert (figures().requests, figures().queries, figures().size) == (0, {}, 2)

    worker.run(read_book)
    worker.run(report)
    assert (figures().hits, figures().misses) == (1, 0)


@pytest.mark.parametrize("has_reported", [False, True])
def test_what_others_count_before_they_hear_of_a_reset_is_kept(worker, has_reported):
    worker.run(read_book)
    worker.run(report)
    worker.run(read_book)
    worker.run(report if has_reported else take_checkpoint_a_while_ago)
    operations.reset_statistics()
    worker.run(read_book, times=5)
    worker.run(take_checkpoint)
    worker.run(read_book, 2)
    for _ in range(2):
        worker.run(report)
        assert (figures().hits, figures().misses) == (5, 1)


def take_checkpoint():
    current_reporter().take_checkpoint()


def test_figures_are_kept_for_the_last_few_settings_only(configure):
    for size in range(1, 6):
        configure(SIZE=size)
        read_book()
        report()
    tags = {field[0] for field in current_reporter().shared.read()[0] if field[0].startswith(fields.TAG)}
    assert (len(tags), current_reporter().tag in tags, figures().requests) == (fields.KEPT_TAGS, True, 5)


def test_the_order_of_a_list_in_the_settings_does_not_set_figures_apart(configure):
    tags = []
    for models in (["testapp.Book", "testapp.Tag"], ["testapp.Tag", "testapp.Book"], ["testapp.Tag"]):
        configure({"library": {"MODELS": models}})
        tags.append(current_reporter().tag)
    assert tags[0] == tags[1] != tags[2]


def test_an_earlier_reset_does_not_touch_a_new_process(configure):
    operations.reset_statistics()
    configure()
    read_book(times=2)
    assert figures().requests == own_stats().requests == 2


def test_clear_frees_other_processes_memory_but_not_what_they_have_read_since(worker):
    worker.run(read_book, 1)
    worker.run(report)
    operations.clear("library")
    worker.run(read_book, 2)
    assert worker.run(own_requests_and_size) == (2, 2)
    worker.run(report)
    assert figures().size == 1
    worker.run(read_book, 2)
    worker.run(report)
    assert figures().hits == 1


def test_counts_wait_while_the_store_is_away(monkeypatch):
    def refuse(*args):
        raise StoreError("away")

    read_book(times=2)
    with monkeypatch.context() as patch:
        patch.setattr(current_reporter().shared, "update", refuse)
        found = Report(with_paths=False)
    assert (found.sharing_error, found.store_error, found.totals.overall.requests) == ("away", None, 2)
    assert (Report(with_paths=False).sharing_error, figures().requests) == (None, 2)


def test_history_has_a_count_for_each_minute_of_the_last_hour(monkeypatch):
    shared = current_reporter().shared
    read, now = shared.read, time()
    monkeypatch.setattr(shared, "read", lambda *fields: (read(*fields)[0], now))
    for reads, minutes_after in ((3, 30), (5, 40)):
        read_book(times=reads)
        report()
        now += minutes_after * 60
    read_book()
    assert figures().history == {(40, "hits"): 5, (0, "hits"): 1}
    assert figures().requests == 9


def test_the_shared_counts_stay_bounded_and_keep_the_busiest():
    read_book(times=5)
    for batch in range(8):
        for number in range(100):
            Book.objects.extra(where=[f"{batch * 100 + number} > 0"]).exists()
        report()
        assert len(current_reporter().shared.read()[0]) < 2 * SPARE_FIELDS
    assert figures().misses == 801
    assert max(query.reads for query in figures().queries.values()) == 5


@pytest.mark.store("file")
@pytest.mark.parametrize(
    "content",
    [b"", b"\xff{", b"[1]", b'{"a": "b"}', rb'{"7": 1, "[]": 1, "[\"total\", \"library\", \"hits\"]": NaN}'],
)
def test_a_damaged_file_starts_the_figures_again(content):
    read_book()
    report()
    [path] = Path(settings.L2CACHE["VERSIONS_DIR"]).glob("figures-*_figures.json")
    path.write_bytes(content)
    assert hit(read_book) == "Alpha"
    assert (figures().hits, figures().misses) == (1, 0)


@pytest.mark.store("redis")
def test_the_hash_in_redis_expires_and_survives_foreign_values():
    store = current().store
    key = store.key("figures")
    store.call(key, "HSET", key, '["total", "library", "hits"]', "text", b"\xff", 1)
    read_book(times=2)
    assert (figures().hits, figures().misses) == (1, 1)
    assert 0 < store.call(key, "TTL", key) <= REDIS_LIFE


def test_without_redis_the_figures_are_this_processs_own(redis_is_down):
    assert miss(read_book) == "Alpha"
    found = Report(with_paths=False)
    assert found.store_error and found.sharing_error
    assert found.totals.namespaces["library"].bypasses == {"store_unavailable": 1}


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ('SELECT "a", "b" FROM "t"', 'SELECT "a", "b" FROM "t"'),
        ('SELECT "a"' + ', "column"' * 9 + ' FROM "t" LIMIT 1', 'SELECT "a", … FROM "t" LIMIT 1'),
        ("SELECT 1 FROM t WHERE a IN (%s, %s) OR b IN (%s)", "SELECT 1 FROM t WHERE a IN (…) OR b IN (…)"),
        ("a IN ((%s), (%s)) GROUP BY a, t.b, `c`, 4 LIMIT 1", "a IN (…) GROUP BY a, … LIMIT 1"),
        ("(t.a = %s OR t.a = %s OR t.a = %s OR b = %s)", "(t.a = %s OR … OR b = %s)"),
        ("<" * 5000 + ">" * 5000, "<" * 400 + " … " + ">" * 400),
        ("a\ud800", "a?"),
    ],
    ids=["short", "columns", "lists", "grouping", "alternatives", "long", "surrogate"],
)
def test_sql_is_abridged(sql, expected):
    assert fields.abridged(sql) == expected


def test_every_reason_has_a_remedy_and_an_unknown_one_is_shown_as_it_is():
    assert set(REMEDIES) == set(Reason)
    assert cause("untracked_table", "{t}") == "it reads {t}, which is in no namespace"
    assert (cause("from_the_future", ""), remedy("from_the_future")) == ("from_the_future", "")
