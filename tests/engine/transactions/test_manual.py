"""Transactions without atomic(): autocommit turned off, or BEGIN and COMMIT as SQL."""

from contextlib import contextmanager

import pytest
from django.db import connection, transaction

from django_l2cache import request_scope
from tests.support.databases import IS_PSYCOPG2, execute
from tests.support.queries import hit, kept, miss, refreshed, warm
from tests.testapp.models import Author, Book

pytestmark = pytest.mark.usefixtures("library")

postgresql, mysql, sqlite = map(pytest.mark.vendor, ("postgresql", "mysql", "sqlite"))


def title():
    return Book.objects.get(pk=1).title


def rename(title="Renamed"):
    Book.objects.filter(pk=1).update(title=title)


def sql(statement):
    return lambda: execute(statement)


def begin_without_autocommit():
    transaction.set_autocommit(False)
    if connection.vendor == "sqlite":  # Its driver begins only at the first write.
        Author.objects.filter(pk=9).update(age=1)


@contextmanager
def manual(begin, end):
    begin()
    yield
    end()


WAYS = pytest.mark.parametrize(
    ("begin", "commit", "rollback"),
    [
        pytest.param(begin_without_autocommit, transaction.commit, transaction.rollback, id="API"),
        pytest.param(sql("BEGIN"), sql("COMMIT"), sql("ROLLBACK"), id="SQL"),
        pytest.param(begin_without_autocommit, sql("commit;"), sql("/**/ rollback"), id="API, then SQL"),
        pytest.param(
            sql("BEGIN"),
            transaction.commit,
            transaction.rollback,
            id="SQL, then API",
            marks=pytest.mark.skipif(IS_PSYCOPG2, reason="psycopg2 ends only the transactions that it began"),
        ),
        pytest.param(sql("START TRANSACTION"), sql("END"), sql("ABORT"), id="END", marks=postgresql),
        pytest.param(
            sql("BEGIN; SELECT 1"),
            sql("SELECT 1; COMMIT"),
            sql("SELECT 1; ROLLBACK"),
            id="scripts",
            marks=postgresql,
        ),
        pytest.param(
            sql("BEGIN"),
            sql("COMMIT AND CHAIN"),
            sql("ROLLBACK AND CHAIN"),
            id="chain",
            marks=pytest.mark.vendor("postgresql", "mysql"),
        ),
        pytest.param(
            sql("SET autocommit = 0"), sql("SET autocommit = 1"), sql("ROLLBACK"), id="SET", marks=mysql
        ),
        pytest.param(
            sql("BEGIN IMMEDIATE"),
            sql("END TRANSACTION"),
            sql("ROLLBACK TRANSACTION"),
            id="END",
            marks=sqlite,
        ),
        pytest.param(
            sql("SAVEPOINT outermost"),
            sql("RELEASE outermost"),
            sql("ROLLBACK"),
            id="SAVEPOINT",
            marks=sqlite,
        ),
    ],
)


@WAYS
def test_a_write_reaches_others_at_commit(other, begin, commit, rollback):
    warm(title)
    with manual(begin, commit):
        rename()
        assert title() == "Renamed"
        assert other.run(warm, title) == "Alpha"
    assert other.run(warm, title) == title() == "Renamed"


@WAYS
def test_a_rolled_back_write_reaches_nobody(other, begin, commit, rollback):
    with request_scope():
        with manual(begin, rollback):
            rename()
            assert title() == title() == "Renamed"
        assert title() == other.run(warm, title) == "Alpha"


@pytest.mark.skipif(not IS_PSYCOPG2, reason="needs psycopg2")
@pytest.mark.parametrize("ignored", [transaction.commit, transaction.rollback])
def test_an_end_that_the_driver_ignores_loses_no_write(other, ignored):
    with manual(sql("BEGIN"), sql("COMMIT")):
        rename()
        ignored()
        assert title() == "Renamed"
        assert other.run(warm, title) == "Alpha"
    assert other.run(warm, title) == "Renamed"


def test_a_manual_transaction_publishes_at_commit(other):
    with manual(begin_without_autocommit, transaction.commit):
        assert miss(title) == hit(title) == "Alpha"
    assert other.run(hit, title) == "Alpha"


def test_autocommit_off_in_the_settings(reconnect, other):
    reconnect(AUTOCOMMIT=False)
    for name in ("First", "Second"):
        before = other.run(warm, title)
        rename(name)
        assert (title(), other.run(hit, title)) == (name, before)
        transaction.commit()
        assert other.run(title) == name
    rename("Undone")
    assert title() == "Undone"
    transaction.rollback()
    assert title() == other.run(title) == "Second"


def test_atomic_commits_nothing_while_autocommit_is_off(other):
    with kept(title), manual(begin_without_autocommit, transaction.rollback):
        with transaction.atomic():
            rename()
            assert title() == "Renamed"
        assert other.run(hit, title) == "Alpha"


@pytest.mark.vendor("mysql", "sqlite")
def test_turning_autocommit_on_commits(other):
    with refreshed(title), manual(begin_without_autocommit, lambda: transaction.set_autocommit(True)):
        rename()
        assert other.run(warm, title) == "Alpha"


def test_closing_rolls_back():
    with request_scope(), kept(title), manual(begin_without_autocommit, connection.close):
        rename()
        assert title() == "Renamed"


def test_commit_as_sql_inside_atomic(other):
    warm(title)
    with transaction.atomic():
        rename("First")
        execute("COMMIT")
        assert other.run(warm, title) == "First"
        rename("Second")
        other.run(title)
    assert other.run(warm, title) == "Second"


def test_a_transaction_that_outlasts_its_request_invalidates_at_commit(other):
    warm(title)
    with request_scope():
        begin_without_autocommit()
        rename()
        assert title() == "Renamed"
    with request_scope():
        assert title() == "Renamed"
        transaction.commit()
    assert other.run(title) == "Renamed"
