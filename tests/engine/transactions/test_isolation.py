"""A transaction sees what its isolation level promises, however that was set."""

from contextlib import contextmanager

import pytest
from django.conf import settings
from django.db import OperationalError, connection, transaction

from tests.support.databases import execute
from tests.support.queries import hit, miss, warm
from tests.testapp.models import Author, Book, Counter, Untracked

pytestmark = pytest.mark.usefixtures("library")

postgresql, mysql, sqlite = map(pytest.mark.vendor, ("postgresql", "mysql", "sqlite"))
with_a_server = pytest.mark.vendor("postgresql", "mysql")

REPEATABLE = "ISOLATION LEVEL REPEATABLE READ"


def title():
    return Book.objects.get(pk=1).title


def rename(title="Renamed"):
    Book.objects.filter(pk=1).update(title=title)


def level_option(name):
    if connection.vendor == "mysql":
        return name
    from django.db.backends.postgresql.psycopg_any import IsolationLevel

    return IsolationLevel[name.upper().replace(" ", "_")]


def way(mark, name, *, options=dict, before=(), inside=(), begin=None):
    return pytest.param((options, before, inside, begin), marks=mark, id=name)


@pytest.fixture(
    params=[
        way(sqlite, "always"),
        way(sqlite, "BEGIN", begin="BEGIN"),
        way(with_a_server, "option", options=lambda: {"isolation_level": level_option("repeatable read")}),
        way(
            postgresql,
            "server default",
            options=lambda: {"options": r"-c default_transaction_isolation=repeatable\ read"},
        ),
        way(postgresql, "SET TRANSACTION", inside=[f"SET TRANSACTION {REPEATABLE}"]),
        way(postgresql, "SET LOCAL", inside=["SET LOCAL transaction_isolation = 'repeatable read'"]),
        way(postgresql, "session", before=[f"SET SESSION CHARACTERISTICS AS TRANSACTION {REPEATABLE}"]),
        way(
            postgresql,
            "set_config",
            before=["SELECT set_config('default_transaction_isolation', 'repeatable read', false)"],
        ),
        way(postgresql, "BEGIN", begin=f"BEGIN {REPEATABLE}"),
        way(mysql, "server default", options=lambda: {"isolation_level": None}),
        way(mysql, "session", before=[f"SET SESSION TRANSACTION {REPEATABLE}"]),
        way([mysql, pytest.mark.mariadb], "variable", before=["SET tx_isolation = 'REPEATABLE-READ'"]),
        way(mysql, "next transaction", inside=[f"SET TRANSACTION {REPEATABLE}"]),
        way(mysql, "before the transaction", before=[f"SET TRANSACTION {REPEATABLE}"]),
        way(
            mysql,
            "consistent",
            before=[f"SET SESSION TRANSACTION {REPEATABLE}"],
            begin="START TRANSACTION WITH CONSISTENT SNAPSHOT",
        ),
    ]
)
def snapshot(request, reconnect):
    options, before, inside, begin = request.param
    reconnect(**options())
    with transaction.atomic():  # Whatever the cache learns here, it must unlearn.
        Author.objects.first()

    @contextmanager
    def open_snapshot():
        for statement in before:
            execute(statement)
        with in_sql(begin) if begin else transaction.atomic():
            for statement in inside:
                execute(statement)
            yield

    return open_snapshot


@contextmanager
def in_sql(begin):
    execute(begin)
    yield
    execute("COMMIT")


def test_a_snapshot_first_reads_a_row_after_another_has_changed_it(snapshot, other):
    with snapshot():
        Untracked.objects.count()
        other.run(rename)
        assert other.run(warm, title) == "Renamed"
        assert title() == title() == "Alpha"
    assert title() == other.run(title) == "Renamed"


def test_a_snapshot_that_began_with_a_hit_repeats_its_read(snapshot, other):
    other.run(warm, title)
    with snapshot():
        assert title() == "Alpha"
        other.run(rename)
        other.run(title)
        assert title() == "Alpha"


def test_what_a_snapshot_read_late_is_not_published(snapshot, other):
    with snapshot():
        Untracked.objects.count()
        other.run(rename)
        assert miss(title) == "Alpha"
    assert other.run(warm, title) == "Renamed"


def test_a_snapshot_does_not_see_a_new_row(snapshot, other):
    def exists():
        return Author.objects.filter(pk=9).first() is not None

    with snapshot():
        Untracked.objects.count()
        other.run(Author.objects.create, pk=9)
        assert other.run(warm, exists)
        assert not exists()


def test_a_snapshot_hits_what_has_not_changed(reconnect, other):
    if connection.vendor != "sqlite":
        reconnect(isolation_level=level_option("repeatable read"))
    warm(title)
    with transaction.atomic():
        Untracked.objects.count()
        other.run(Author.objects.update, age=1)
        assert hit(title) == "Alpha"


@with_a_server
def test_read_committed_sees_each_commit_and_hits_in_between(other):
    with transaction.atomic():
        assert miss(title) == hit(title) == "Alpha"
        other.run(rename)
        assert miss(title) == hit(title) == "Renamed"
        other.run(rename, "Again")
        other.run(title)
        assert hit(title) == "Again"


@postgresql
def test_the_level_set_for_the_database_counts(other):
    execute(f"ALTER DATABASE {settings.TEST_RUN} SET default_transaction_isolation = 'repeatable read'")
    try:
        connection.close()
        with transaction.atomic():
            assert Author.objects.count() == 3
            other.run(rename)
            assert (other.run(warm, title), title()) == ("Renamed", "Alpha")
    finally:
        execute(f"ALTER DATABASE {settings.TEST_RUN} RESET default_transaction_isolation")


@postgresql
def test_an_imported_snapshot_is_older_than_its_transaction(other, new_connection):
    exporter = new_connection()
    with exporter.atomic():
        [(name,)] = exporter.run(execute, "SELECT pg_export_snapshot()")
        other.run(rename)
        other.run(warm, title)
        with transaction.atomic():
            execute(f"SET TRANSACTION {REPEATABLE}", f"SET TRANSACTION SNAPSHOT '{name}'")
            assert title() == "Alpha"
    assert title() == "Renamed"


@postgresql
def test_serializable_still_detects_write_skew(other):
    def book_if_free():
        execute("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")
        if not Counter.objects.exists():
            Counter.objects.create()

    assert not warm(Counter.objects.exists)
    with pytest.raises(OperationalError, match="serialize"), transaction.atomic():
        book_if_free()
        other.run(transaction.atomic(book_if_free))
    assert warm(Counter.objects.count) == 1


@mysql
def test_a_dirty_read_is_not_cached(reconnect, other):
    reconnect(isolation_level="read uncommitted")
    with other.atomic():
        other.run(rename, "Dirty")
        assert title() == "Dirty"
        other.run(transaction.set_rollback, True)
    assert title() == other.run(title) == "Alpha"
