"""What must hold with every driver. It needs only pytest-django, so it also runs on the lowest versions."""

import datetime as dt
import uuid
from contextlib import nullcontext
from decimal import Decimal

import pytest
from django.db import IntegrityError, connection, transaction

from django_l2cache import explain
from django_l2cache.db import drivers
from tests.support.databases import execute
from tests.support.queries import hit, kept, never_cached, refreshed, warm
from tests.testapp.models import Author, Book, Counter, Sample

pytestmark = pytest.mark.usefixtures("counter")

mysql = pytest.mark.vendor("mysql")
psycopg3 = pytest.mark.skipif(connection.Database.__name__ != "psycopg", reason="needs psycopg 3")

BUMP = "UPDATE testapp_counter SET value = value + 1"


def value():
    return Counter.objects.get(pk=1).value


@pytest.fixture
def counter(library):
    Counter.objects.create(pk=1)


@pytest.mark.parametrize("scope", [nullcontext, transaction.atomic])
def test_a_write_invalidates_its_table_only(scope, other):
    with refreshed(value), kept(Book.objects.order_by("pk")), scope():
        Counter.objects.update(value=1)
        assert other.run(value) == (1 if scope is nullcontext else 0)


def test_a_rollback_and_an_error_invalidate_nothing():
    with kept(value), pytest.raises(IntegrityError), transaction.atomic():
        execute(BUMP)
        assert value() == 1
        Counter.objects.create(pk=1)


def test_a_read_in_a_transaction_is_published(other):
    other.run(Author.objects.count)  # Some drivers ask the server as they connect.
    with transaction.atomic():
        assert warm(value) == 0
    assert other.run(hit, value) == 0


@pytest.mark.parametrize("begin", ["BEGIN", pytest.param("SET autocommit = 0", marks=mysql)])
def test_a_transaction_in_sql(other, begin):
    execute(begin, BUMP)
    assert (value(), other.run(value)) == (1, 0)
    execute("COMMIT")
    assert other.run(warm, value) == 1


def test_parameters_of_each_type():
    values = {"text": "é", "number": 1, "amount": Decimal("1.5"), "day": dt.date(2020, 1, 1)}
    values |= {"moment": dt.datetime(2020, 1, 1, tzinfo=dt.UTC), "token": uuid.UUID(int=1)}
    Sample.objects.create(**values)
    assert warm(Sample.objects.filter(**values).values(*values)) == [values]


@mysql
@pytest.mark.parametrize("first", ["SELECT 1", "UPDATE testapp_tag SET name = ''"])
@pytest.mark.parametrize("end", ["close", "nextset"])
def test_a_write_that_still_runs_when_the_first_statement_has_answered(other, reconnect, first, end):
    if "connector" not in connection.settings_dict["ENGINE"]:  # Not every driver allows several by default.
        flags = connection.Database.constants.CLIENT
        reconnect(client_flag=flags.FOUND_ROWS | flags.MULTI_STATEMENTS | flags.MULTI_RESULTS)
    warm(value)
    with connection.cursor() as cursor:
        with other.atomic():
            other.run(Counter.objects.select_for_update().get)
            cursor.execute(f"{first}; {BUMP}")
            assert other.run(never_cached, value) == 0
        if end == "nextset":
            while cursor.nextset():
                pass
            assert other.run(warm, value) == 1
    assert other.run(warm, value) == 1


@psycopg3
@pytest.mark.parametrize("scope", [nullcontext, transaction.atomic])
def test_a_pipeline_is_marked_until_it_ends(other, scope):
    warm(value)
    with scope():
        with connection.cursor() as cursor, connection.connection.pipeline():
            cursor.execute(BUMP)
            cursor.execute("UPDATE testapp_author SET age = 1")
            assert other.run(value) == 0
        assert other.run(warm, value) == (1 if scope is nullcontext else 0)
    assert other.run(warm, value) == 1
    assert other.run(warm, Author.objects.filter(age=1).count) == 3


@psycopg3
def test_what_a_failed_pipeline_read_reaches_nobody(other):
    with pytest.raises((IntegrityError, connection.Database.Error)), connection.connection.pipeline():
        Counter.objects.update(value=1)
        assert value() == 1
        Counter.objects.create(pk=1)
    assert other.run(warm, value) == warm(value) == 0


@psycopg3
def test_a_transaction_that_begins_in_a_pipeline(other):
    with connection.cursor() as cursor, connection.connection.pipeline():
        cursor.execute("BEGIN")
        cursor.execute(BUMP)
    assert (value(), other.run(warm, value)) == (1, 0)
    execute("COMMIT")
    assert other.run(warm, value) == 1


@psycopg3
@pytest.mark.parametrize("is_piped", [False, True])
def test_psycopgs_own_transaction_block(other, is_piped):
    warm(value)
    raw = connection.connection
    with connection.cursor() as cursor, raw.pipeline() if is_piped else nullcontext(), raw.transaction():
        cursor.execute(BUMP)
        assert other.run(value) == 0
    assert other.run(warm, value) == 1


@psycopg3
def test_psycopgs_own_savepoint():
    with transaction.atomic():
        execute(BUMP)
        with connection.connection.transaction(force_rollback=True):
            execute(BUMP)
            assert value() == 2
        assert value() == 1
    assert warm(value) == 1


@pytest.mark.parametrize("scope", [nullcontext, transaction.atomic])
def test_a_driver_that_is_not_understood_is_not_cached_and_still_invalidates(other, scope):
    other.run(warm, value)
    connection.close()
    with pytest.MonkeyPatch.context() as patch:
        for kind in drivers.DRIVERS[connection.vendor]:
            patch.setattr(kind, "needs", ("something_that_no_driver_has",))
        execute("SELECT 1")
    assert never_cached(value) == 0
    assert explain(Counter.objects.all()).reason == "connection_state"
    with scope():
        execute(BUMP)
        assert other.run(value) == (1 if scope is nullcontext else 0)
    assert other.run(warm, value) == 1
