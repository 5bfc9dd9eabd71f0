"""Writes are seen in SQL, however it is spelled and sent."""

import io
from contextlib import nullcontext

import pytest
from django.conf import settings
from django.db import DatabaseError, connection, transaction

from tests.support.databases import execute
from tests.support.queries import kept, refreshed, warm
from tests.testapp.models import Author, Review, Tag

pytestmark = pytest.mark.usefixtures("library")

postgresql, mysql, sqlite = map(pytest.mark.vendor, ("postgresql", "mysql", "sqlite"))
in_and_out_of_a_transaction = pytest.mark.parametrize("scope", [nullcontext, transaction.atomic])

SET = "UPDATE testapp_review SET stars = 0"
ROW = "testapp_review (id, book_id, stars) VALUES (1, 1, 0)"


def changing_reviews():
    return refreshed(Review.objects.order_by("pk"), Review.objects.filter(pk=1))


def adding_reviews():
    return refreshed(Review.objects.count, Review.objects.filter(pk=9))


def on(mark, *statements):
    return [pytest.param(statement, marks=mark) for statement in statements]


def uses_psycopg3():
    return connection.Database.__name__ == "psycopg"


UNDERSTOOD = [
    SET,
    *on([mysql, pytest.mark.mariadb], f"ANALYZE {SET}"),
    "uPdAtE\n\ttestapp_review\r\nSET stars=0;",
    f"/* SELECT */ -- SELECT\n {SET}",
    "UPDATE/**/testapp_review/**/SET stars = 0",
    "UPDATE testapp_review AS r SET stars = 0 WHERE r.id = 1",
    "DELETE FROM testapp_review",
    "DELETE FROM testapp_review WHERE book_id IN (SELECT id FROM testapp_book)",
    *on(
        postgresql,
        'UPDATE ONLY "public" . "testapp_review" SET stars = 0',
        "UPDATE TESTAPP_REVIEW SET stars = 0 FROM testapp_book WHERE testapp_book.id = 1",
        f"/* a /* nested */ comment */ {SET}",
        f"SELECT $x$ ' $x$, E'\\''; {SET}",
        f"WITH changed AS ({SET} RETURNING id) SELECT * FROM changed",
        "WITH a AS (SELECT 1), b AS (DELETE FROM testapp_review) SELECT 1",
        f"EXPLAIN ANALYZE {SET}",
        f"INSERT INTO {ROW} ON CONFLICT (id) DO UPDATE SET stars = 0",
        "MERGE INTO testapp_review r USING testapp_book b ON b.id = r.book_id WHEN MATCHED THEN DELETE",
        "TRUNCATE testapp_chapter, testapp_review RESTART IDENTITY",
    ),
    *on(
        mysql,
        f"UPDATE LOW_PRIORITY IGNORE `{settings.TEST_RUN}`.`testapp_review` SET stars = 0",
        f"# SELECT\n{SET}",
        f"/*!50000 {SET} */",
        "UPDATE testapp_book b JOIN testapp_review r ON r.book_id = b.id SET r.stars = 0",
        "DELETE r FROM testapp_book b, testapp_review r WHERE r.book_id = b.id",
        "DELETE FROM r USING testapp_book b JOIN testapp_review r",
        f"INSERT {ROW} ON DUPLICATE KEY UPDATE stars = 0",
        f"REPLACE {ROW}",
        "TRUNCATE TABLE testapp_review",
    ),
    *on(
        sqlite,
        "UPDATE OR IGNORE main.[TESTAPP_REVIEW] SET stars = 0",
        "UPDATE 'testapp_review' SET stars = 0",
        "UPDATE`testapp_review`SET stars = 0",
        f"WITH one AS (SELECT 1) {SET}",
        f"INSERT OR REPLACE INTO {ROW}",
        f"REPLACE INTO {ROW}",
        f"INSERT INTO {ROW} ON CONFLICT (id) DO UPDATE SET stars = 0",
        f"{SET} RETURNING id",
    ),
]
OBSCURE = [
    *on(
        postgresql,
        f"DO $$ BEGIN {SET}; END $$",
        f"PREPARE zero AS {SET}; EXECUTE zero",
        'UPDATE U&"testapp_re\\0076iew" SET stars = 0',
        "TRUNCATE testapp_book CASCADE",
        "ALTER TABLE testapp_review ALTER stars TYPE integer USING 0",
        f"BEGIN; {SET}; COMMIT",
    ),
    *on(
        [mysql, pytest.mark.mariadb],
        f"EXECUTE IMMEDIATE '{SET}'",
        f"BEGIN NOT ATOMIC {SET}; END",
        f"SET STATEMENT max_statement_time = 60 FOR {SET}",
        f"IF 1 THEN {SET}; END IF",
    ),
    *on(sqlite, f";{SET}", f"\ufeff{SET}"),
]


@pytest.mark.parametrize("sql", UNDERSTOOD)
def test_a_statement_invalidates_its_tables_and_no_others(sql):
    with changing_reviews(), kept(Author.objects.all()):
        execute(sql)


@pytest.mark.parametrize("sql", OBSCURE)
def test_an_obscure_statement_invalidates(sql):
    with changing_reviews():
        execute(sql)


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT updated_at, id AS deleted, age AS inserted FROM testapp_author",
        "SELECT 'delete from testapp_author; update testapp_author set age = 1'",
        "SELECT 1 /* ; DELETE FROM testapp_author */ -- ; DELETE FROM testapp_author",
        "SELECT REPLACE(name, 'a', 'b') FROM testapp_author",
        "WITH a AS (SELECT REPLACE(name, 'a', 'b') AS n FROM testapp_author) SELECT * FROM a",
        "EXPLAIN SELECT * FROM testapp_author",
        "INSERT INTO testapp_untracked (name) SELECT name FROM testapp_author",
        "UPDATE testapp_untracked SET name = 'testapp_author'",
        *on(pytest.mark.vendor("postgresql", "mysql"), "SELECT * FROM testapp_author FOR UPDATE"),
        *on(postgresql, "SELECT $$; DELETE FROM testapp_author$$", "SHOW search_path", "ANALYZE testapp_tag"),
        *on(postgresql, "SET statement_timeout = 60000", "NOTIFY channel"),
        *on(mysql, "SHOW TABLES", "SELECT 'it\\'s; DELETE FROM testapp_author'"),
        *on(sqlite, "PRAGMA table_info(testapp_author)"),
    ],
)
def test_a_statement_that_changes_no_cached_table_invalidates_nothing(sql):
    with kept(Author.objects.all(), lambda: Author.objects.get(pk=1)):
        execute(sql)


@in_and_out_of_a_transaction
@pytest.mark.parametrize("rows", [list, iter])
def test_executemany(scope, rows):
    with changing_reviews(), scope(), connection.cursor() as cursor:
        cursor.executemany("UPDATE testapp_review SET stars = %s WHERE id = %s", rows([(0, 2), (0, 1)]))


def test_named_parameters():
    with changing_reviews():
        execute(f"{SET} WHERE id = %(pk)s", params={"pk": 1})


def test_a_cursor_opened_long_before():
    with connection.cursor() as cursor, changing_reviews():
        cursor.execute(SET)


def test_the_debug_cursor(settings):
    settings.DEBUG = True
    with changing_reviews():
        execute(SET)


def test_a_write_that_an_execute_wrapper_makes_of_a_read():
    with changing_reviews(), connection.execute_wrapper(lambda run, sql, *rest: run(SET, *rest)):
        execute("SELECT 1")


@pytest.mark.vendor("postgresql", "sqlite")
def test_a_write_inside_raw():
    with changing_reviews():
        assert len(Review.objects.raw(f"{SET} RETURNING *")) == 3


@sqlite
def test_a_write_that_commits_only_when_its_rows_are_fetched(other):
    total = Review.objects.filter(stars=0).count
    with connection.cursor() as cursor:
        cursor.execute(f"{SET} RETURNING id")
        assert other.run(total) in (0, 3)
        assert len(cursor.fetchall()) == 3
    assert other.run(warm, total) == 3


@sqlite
def test_executescript():
    with changing_reviews(), connection.cursor() as cursor:
        cursor.executescript(f"SELECT 1; {SET};")


@sqlite
def test_a_statement_that_fails_after_it_changed_rows():
    with adding_reviews(), pytest.raises(DatabaseError):
        execute("INSERT OR FAIL INTO testapp_review (id, book_id, stars) VALUES (9, 1, 1), (1, 1, 1)")


@pytest.mark.vendor("postgresql", "mysql")
def test_a_statement_given_as_bytes():
    with changing_reviews():
        execute(SET.encode())


@postgresql
@pytest.mark.parametrize("debug", [False, True])
def test_a_composed_statement(settings, debug):
    from django.db.backends.postgresql.psycopg_any import sql

    settings.DEBUG = debug
    with changing_reviews(), kept(Tag.objects.all()):
        execute(sql.SQL("UPDATE {} SET stars = {}").format(sql.Identifier("testapp_review"), sql.Literal(0)))


@pytest.fixture
def procedure():
    if connection.vendor == "postgresql":
        execute(f"CREATE FUNCTION zero() RETURNS void LANGUAGE sql AS '{SET}'")
        execute(f"CREATE PROCEDURE call_zero() LANGUAGE sql AS '{SET}'")
        yield
        execute("DROP FUNCTION zero", "DROP PROCEDURE call_zero")
    else:
        execute(f"CREATE PROCEDURE zero() {SET}", "CREATE PROCEDURE call_zero() CALL zero()")
        yield
        execute("DROP PROCEDURE zero", "DROP PROCEDURE call_zero")


@pytest.mark.vendor("postgresql", "mysql")
@in_and_out_of_a_transaction
@pytest.mark.parametrize(
    "call", [lambda cursor: cursor.callproc("zero"), lambda cursor: cursor.execute("CALL call_zero()")]
)
def test_a_stored_procedure(procedure, scope, call):
    with changing_reviews(), scope(), connection.cursor() as cursor:
        call(cursor)


COPY_IN = "COPY testapp_review (id, book_id, stars) FROM STDIN"


@postgresql
@in_and_out_of_a_transaction
@pytest.mark.parametrize("debug", [False, True])
def test_copy(settings, other, scope, debug):
    settings.DEBUG = debug
    with adding_reviews(), kept(Tag.objects.all()), scope(), connection.cursor() as cursor:
        if uses_psycopg3():
            with cursor.copy(COPY_IN) as copy:
                copy.write_row((9, 1, 1))
                assert other.run(Review.objects.count) == 3
        else:
            cursor.copy_expert(COPY_IN, io.StringIO("9\t1\t1\n"))


@postgresql
def test_the_drivers_other_bulk_calls():
    with adding_reviews(), connection.cursor() as cursor:
        if uses_psycopg3():
            rows = cursor.stream(
                "INSERT INTO testapp_review (id, book_id, stars) VALUES (9, 1, 1) RETURNING id"
            )
            assert list(rows) == [(9,)]
        else:
            cursor.copy_from(io.StringIO("9\t1\t1\n"), "testapp_review", columns=("id", "book_id", "stars"))
    if not uses_psycopg3():
        from psycopg2.extras import execute_values

        with changing_reviews(), connection.cursor() as cursor:
            execute_values(cursor, "DELETE FROM testapp_review WHERE id IN (VALUES %s)", [(1,)])


@postgresql
def test_copying_out_invalidates_nothing():
    with kept(Review.objects.all()), connection.cursor() as cursor:
        if uses_psycopg3():
            with cursor.copy("COPY testapp_review TO STDOUT") as copy:
                assert len(list(copy)) == 3
        else:
            cursor.copy_expert("COPY testapp_review TO STDOUT", io.StringIO())


@mysql
def test_load_data(tmp_path, reconnect):
    reconnect(local_infile=True)
    (tmp_path / "reviews").write_text("9\t1\t1\n")
    with adding_reviews():
        execute(
            "LOAD DATA LOCAL INFILE %s INTO TABLE testapp_review (id, book_id, stars)",
            params=[str(tmp_path / "reviews")],
        )


def test_a_dropped_table_gives_the_databases_error():
    warm(Review.objects.all())
    execute("ALTER TABLE testapp_review RENAME TO away")
    try:
        with pytest.raises(DatabaseError):
            list(Review.objects.all())
    finally:
        execute("ALTER TABLE away RENAME TO testapp_review")
