"""Pausing and resuming, as other processes meet them."""

import json
from io import StringIO
from threading import Event

import pytest
from django.core.management import call_command
from django.db import transaction

import django_l2cache
from django_l2cache.monitoring import operations
from django_l2cache.monitoring.reporter import current_reporter
from django_l2cache.runtime import current, pause
from django_l2cache.stores.base import StoreError
from tests.admin.pages import scraped, stats
from tests.support.figures import read_book, report, report_when_asked
from tests.support.queries import hit, miss, recorded_queries, warm
from tests.support.threads import PATIENCE
from tests.testapp.models import Book


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    monkeypatch.setattr(pause, "PATIENCE", PATIENCE)


def run(*arguments):
    call_command("l2cache", *arguments, stdout=(output := StringIO()))
    return output.getvalue()


def a_second_later():
    current().pause._may_wait_at -= pause.ASK_AGAIN_AFTER


@django_l2cache.cached("library")
def cached_title():
    return read_book()


def queries_of_three_reads(read=read_book):
    """For another process, which has been idle for a second."""
    pause.PATIENCE = PATIENCE
    a_second_later()
    with recorded_queries() as queries:
        titles = {read() for _ in range(3)}
    return titles, len([sql for sql in queries if "testapp_book" in sql])


def read_in_transaction():
    with transaction.atomic():
        return read_book()


def read_function():
    return cached_title()


def rename():
    Book.objects.update(title="New")


@pytest.mark.parametrize("read", [read_book, read_function, read_in_transaction])
def test_an_idle_process_obeys_at_its_next_read(worker, read):
    assert worker.run(queries_of_three_reads, read) == ({"Alpha"}, 1)
    assert "paused" in run("pause")
    assert worker.run(queries_of_three_reads, read) == ({"Alpha"}, 3)
    assert json.loads(run("resume", "--json")) == {"paused": False}
    assert worker.run(queries_of_three_reads, read) == ({"Alpha"}, 1)


def test_a_process_that_starts_later_obeys_and_a_reset_does_not_resume(new_process):
    run("pause")
    operations.reset_statistics()
    late = new_process()
    late.run(report_when_asked)
    assert late.run(queries_of_three_reads) == ({"Alpha"}, 3)


def test_a_paused_process_still_invalidates(worker):
    run("pause")
    assert worker.run(queries_of_three_reads) == ({"Alpha"}, 3)
    run("resume")
    warm(read_book)
    worker.run(rename)
    assert worker.run(is_paused)
    assert miss(read_book) == "New"


def is_paused():
    return current().pause.is_on


def test_only_the_first_miss_after_a_clear_asks(monkeypatch):
    asked, ask = [], current().pause.ask
    monkeypatch.setattr(current().pause, "ask", lambda: asked.append(ask()))
    for expected in (1, 2):
        for _ in range(3):
            a_second_later()
            rename()
            assert (miss(read_book), hit(read_book)) == ("New", "New")
        assert len(asked) == expected
        django_l2cache.clear()


def test_a_pause_right_after_an_answer_is_learnt_by_the_reporter(worker, monkeypatch):
    answered, obey = Event(), current().pause.obey

    def obey_and_tell(*arguments):
        obey(*arguments)
        if is_paused():
            answered.set()

    monkeypatch.setattr(pause, "ASK_AGAIN_AFTER", 3600)
    monkeypatch.setattr(current().pause, "obey", obey_and_tell)
    warm(read_book)
    worker.run(operations.pause)
    assert read_book() == "Alpha"
    assert answered.wait(PATIENCE)


def test_caching_goes_on_if_the_order_cannot_be_read_and_a_report_makes_up_for_it(worker, monkeypatch):
    def refuse():
        raise StoreError("away")

    worker.run(operations.pause)
    monkeypatch.setattr(current().pause, "ask", refuse)
    assert (miss(read_book), hit(read_book)) == ("Alpha", "Alpha")
    report()
    assert queries_of_three_reads() == ({"Alpha"}, 3)


def test_a_slow_answer_does_not_undo_a_later_one():
    current().pause.obey({pause.PAUSED: 1}, asked_at=2)
    current().pause.obey({}, asked_at=1)
    assert is_paused()


def test_the_command_and_prometheus_show_it():
    assert "l2cache_paused 0.0" in scraped()
    run("pause")
    read_book()
    assert stats().startswith("Notice (paused): The cache is paused")
    assert "Bypasses in library: paused 1" in stats()
    assert "l2cache_paused 1.0" in scraped()
    run("resume")
    assert "Notice" not in stats()
    assert pause.PAUSED not in current_reporter().shared.read()[0]
