"""The tools that a project's own tests use work as they do without the cache."""

import datetime as dt
import multiprocessing
import unittest
from contextlib import closing

import pytest
from django.db import connections
from django.test import SimpleTestCase
from django.utils import timezone

from django_l2cache import cached, stats
from django_l2cache.db.state import connection_state
from django_l2cache.runtime import current
from django_l2cache.testing import uncached
from tests.support.queries import counted, hit, kept, miss, refreshed, warm
from tests.testapp.models import Author, Book, Sample, Tag

pytestmark = pytest.mark.usefixtures("library")


def tags():
    return Tag.objects.count()


def authors_of_books():
    return [book.author.name for book in Book.objects.order_by("pk")]


def run_case(case):
    result = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromTestCase(case).run(result)
    assert result.testsRun == 1
    return [text for _, text in result.errors + result.failures]


def frozen(tool, year):
    module = pytest.importorskip(tool)
    moment = dt.datetime(year, 5, 5, tzinfo=dt.UTC)
    return module.freeze_time(moment) if tool == "freezegun" else module.travel(moment, tick=False)


@pytest.mark.parametrize("year", [1965, 2001, 2250])
@pytest.mark.parametrize("tool", ["freezegun", "time_machine"])
def test_frozen_time(tool, year, other):
    @cached("library")
    def of_day(day, moment):
        return Sample.objects.filter(day=day, moment__lte=moment).count()

    def today():
        return of_day(dt.date.today(), timezone.now())

    with kept(tags), frozen(tool, year):
        assert hit(tags) == other.run(hit, tags) == 2
        with refreshed(today, lambda: Sample.objects.filter(day=dt.date.today()).count()):
            Sample.objects.create(day=dt.date.today(), moment=timezone.now())
        assert warm(Author.objects.count) == 3
        assert stats()["library"].hits > 0
    assert hit(Author.objects.count) == 3


@pytest.mark.parametrize("where", ["here", "thread"])
@pytest.mark.parametrize("read", [tags, cached("library")(tags)], ids=["query", "function"])
def test_simple_test_case_refuses_a_cached_query(other, read, where, caplog):
    class WithoutDatabase(SimpleTestCase):
        def test(self):
            read() if where == "here" else other.run(read)

    warm(read)
    [failure] = run_case(WithoutDatabase)
    assert "are not allowed in SimpleTestCase" in failure
    assert hit(read) == 2
    assert caplog.messages == []


def test_pytest_django_refuses_a_cached_query(django_db_blocker):
    warm(tags)
    with django_db_blocker.block(), pytest.raises(RuntimeError, match="Database access not allowed"):
        tags()


def test_uncached_shows_the_queries_that_the_cache_saves(other):
    names = other.run(warm, authors_of_books)
    with uncached():
        assert counted(authors_of_books) == other.run(counted, authors_of_books) == (names, 4)
        Author.objects.update(name="Renamed")
    assert warm(authors_of_books) == ["Renamed"] * 3


def test_uncached_decorates_functions_and_test_cases():
    @uncached()
    class Counting(unittest.TestCase):
        def test(self):
            assert miss(tags) == miss(tags) == 2

    assert run_case(Counting) == []
    assert warm(tags) == uncached()(miss)(tags) == 2


@uncached()
class TestAPlainClass:
    def test_uncached_decorates_it(self, other):
        assert miss(tags) == other.run(miss, tags) == 2


@pytest.mark.vendor("sqlite")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_has_an_in_memory_database_of_its_own():
    """`test --parallel` forks, and cannot close such a connection."""
    default = connections["default"]
    connection = type(default)({**default.settings_dict, "NAME": "file:test?mode=memory&cache=shared"})
    context = multiprocessing.get_context("fork")
    names = context.SimpleQueue()
    connection.ensure_connection()
    with closing(connection.connection), closing(names):
        own = connection_state(connection).identity(current().config)
        worker = context.Process(
            target=lambda: names.put(connection_state(connection).identity(current().config))
        )
        worker.start()
        worker.join()
        assert worker.exitcode == 0
        theirs = names.get()
    assert own.version_name != theirs.version_name
    assert own.entry_name != theirs.entry_name
