"""Interleavings of readers and writers, each forced by running one inside the other's query."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from threading import Barrier, Event

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.db import DatabaseError, connection, connections, transaction

from django_l2cache import clear, invalidate, request_scope
from django_l2cache.caches import BlockingCache
from tests.support.databases import around_commit, execute_unseen
from tests.support.queries import after_next_query, counted, hit, miss, never_cached, warm
from tests.support.threads import PATIENCE
from tests.testapp.models import Author, Book, Counter

pytestmark = pytest.mark.usefixtures("library")

FOREVER = 10 * PATIENCE


def title():
    return Book.objects.get(pk=1).title


def rename(title="Renamed"):
    Book.objects.filter(pk=1).update(title=title)


def in_threads(count, function):
    def run(_):
        try:
            return function()
        finally:
            connections.close_all()

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


@pytest.mark.parametrize("scope", [nullcontext, request_scope, transaction.atomic])
@pytest.mark.parametrize(
    ("read", "write"),
    [
        (title, rename),
        (title, transaction.atomic(rename)),
        (lambda: Book.objects.filter(title="Alpha").count(), rename),
        (lambda: Author.objects.filter(pk=9).first(), lambda: Author.objects.create(pk=9)),
        (title, lambda: (execute_unseen("UPDATE testapp_book SET title = 'Unseen'"), invalidate(Book))),
        (title, lambda: (execute_unseen("UPDATE testapp_book SET title = 'Unseen'"), clear())),
    ],
    ids=["row", "transaction", "table", "no row", "invalidate", "clear"],
)
def test_a_writer_commits_between_a_readers_select_and_its_storing(other, scope, read, write):
    with scope(), after_next_query(lambda: other.run(write)):
        before = read()
    assert warm(read) == other.run(hit, read) != before


def test_a_slow_reader_stores_after_a_later_one(other):
    with after_next_query(lambda: (other.run(rename), other.run(warm, title))):
        assert title() == "Alpha"
    assert warm(title) == "Renamed"


def test_a_transaction_reads_another_writes_and_the_first_commits(other):
    with transaction.atomic():
        assert miss(title) == "Alpha"
        other.run(rename)
    assert warm(title) == "Renamed"


def test_readers_just_before_and_just_after_the_commit(other):
    def read():
        seen.append(other.run(title))

    seen = []
    warm(title)
    with around_commit(read, read), transaction.atomic():
        rename()
    assert [*seen, other.run(warm, title)] == ["Alpha", "Renamed", "Renamed"]


@pytest.mark.vendor("postgresql", "mysql")
def test_two_transactions_write_one_table_and_each_reads_the_others_commit(other):
    titles = Book.objects.order_by("pk").values_list("title", flat=True)
    with transaction.atomic():
        rename("Mine")
        assert warm(titles) == ["Mine", "Beta", "Gamma"]
        other.run(Book.objects.filter(pk=2).update, title="Theirs")
        assert warm(titles) == ["Mine", "Theirs", "Gamma"]


@pytest.mark.vendor("postgresql", "mysql")
def test_threads_add_to_a_counter_under_select_for_update():
    def add():
        for _ in range(20):
            with transaction.atomic():
                Counter.objects.get(pk=1)
                counter = Counter.objects.select_for_update().get(pk=1)
                counter.value += 1
                counter.save()

    Counter.objects.create(pk=1)
    in_threads(2, add)
    assert warm(lambda: Counter.objects.get(pk=1)).value == 40


def test_a_locking_read_always_asks_the_database():
    warm(title)
    with transaction.atomic():
        assert never_cached(lambda: Book.objects.select_for_update().get(pk=1)).title == "Alpha"


def test_async_reads_among_transactions_see_only_what_is_committed():
    @sync_to_async(thread_sensitive=False)
    def write(value):
        try:
            with transaction.atomic():
                Counter.objects.update(value=-1)
                assert Counter.objects.get(pk=1).value == -1
                Counter.objects.update(value=value)
        finally:
            connection.close()

    async def main():
        for value in range(1, 6):
            _, *counters = await asyncio.gather(
                write(value), *(Counter.objects.aget(pk=1) for _ in range(20))
            )
            assert {counter.value for counter in counters} <= {value - 1, value}
            assert (await Counter.objects.aget(pk=1)).value == value

    Counter.objects.create(pk=1)
    async_to_sync(request_scope()(main))()
    assert hit(lambda: Counter.objects.get(pk=1)).value == 5


@pytest.fixture
def claimed(configure, monkeypatch):
    """Turn blocking on. claimed(n) waits until n callers have missed and claimed a key."""
    configure(BLOCKING=True, BLOCKING_TIMEOUT=FOREVER)
    events, claims, claim = [Event() for _ in range(100)], [], BlockingCache.claim

    def counting_claim(cache, key):
        result = claim(cache, key)
        claims.append(key)
        events[len(claims)].set()
        return result

    monkeypatch.setattr(BlockingCache, "claim", counting_claim)

    def wait(count):
        assert events[count].wait(PATIENCE)

    return wait


@pytest.mark.parametrize("scope", [nullcontext, transaction.atomic])
def test_with_blocking_16_threads_that_miss_one_key_make_one_query(claimed, scope):
    def hold_until_all_have_missed(execute, *args):
        claimed(16)
        return execute(*args)

    def read():
        connection.ensure_connection()
        with scope(), connection.execute_wrapper(hold_until_all_have_missed):
            return counted(lambda: Book.objects.get(pk=1))

    books, queries = zip(*in_threads(16, read), strict=True)
    assert sum(queries) == 1
    assert {book.title for book in books} == {"Alpha"}
    assert len({id(book.data) for book in books}) == 16


def test_with_blocking_one_cold_query_twice_in_a_transaction(claimed, other):
    def twice():
        with transaction.atomic():
            first = title()
            Author.objects.update(age=1)
            return first, title()

    assert other.run(twice) == ("Alpha", "Alpha")
    assert hit(title) == "Alpha"


def test_with_blocking_two_transactions_miss_two_keys_in_opposite_order(claimed, new_connection):
    halfway = Barrier(2, timeout=PATIENCE)

    @transaction.atomic
    def read(first, second):
        results = {first()}
        halfway.wait()
        results.add(second())
        halfway.wait()
        return results

    orders = [(title, Author.objects.count), (Author.objects.count, title)]
    futures = [new_connection().start(read, *order) for order in orders]
    assert [future.result(PATIENCE) for future in futures] == [{"Alpha", 3}] * 2
    assert (hit(title), hit(Author.objects.count)) == ("Alpha", 3)


def test_with_blocking_a_loader_that_raises_frees_those_who_wait(claimed, other):
    waiters = []

    def fail():
        waiters.append(other.start(title))
        claimed(2)
        raise DatabaseError

    with pytest.raises(DatabaseError), after_next_query(fail):
        title()
    assert waiters[0].result(PATIENCE) == warm(title) == "Alpha"


def test_with_blocking_a_waiter_that_came_after_a_write_refuses_the_older_load(claimed, other):
    waiters = []

    def write_then_wait():
        other.run(rename)
        waiters.append(other.start(title))
        claimed(2)

    with after_next_query(write_then_wait):
        assert title() == "Alpha"
    assert waiters[0].result(PATIENCE) == "Renamed"


def test_with_blocking_an_uncommitted_row_is_handed_to_nobody(claimed, other):
    seen = []
    with transaction.atomic():
        rename()
        with after_next_query(lambda: seen.append(other.run(title))):
            assert title() == "Renamed"
    assert seen == ["Alpha"]


def test_with_blocking_a_waiter_asks_for_itself_after_the_timeout(configure, other):
    configure(BLOCKING=True, BLOCKING_TIMEOUT=0.02)
    seen = []
    with after_next_query(lambda: seen.append(other.run(miss, title))):
        title()
    assert seen == ["Alpha"]
