"""Ways in which one kind of database changes rows, or hides changes, beyond what a statement says."""

import pytest
from django.db import connection, transaction

from tests.support.databases import IS_PSYCOPG2, execute, log_new_tables
from tests.support.queries import kept, miss, never_cached, refreshed, warm
from tests.testapp.models import Author, Book, BookTitle, Counter, Tag

pytestmark = pytest.mark.usefixtures("library")

postgresql, mysql, sqlite = map(pytest.mark.vendor, ("postgresql", "mysql", "sqlite"))


def value():
    return Counter.objects.get(pk=1).value


@postgresql
def test_a_write_to_a_partition(own_counter_table):
    execute(f"{own_counter_table}) PARTITION BY RANGE (id)")
    execute("CREATE TABLE low PARTITION OF testapp_counter FOR VALUES FROM (0) TO (100)")
    log_new_tables()
    Counter.objects.create(pk=1)
    with refreshed(value), kept(Tag.objects.all()):
        execute("UPDATE low SET value = 1")


@postgresql
@pytest.mark.store("file", "redis")
@pytest.mark.parametrize("key", ["id", "id, name"])
def test_a_partitioned_table_keeps_its_lookups_by_key(own_counter_table, key):
    columns = own_counter_table.replace(" PRIMARY KEY", "")
    execute(f"{columns}, PRIMARY KEY ({key})) PARTITION BY RANGE (id)")
    execute("CREATE TABLE rest PARTITION OF testapp_counter DEFAULT")
    Counter.objects.bulk_create([Counter(1), Counter(2)])
    with kept(value), refreshed(lambda: Counter.objects.get(pk=2)):
        Counter.objects.filter(pk=2).update(value=1)
    with kept(value) if key == "id" else refreshed(Counter.objects.filter(pk=1).order_by("name")):
        Counter.objects.create(pk=3 if key == "id" else 1, name="again")


@mysql
@pytest.mark.parametrize(
    ("expression", "read"),
    [pytest.param("SECOND(NOW()) > 99", never_cached, marks=pytest.mark.mariadb), ("name = 'a'", warm)],
)
def test_a_virtual_column_may_read_the_clock(own_counter_table, expression, read):
    execute(f"{own_counter_table} AS ({expression}) VIRTUAL)")
    execute("INSERT INTO testapp_counter (id, name) VALUES (1, '')")
    assert read(value) == 0
    assert warm(Tag.objects.count) == 2


@mysql
def test_a_trigger_that_writes_a_table_without_transactions(own_counter_table, define, other):
    execute(f"{own_counter_table}) ENGINE = MyISAM")
    start = "CREATE TRIGGER bump AFTER INSERT ON testapp_tag FOR EACH ROW"
    define(f"{start} UPDATE testapp_counter SET value = 1", "DROP TRIGGER bump")
    Counter.objects.create(pk=1)
    with refreshed(value), transaction.atomic():
        Tag.objects.create()
        assert other.run(value) == 1
        transaction.set_rollback(True)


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


@mysql
def test_a_table_without_transactions_keeps_a_rolled_back_write(own_counter_table, other):
    execute(f"{own_counter_table}) ENGINE = MyISAM")
    Counter.objects.create(pk=1)
    with refreshed(value), transaction.atomic():
        Counter.objects.update(value=1)
        assert other.run(value) == 1
        transaction.set_rollback(True)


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


@postgresql
def test_a_deferred_trigger_that_is_fired_before_the_commit(define):
    body = "BEGIN UPDATE testapp_counter SET value = 1; RETURN NULL; END"
    define(
        f"CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS '{body}'", "DROP FUNCTION late CASCADE"
    )
    start = "CREATE CONSTRAINT TRIGGER late AFTER INSERT ON testapp_tag INITIALLY DEFERRED"
    define(f"{start} FOR EACH ROW EXECUTE FUNCTION late()")
    Counter.objects.create(pk=1)
    with kept(Author.objects.count), transaction.atomic():
        Tag.objects.create()
        assert value() == 0
        connection.check_constraints()
        assert miss(value) == 1
    assert warm(value) == 1


@pytest.mark.vendor("postgresql", "mysql")
def test_a_parameter_that_completes_the_name_of_a_table(define):
    define("CREATE VIEW counter_1 AS SELECT * FROM testapp_counter", "DROP VIEW counter_1")
    Counter.objects.create(pk=1)
    with refreshed(value), connection.cursor() as cursor:
        cursor.execute("UPDATE counter_%s SET value = 1", [1])


@pytest.mark.store("file", "redis")
@pytest.mark.parametrize("kind", ["view", pytest.param("merge table", marks=mysql)])
def test_a_managed_model_whose_rows_are_in_another_table(own_counter_table, define, kind):
    """As while a table is renamed without downtime."""
    create = own_counter_table.replace("testapp_counter", "renamed")
    define(f"{create}) {'' if kind == 'view' else 'ENGINE = MyISAM'}", "DROP TABLE renamed")
    execute("INSERT INTO renamed VALUES (1, '', 0)")
    if kind == "view":
        define("SELECT 1", f"{own_counter_table})")
        define("CREATE VIEW testapp_counter AS SELECT * FROM renamed", "DROP VIEW testapp_counter")
    else:
        execute(f"{own_counter_table}) ENGINE = MERGE UNION = (renamed)")
    with refreshed(value), kept(Tag.objects.count):
        execute("UPDATE renamed SET value = 1")


@pytest.mark.store("file", "redis")
def test_a_view_over_a_view_that_is_not_declared(own_counter_table, define, configure):
    define(
        "CREATE VIEW testapp_booktitle AS SELECT id, title FROM testapp_book", "DROP VIEW testapp_booktitle"
    )
    define("SELECT 1", f"{own_counter_table})")
    query = "SELECT id, title AS name, LENGTH(title) AS value FROM testapp_booktitle"
    define(f"CREATE VIEW testapp_counter AS {query}", "DROP VIEW testapp_counter")
    configure(DEPENDS_ON={"testapp.Counter": ["testapp.BookTitle"]})
    with refreshed(value), kept(Tag.objects.count):
        Book.objects.update(title="A longer title")
    configure(DEPENDS_ON={"testapp.Counter": ["testapp.BookTitle"], "testapp.BookTitle": ["testapp.Book"]})
    with kept(value):
        Tag.objects.create()
