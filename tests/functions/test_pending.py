"""Cached code that leaves work behind, or stops waiting for it, is not stored."""

import asyncio
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import nullcontext, suppress
from threading import Event, Thread

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.db import transaction

from django_l2cache import cached, stats
from tests.functions.test_cached import counting, reasons, refusals
from tests.support.threads import PATIENCE
from tests.testapp.models import Book

# Nothing here depends on the database or the store, so one combination is enough.
pytestmark = [pytest.mark.usefixtures("library"), pytest.mark.vendor("sqlite"), pytest.mark.store("file")]


def is_refused():
    return (stats()["library"].size, reasons()) == (0, {"pending_work"})


def test_a_thread_that_is_still_running():
    go = Event()
    thread = Thread(target=go.wait, args=[PATIENCE])
    counting(thread.start)()
    go.set(), thread.join()
    assert is_refused()
    assert refusals() == {"it did not wait for the thread that runs Event.wait"}


def test_a_future_that_is_not_done():
    go = Event()
    with ThreadPoolExecutor() as pool:
        counting(lambda: pool.submit(go.wait, PATIENCE).done())()
        go.set()
    assert is_refused()


@pytest.mark.parametrize("how", ["result", "wait", "join"])
def test_work_that_finishes_only_after_the_wait_for_it(how):
    def work():
        go = Event()
        with ThreadPoolExecutor() as pool, suppress(TimeoutError):
            try:
                if how == "join":
                    (thread := Thread(target=go.wait, args=[PATIENCE])).start()
                    thread.join(0.001), go.set(), thread.join()
                else:
                    future = pool.submit(go.wait, PATIENCE)
                    future.result(0.001) if how == "result" else wait([future], 0.001)
            finally:
                go.set()

    counting(work)()
    assert is_refused()


def test_a_time_limit_that_is_not_reached_does_no_harm():
    def work():
        with ThreadPoolExecutor() as pool:
            first = pool.submit((go := Event()).wait, PATIENCE)
            pool.submit(go.set).result(PATIENCE)
            return first.result(PATIENCE), Event().wait(0)

    function = counting(work)
    assert (function(), function(), function.runs) == ((True, False), (True, False), 1)


async def leaves_a_task():
    return asyncio.create_task(asyncio.Event().wait()).done()


async def times_out():
    with suppress(TimeoutError):
        await asyncio.wait_for(asyncio.Event().wait(), 0.001)


async def cancels_a_query():
    task = asyncio.create_task(sync_to_async(int)())
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])


async def stops_waiting():
    task = asyncio.create_task((go := asyncio.Event()).wait())
    await asyncio.wait([task], timeout=0.001)
    go.set(), await task


@pytest.mark.parametrize("work", [leaves_a_task, times_out, cancels_a_query, stops_waiting])
def test_async_work(work):
    async_to_sync(cached("library")(work))()
    assert is_refused()


def test_tasks_that_are_awaited():
    runs = []

    async def count():
        return await Book.objects.acount()

    @cached("library")
    async def work():
        runs.append(1)
        nested = sync_to_async(async_to_sync(count))
        return await asyncio.gather(asyncio.wait_for(Book.objects.acount(), PATIENCE), nested())

    assert (async_to_sync(work)(), async_to_sync(work)(), len(runs)) == ([3, 3], [3, 3], 1)


@pytest.mark.parametrize("around", [transaction.atomic, nullcontext])
def test_a_commit_hook_runs_for_each_call(around):
    commits = []
    function = counting(lambda: transaction.on_commit(lambda: commits.append(1)))
    for _ in range(3):
        with around():
            function()
    assert (len(commits), function.runs, reasons()) == (3, 3, {"side_effect"})


def test_outer_code_may_wait_for_what_inner_code_began():
    go = Event()
    thread = Thread(target=go.wait, args=[PATIENCE])
    inner = counting(thread.start)
    outer = counting(lambda: (inner(), go.set(), thread.join()))
    assert (outer(), outer.runs, stats()["library"].size) == (outer(), 1, 1)
