"""Staged reads, delayed flushes, savepoints and failures, with atomic()."""

import unittest
from contextlib import contextmanager, suppress

import pytest
from django.conf import settings
from django.db import DatabaseError, Error, IntegrityError, connection, transaction
from django.test import TestCase

from django_l2cache import request_scope, stats
from tests.support.databases import around_commit, drop_connection, execute
from tests.support.queries import hit, kept, miss, refreshed, warm
from tests.testapp.models import Author, Book, Review

pytestmark = pytest.mark.usefixtures("library")

with_a_server = pytest.mark.vendor("postgresql", "mysql")


def title():
    return Book.objects.get(pk=1).title


def rename(title="Renamed"):
    Book.objects.filter(pk=1).update(title=title)


@pytest.fixture
def own_store(configure, tmp_path):
    """A commit whose outcome is unknown leaves a mark, which must not reach other tests."""
    configure(VERSIONS_DIR=tmp_path, KEY_PREFIX=f"{settings.TEST_RUN}{tmp_path.name}")


@contextmanager
def rolled_back():
    with suppress(KeyError), transaction.atomic():
        yield
        raise KeyError


def test_a_query_twice_in_a_transaction_and_once_after_asks_once():
    with transaction.atomic():
        assert miss(title) == hit(title) == "Alpha"
    assert hit(title) == "Alpha"
    figures = stats()["library"]
    assert (figures.misses, figures.local_hits, figures.hits) == (1, 1, 1)


def test_reads_are_published_only_at_commit():
    with transaction.atomic():
        with transaction.atomic():
            miss(title)
        assert stats()["library"].size == 0
    assert stats()["library"].size == 1


def test_a_rollback_publishes_nothing_and_flushes_nothing():
    invalidations = stats()["library"].invalidations
    with kept(title, Book.objects.all()), rolled_back():
        miss(Author.objects.count)
        rename()
        assert title() == "Renamed"
    assert stats()["library"].invalidations == invalidations
    assert miss(Author.objects.count) == 3


def test_a_transaction_gets_hits_from_the_shared_cache():
    warm(title)
    with transaction.atomic():
        Author.objects.update(age=1)
        assert hit(title) == "Alpha"


def test_until_commit_others_keep_their_hits_and_the_writer_sees_its_own(other):
    with refreshed(title), transaction.atomic():
        for name in ("First", "Second"):
            rename(name)
            assert miss(title) == hit(title) == name
            assert other.run(hit, title) == "Alpha"


def test_what_others_cache_during_a_transaction_ends_with_its_commit(other):
    with transaction.atomic():
        rename()
        assert other.run(warm, title) == "Alpha"
        assert title() == "Renamed"
    assert other.run(warm, title) == "Renamed"


def test_a_read_staged_before_the_transactions_own_write_is_not_served():
    with transaction.atomic():
        miss(title)
        rename()
    assert warm(title) == "Renamed"


@pytest.mark.parametrize("end", [transaction.atomic, rolled_back])
def test_the_first_level_ends_with_the_transaction(configure, end):
    configure(SIZE=0)
    with request_scope():
        with end():
            assert miss(title) == hit(title)
        assert miss(title) == "Alpha"


def test_a_transaction_on_one_database_does_not_delay_another():
    elsewhere = Author.objects.using("other")
    with refreshed(elsewhere), rolled_back():
        Author.objects.using("other").create()


def test_another_alias_of_the_database_does_not_see_uncommitted_rows():
    with transaction.atomic():
        rename()
        assert warm(title) == "Renamed"
        assert warm(lambda: Book.objects.using("twin").get(pk=1).title) == "Alpha"
    assert Book.objects.using("twin").get(pk=1).title == "Renamed"


@contextmanager
def savepoint_by_hand():
    name = (getattr(transaction, "savepoint_create", None) or transaction.savepoint)()
    yield
    transaction.savepoint_rollback(name)


@contextmanager
def savepoint_in_sql():
    execute("SAVEPOINT Mine")
    yield
    execute("rollback to savepoint MINE")


SAVEPOINTS = pytest.mark.parametrize("undone", [rolled_back, savepoint_by_hand, savepoint_in_sql])


@SAVEPOINTS
def test_a_savepoint_rolls_back_after_a_write_and_a_read(other, undone):
    with transaction.atomic():
        with undone():
            rename()
            assert warm(title) == "Renamed"
        assert title() == "Alpha"
    assert warm(title) == other.run(title) == "Alpha"


@SAVEPOINTS
def test_a_savepoint_rollback_keeps_the_writes_before_it(undone):
    with refreshed(title), transaction.atomic():
        rename("Kept")
        with undone():
            rename("Undone")
            assert title() == "Undone"
        assert title() == "Kept"


@SAVEPOINTS
def test_a_released_savepoint_rolls_back_with_the_one_around_it(undone):
    with kept(title), transaction.atomic():
        with undone(), transaction.atomic():
            rename()
            assert title() == "Renamed"
        assert title() == "Alpha"


def test_a_savepoint_name_used_twice():
    with refreshed(title), transaction.atomic():
        execute("SAVEPOINT again")
        rename("Kept")
        execute("SAVEPOINT again")
        rename("Undone")
        execute("ROLLBACK TO SAVEPOINT again")
        assert title() == "Kept"


def test_a_callback_registered_before_the_write_reads_the_new_row(other):
    seen = []
    warm(title)
    with transaction.atomic():
        transaction.on_commit(lambda: seen.extend([title(), other.run(title)]))
        miss(Author.objects.count)
        rename()
    assert seen == ["Renamed", "Renamed"]


def test_a_callback_that_raises_cancels_no_invalidation():
    with refreshed(title), pytest.raises(ZeroDivisionError), transaction.atomic():
        transaction.on_commit(lambda: 1 / 0)
        rename()


def test_a_callback_that_writes_outdates_the_staged_read():
    with transaction.atomic():
        transaction.on_commit(rename)
        assert miss(title) == "Alpha"
    assert warm(title) == "Renamed"


@pytest.mark.vendor("postgresql", "sqlite")
def test_a_commit_that_fails_on_a_deferred_constraint():
    warm(title)
    with request_scope():
        with pytest.raises(IntegrityError), transaction.atomic():
            rename()
            Review.objects.create(book_id=99)
            assert (title(), Review.objects.count()) == ("Renamed", 4)
        assert (warm(title), warm(Review.objects.count)) == ("Alpha", 3)
    with refreshed(title):
        rename()


def test_a_broken_transaction_refuses_a_cached_read_like_any_other():
    warm(title)
    with transaction.atomic():
        with pytest.raises(IntegrityError):
            Author.objects.create(pk=1)
        with pytest.raises(transaction.TransactionManagementError):
            title()


@pytest.mark.vendor("postgresql")
def test_a_transaction_that_the_server_has_aborted_serves_and_publishes_nothing():
    warm(Author.objects.count)
    with transaction.atomic():
        rename()
        assert title() == "Renamed"
        with pytest.raises(DatabaseError):
            execute("SELECT 1 / 0")
        with pytest.raises(DatabaseError, match="aborted"):
            Author.objects.count()
    assert warm(title) == "Alpha"


@pytest.mark.vendor("sqlite")
def test_a_statement_that_rolls_the_whole_transaction_back(other):
    warm(title)
    with transaction.atomic():
        rename()
        assert title() == "Renamed"
        with pytest.raises(IntegrityError):
            execute("INSERT OR ROLLBACK INTO testapp_tag VALUES (1, 'again')")
        assert title() == "Alpha"
        rename("In autocommit")
        assert other.run(title) == "In autocommit"


@pytest.mark.vendor("mysql")
@pytest.mark.parametrize("sql", ["DROP TABLE IF EXISTS absent", "ANALYZE TABLE testapp_tag", "BEGIN"])
def test_a_statement_that_commits_implicitly(other, sql):
    warm(title)
    with rolled_back():
        rename()
        execute(sql)
        assert other.run(title) == "Renamed"
        rename("Undone")
        assert title() == "Undone"
    assert warm(title) == "Renamed"


@with_a_server
@pytest.mark.parametrize("notices_at", ["a query", "commit"])
def test_the_connection_dies_inside_a_transaction(other, own_store, notices_at):
    warm(title)
    with request_scope():
        with pytest.raises(Error), transaction.atomic():
            rename()
            assert title() == "Renamed"
            drop_connection(other)
            if notices_at == "a query":
                Author.objects.count()
        connection.close()
        assert title() == other.run(title) == "Alpha"
        rename("After")
        assert title() == other.run(title) == "After"


@with_a_server
def test_the_connection_is_dead_when_a_transaction_begins(other):
    with refreshed(title):
        drop_connection(other)
        with pytest.raises(Error), transaction.atomic():
            rename("Lost")
        connection.close()
        rename()
        assert other.run(title) == "Renamed"


def test_the_connection_is_closed_inside_a_transaction():
    with request_scope():
        with transaction.atomic():
            rename()
            assert title() == "Renamed"
            connection.close()
            with pytest.raises(Error):
                title()
        assert title() == warm(title) == "Alpha"


def test_a_commit_that_succeeds_but_reports_an_error(other, own_store):
    def lose_the_answer():
        raise DatabaseError("connection lost")

    warm(title)
    with pytest.raises(DatabaseError), around_commit(after=lose_the_answer), transaction.atomic():
        rename()
    assert other.run(title) == title() == "Renamed"


def test_djangos_testcase_leaks_nothing_and_lists_no_hook_of_ours():
    class Case(TestCase):
        @classmethod
        def setUpTestData(cls):
            rename("For the class")

        def test_a_writes(self):
            with self.captureOnCommitCallbacks(execute=True) as callbacks, transaction.atomic():
                rename("For one test")
                assert (title(), Author.objects.count()) == ("For one test", 3)
            assert callbacks == []
            assert stats()["library"].size == 0

        def test_b_reads(self):
            assert title() == "For the class"

    result = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromTestCase(Case).run(result)
    assert (result.testsRun, result.errors, result.failures) == (2, [], [])
    assert warm(title) == "Alpha"
