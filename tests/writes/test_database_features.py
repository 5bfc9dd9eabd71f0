"""Ways in which one kind of database changes rows, or hides changes, beyond what a statement says."""

import pytest
from django.db import connection, transaction

from tests.support.databases import IS_PSYCOPG2, execute
from tests.support.queries import kept, refreshed, warm
from tests.testapp.models import Author, Book, BookTitle, Counter, Tag

pytestmark = pytest.mark.usefixtures("library")

postgresql, mysql, sqlite = map(pytest.mark.vendor, ("postgresql", "mysql", "sqlite"))


def value():
    return Counter.objects.get(pk=1).value


@pytest.fixture
def own_counter_table():
    """Let the test define the table of Counter, and restore it afterwards."""
    execute("DROP TABLE testapp_counter")
    yield "CREATE TABLE testapp_counter (id bigint PRIMARY KEY, name varchar(100), value integer"
    connection.close()
    with connection.schema_editor() as editor:
        editor.delete_model(Counter)
        editor.create_model(Counter)


@postgresql
def test_a_write_to_a_partition(own_counter_table):
    execute(f"{own_counter_table}) PARTITION BY RANGE (id)")
    execute("CREATE TABLE low PARTITION OF testapp_counter FOR VALUES FROM (0) TO (100)")
    Counter.objects.create(pk=1)
    with refreshed(value), kept(Tag.objects.all()):
        execute("UPDATE low SET value = 1")


@postgresql
def test_refreshing_a_materialized_view(configure):
    configure(DEPENDS_ON={"testapp.BookTitle": []})
    execute("CREATE MATERIALIZED VIEW testapp_booktitle AS SELECT id, title FROM testapp_book")
    try:
        with kept(BookTitle.objects.order_by("pk")):
            Book.objects.update(title="Omega")
        with refreshed(BookTitle.objects.order_by("pk")):
            execute("REFRESH MATERIALIZED VIEW testapp_booktitle")
    finally:
        execute("DROP MATERIALIZED VIEW testapp_booktitle")


@postgresql
def test_a_write_in_a_pipeline(other):
    if connection.Database.__name__ != "psycopg":
        pytest.skip("needs psycopg 3")
    Counter.objects.create(pk=1)
    warm(value)
    with connection.cursor() as cursor, connection.connection.pipeline():
        cursor.execute("UPDATE testapp_counter SET value = 1")
        assert other.run(value) == 0
    assert other.run(warm, value) == 1


@mysql
def test_a_table_without_transactions_keeps_a_rolled_back_write(own_counter_table, other):
    execute(f"{own_counter_table}) ENGINE = MyISAM")
    Counter.objects.create(pk=1)
    with refreshed(value), transaction.atomic():
        Counter.objects.update(value=1)
        assert other.run(value) == 1
        transaction.set_rollback(True)


@mysql
def test_a_write_that_still_runs_when_the_first_statement_has_answered(other):
    Counter.objects.create(pk=1)
    with refreshed(value), connection.cursor() as cursor, other.atomic():
        other.run(Counter.objects.select_for_update().get)
        cursor.execute("SELECT 1; UPDATE testapp_counter SET value = 1")
        assert other.run(value) == 0


@sqlite
def test_an_insert_that_a_constraint_turns_into_a_replace(own_counter_table):
    execute(f"{own_counter_table}, UNIQUE (name) ON CONFLICT REPLACE)")
    Counter.objects.create(pk=1, name="same")
    with refreshed(Counter.objects.filter(pk=1)):
        Counter.objects.create(pk=2, name="same")


@sqlite
def test_what_is_read_beside_a_half_read_iterator_is_not_stored(other):
    """The open cursor holds the whole connection at an old snapshot."""
    Counter.objects.create(pk=1)
    authors = Author.objects.iterator(chunk_size=1)
    next(authors)
    other.run(Counter.objects.update, value=1)
    assert value() == 0
    authors.close()
    assert other.run(value) == warm(value) == 1


@pytest.mark.skipif(IS_PSYCOPG2, reason="psycopg2 ends only the transactions that it began")
def test_a_commit_on_the_drivers_own_connection_counts_from_the_next_query(other):
    Counter.objects.create(pk=1)
    warm(value)
    execute("BEGIN", "UPDATE testapp_counter SET value = 1")
    connection.connection.commit()
    assert value() == 1
    if connection.vendor != "mysql":  # Its driver does not tell whether a transaction is open.
        assert other.run(value) == 1
