"""What a body has another thread or task read is its own read."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from threading import Event, Thread

import pytest
from asgiref.sync import async_to_sync
from django.db import connections
from django.utils.autoreload import file_changed

from django_l2cache import cached
from django_l2cache.engine.recorder import current_recorder
from tests.functions.test_cached import refusals, rename, titles
from tests.support.queries import hit
from tests.support.threads import PATIENCE
from tests.testapp.models import Author

pytestmark = pytest.mark.usefixtures("library")


def first_title():
    try:
        return titles()[0]
    finally:
        connections.close_all()


def by_thread():
    found = []
    (thread := Thread(target=lambda: found.append(first_title()))).start()
    thread.join()
    return found[0]


def by_pool():
    with ThreadPoolExecutor() as pool:
        return pool.submit(first_title).result()


@async_to_sync
async def by_event_loop():
    return await asyncio.get_running_loop().run_in_executor(None, first_title)


@pytest.mark.parametrize("read", [by_thread, by_pool, by_event_loop])
def test_a_read_in_another_thread_is_a_dependency(read):
    runs = []
    function = cached("library")(lambda: runs.append(1) or read())
    assert (function(), function(), len(runs), refusals()) == ("Alpha", "Alpha", 1, set())
    rename()
    assert (function(), len(runs)) == ("Renamed", 2)


def test_a_pools_thread_records_only_for_the_body_that_gave_it_the_work(other):
    function = cached("library")(lambda: other.run(titles)[0])
    assert function() == hit(function) == "Alpha"
    assert other.run(current_recorder.get) is None
    rename()
    assert function() == "Renamed"


def test_a_thread_that_outlives_its_body_stops_recording():
    has_returned, seen = Event(), []

    def work():
        has_returned.wait(PATIENCE)
        seen.append((first_title(), current_recorder.get()))

    thread = Thread(target=work)
    cached("library")(lambda: thread.start())()
    has_returned.set(), thread.join()
    assert seen == [("Alpha", None)]


def test_so_does_a_context_that_was_copied_in_it():
    contexts = []
    cached("library")(lambda: contexts.append(copy_context()))()
    assert (contexts[0].run(Author.objects.count), contexts[0][current_recorder]) == (3, None)


def test_an_edit_under_runserver_outdates_results(tmp_path):
    runs = []
    function = cached("library")(lambda: runs.append(1) or len(runs))
    assert (function(), function()) == (1, 1)
    file_changed.send(None, file_path=tmp_path / "card.html")
    assert (function(), function()) == (2, 2)
