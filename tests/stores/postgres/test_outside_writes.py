"""Every write is seen, whoever makes it and however."""

from contextlib import nullcontext
from io import StringIO

import pytest
from django.conf import settings
from django.db import connection, transaction

from django_l2cache.stores.postgres import log_reader
from tests.stores.postgres.helpers import age, bypasses, set_age
from tests.support.databases import IS_PSYCOPG2, execute, install_triggers
from tests.support.queries import hit, kept, miss, never_cached, refreshed, warm
from tests.testapp.models import Author, Book, BookTitle, Counter, Review, Tag

pytestmark = pytest.mark.usefixtures("library")
ROLE = f"{settings.TEST_RUN}_stranger"
TITLES = BookTitle.objects.order_by("pk").values_list("title", flat=True)
PLPGSQL = "LANGUAGE plpgsql AS $$BEGIN {}; END$$"


@pytest.mark.parametrize(
    "statements",
    [
        [set_age(31)],
        ["BEGIN", "SAVEPOINT a", set_age(31), "RELEASE a", "COMMIT"],
        [f"DO $$BEGIN {set_age(31)}; END$$"],
        [f"WITH changed AS ({set_age(31)} RETURNING 1) SELECT * FROM changed"],
        ["INSERT INTO testapp_author VALUES (1, '', 31) ON CONFLICT (id) DO UPDATE SET age = 31"],
        ["SET session_replication_role = replica", set_age(31)],
        ["SET search_path = pg_catalog", "UPDATE public.testapp_author SET age = 31 WHERE id = 1"],
        ["BEGIN ISOLATION LEVEL SERIALIZABLE", set_age(31), "RESET ALL", "COMMIT"],
    ],
    ids=lambda statements: " ".join(statements)[:40],
)
def test_another_programs_write(psql, statements):
    with refreshed(age(1), Author.objects.order_by("pk")), kept(Tag.objects.count):
        psql(*statements)


def test_merge(psql):
    if connection.pg_version < 150000:
        pytest.skip("MERGE needs PostgreSQL 15")
    with refreshed(age(1)), kept(age(2)):
        psql(
            "MERGE INTO testapp_author USING (SELECT 1) s (n) ON id = n WHEN MATCHED THEN UPDATE SET age = 1"
        )


def test_copy(psql):
    with refreshed(Tag.objects.filter(pk=9)), kept(Tag.objects.filter(pk=1)), psql.raw.cursor() as cursor:
        if IS_PSYCOPG2:
            cursor.copy_expert("COPY testapp_tag FROM STDIN", StringIO("9\tcopied\n"))
        else:
            with cursor.copy("COPY testapp_tag FROM STDIN") as copy:
                copy.write("9\tcopied\n")


def test_truncate_and_what_it_cascades_to(psql):
    with refreshed(Book.objects.filter(pk=1), Review.objects.filter(book=1)), kept(age()):
        psql("TRUNCATE testapp_book CASCADE")


def test_a_write_that_is_rolled_back_or_finds_no_row_costs_nothing(psql):
    with kept(age(), Author.objects.order_by("pk")):
        psql("BEGIN", set_age(31), "ROLLBACK", set_age(31, key=99))
        psql("BEGIN", "SAVEPOINT a", set_age(31), "ROLLBACK TO a", "COMMIT")


def test_commits_out_of_the_order_of_their_ids(psql, new_outsider):
    psql("BEGIN", set_age(31))
    with refreshed(age(2)), kept(age(1)):
        new_outsider()(set_age(51, key=2))
    with refreshed(age(1)), kept(age(2)):
        psql("COMMIT")


def test_the_drivers_own_connection_and_a_function_in_a_select(undo):
    undo("DROP FUNCTION birthday")
    execute(
        "CREATE FUNCTION birthday() RETURNS void AS 'UPDATE testapp_author SET age = age + 1' LANGUAGE sql"
    )
    with refreshed(age()):
        execute("SELECT birthday()")
    with refreshed(age()), connection.connection.cursor() as cursor:
        cursor.execute(set_age(1))


def test_nested_triggers_rules_and_cascades(psql, undo):
    undo("DROP FUNCTION first_step, second_step CASCADE")
    undo("DROP TABLE inbox, doomed CASCADE")
    Counter.objects.create(pk=1)
    psql(
        "CREATE TABLE inbox (n int); CREATE TABLE doomed (id bigint PRIMARY KEY)",
        "INSERT INTO doomed VALUES (1)",
        "CREATE FUNCTION first_step() RETURNS trigger "
        + PLPGSQL.format("EXECUTE 'UPDATE testapp_' || 'tag SET name = ''x'''; RETURN NULL"),
        "CREATE FUNCTION second_step() RETURNS trigger " + PLPGSQL.format(f"{set_age(1)}; RETURN NULL"),
        "CREATE TRIGGER first_step AFTER INSERT ON inbox EXECUTE FUNCTION first_step()",
        "CREATE TRIGGER second_step AFTER UPDATE ON testapp_tag EXECUTE FUNCTION second_step()",
        f"CREATE RULE instead AS ON DELETE TO inbox DO INSTEAD {set_age(2, key=2)}",
        "ALTER TABLE testapp_counter ADD FOREIGN KEY (id) REFERENCES doomed ON DELETE CASCADE",
    )
    with refreshed(age(1), Tag.objects.order_by("pk")), kept(age(2)):
        psql("INSERT INTO inbox VALUES (1)")
    with refreshed(age(2)), kept(age(1)):
        psql("DELETE FROM inbox")
    with refreshed(Counter.objects.filter(pk=1)):
        psql("DELETE FROM doomed")


def test_a_role_that_knows_nothing_of_the_log(psql, undo):
    undo(f"DROP OWNED BY {ROLE}", f"DROP ROLE {ROLE}")
    psql(f"CREATE ROLE {ROLE}", f"GRANT SELECT, UPDATE ON testapp_author TO {ROLE}", f"SET ROLE {ROLE}")
    with refreshed(age()):
        psql(set_age(31))
    with pytest.raises(connection.Database.Error, match="permission denied"):
        psql("DELETE FROM django_l2cache_log")


def test_a_view_depends_on_the_tables_behind_it(psql, undo):
    undo("DROP VIEW IF EXISTS testapp_booktitle, thick")
    psql(
        "CREATE VIEW thick AS SELECT * FROM testapp_book WHERE pages > 100",
        "CREATE VIEW testapp_booktitle AS SELECT b.id, upper(b.title) || u.name AS title "
        "FROM thick b JOIN testapp_untracked u ON u.author_id = b.author_id",
        "INSERT INTO testapp_untracked VALUES (1, '!', 1)",
    )
    install_triggers()
    one = TITLES.filter(pk=2)
    with refreshed(TITLES, one):
        psql("UPDATE testapp_untracked SET name = '?'")
    with refreshed(TITLES, one):
        psql("UPDATE thick SET title = 'New'")
    with kept(TITLES):
        psql(set_age(31))
    with refreshed(TITLES):
        psql("CREATE OR REPLACE VIEW thick AS SELECT * FROM testapp_book")


@pytest.mark.parametrize("scope", [nullcontext, transaction.atomic])
def test_a_lock_behind_a_view_holds_up_no_read_of_another_table(psql, undo, monkeypatch, scope):
    undo("DROP VIEW testapp_booktitle")
    monkeypatch.setattr(log_reader, "RETRY_AFTER", 0)
    psql("CREATE VIEW testapp_booktitle AS SELECT id, title FROM testapp_book")
    psql("SET idle_in_transaction_session_timeout = '10s'", "BEGIN", "LOCK testapp_book")
    with scope():
        assert never_cached(age()) == 30
        psql("COMMIT")
        assert warm(age()) == 30
        psql("BEGIN", "LOCK testapp_book NOWAIT", "COMMIT")


@pytest.mark.parametrize(
    ("kind", "title", "reason"),
    [
        ("VIEW", "title || now()::date", "nondeterministic"),
        ("VIEW", "title || (SELECT count(*) FROM pg_class)", "unmanaged_model"),
        ("MATERIALIZED VIEW", "title", "unmanaged_model"),
    ],
)
def test_a_view_that_changes_without_a_write_needs_depends_on(psql, undo, configure, kind, title, reason):
    undo(f"DROP {kind} testapp_booktitle")
    psql(f"CREATE {kind} testapp_booktitle AS SELECT id, {title} AS title FROM testapp_book")
    assert len(never_cached(TITLES)) == 3
    assert bypasses()[reason]
    configure(DEPENDS_ON={"testapp.BookTitle": ["testapp.Book"]})
    assert len(warm(TITLES)) == 3


def test_partitions_written_directly_and_added_later(psql, undo):
    undo("DROP TABLE testapp_booktitle")
    psql(
        "CREATE TABLE testapp_booktitle (id bigint, title text) PARTITION BY RANGE (id)",
        "CREATE TABLE low PARTITION OF testapp_booktitle FOR VALUES FROM (0) TO (10)",
    )
    install_triggers()
    for statement in (
        "INSERT INTO low VALUES (1, 'a')",
        "UPDATE testapp_booktitle SET title = 'b'",
        "TRUNCATE low",
    ):
        with refreshed(TITLES, TITLES.filter(pk=1)):
            psql(statement)
    psql("CREATE TABLE high PARTITION OF testapp_booktitle DEFAULT", "INSERT INTO high VALUES (20, 'c')")
    assert never_cached(TITLES) == ["c"]
    install_triggers()
    with refreshed(TITLES):
        psql("DELETE FROM high")


def test_a_child_table_written_through_its_parent(psql, undo):
    undo("DROP TABLE parent CASCADE")
    psql(
        "CREATE TABLE parent (id bigint, title text); CREATE TABLE testapp_booktitle () INHERITS (parent)",
        "INSERT INTO testapp_booktitle VALUES (1, 'a')",
    )
    install_triggers()
    with refreshed(TITLES.filter(pk=1)):
        psql("UPDATE parent SET title = 'b'")


def test_a_table_that_a_row_security_policy_reads(psql, undo):
    undo(f"DROP OWNED BY {ROLE}", f"DROP ROLE {ROLE}")
    undo("DROP POLICY listed ON testapp_tag", "ALTER TABLE testapp_tag DISABLE ROW LEVEL SECURITY")
    psql(
        f"CREATE ROLE {ROLE}; GRANT SELECT ON testapp_tag, testapp_counter TO {ROLE}",
        "ALTER TABLE testapp_tag ENABLE ROW LEVEL SECURITY",
        "CREATE POLICY listed ON testapp_tag USING (id IN (SELECT value FROM testapp_counter))",
    )
    execute(f"SET ROLE {ROLE}")
    with refreshed(Tag.objects.filter(pk=1)):
        psql("INSERT INTO testapp_counter VALUES (7, '', 1)")


@pytest.mark.parametrize(
    ("condition", "is_cached"),
    [
        ("name <> current_user AND id > coalesce(current_setting('app.floor', true), '0')::int", True),
        ("id < extract(epoch FROM now())", False),
        ("id <> hidden_tag()", False),
    ],
    ids=["session", "clock", "function"],
)
def test_a_policy_that_can_change_its_mind_without_a_write(psql, undo, condition, is_cached):
    undo(f"DROP OWNED BY {ROLE}", f"DROP ROLE {ROLE}", "DROP FUNCTION hidden_tag")
    undo("DROP POLICY listed ON testapp_tag", "ALTER TABLE testapp_tag DISABLE ROW LEVEL SECURITY")
    psql(
        f"CREATE ROLE {ROLE}; GRANT SELECT ON testapp_tag, testapp_counter TO {ROLE}",
        "CREATE FUNCTION hidden_tag() RETURNS bigint AS 'SELECT count(*) FROM testapp_counter' LANGUAGE sql",
        "ALTER TABLE testapp_tag ENABLE ROW LEVEL SECURITY",
        f"CREATE POLICY listed ON testapp_tag USING ({condition})",
    )
    execute(f"SET ROLE {ROLE}")
    assert (warm if is_cached else never_cached)(Tag.objects.count) == 2
    assert ("nondeterministic" not in bypasses()) is is_cached


def test_a_table_that_gets_a_parent_later(psql, undo):
    undo("ALTER TABLE testapp_tag NO INHERIT parent", "DROP TABLE parent")
    name = Tag.objects.filter(pk=1).values_list("name", flat=True)
    warm(name)
    psql("CREATE TABLE parent (id bigint, name varchar(100)); ALTER TABLE testapp_tag INHERIT parent")
    psql("UPDATE parent SET name = 'b'")
    assert never_cached(name) == ["b"]


def test_a_stranger_cannot_add_rings_or_long_rows_to_the_log(psql, undo):
    undo(f"DROP OWNED BY {ROLE}", f"DROP ROLE {ROLE}")
    psql(f"CREATE ROLE {ROLE}", f"SET ROLE {ROLE}", "CREATE TEMPORARY TABLE mine (id bigint)")
    definers = "SELECT proname::text, proconfig FROM pg_proc WHERE prosecdef AND proname ~ '^l2cache_'"
    functions = dict(psql(definers))
    assert {settings[0] for settings in functions.values()} == {"search_path=pg_catalog, pg_temp"}
    for name in functions.keys() - {"l2cache_invalidate", "l2cache_answer"}:
        with pytest.raises(connection.Database.Error, match="permission denied"):
            psql(f"CREATE TRIGGER mine AFTER INSERT ON mine EXECUTE FUNCTION {name}()")
    with pytest.raises(connection.Database.Error, match="permission denied"):
        psql("SELECT l2cache_write('mine', NULL, NULL)")
    psql("BEGIN", "SELECT l2cache_invalidate(ARRAY(SELECT generate_series(1, 9999)))")
    own = "SELECT relation, keys FROM django_l2cache_log WHERE xid = pg_current_xact_id()::text::int8"
    assert psql("RESET ROLE", own) == [("", None)]
    psql("ROLLBACK", "DROP TABLE mine")


@pytest.mark.parametrize(
    "row",
    [
        "'testapp_author', NULL, NULL",
        "'', NULL, NULL",
        "'testapp_author', 'no json', '{1}'",
        "'testapp_author', '[1]', '{{1}}'",
        """'testapp_author', '["id", "mentor_id"]', '{1}'""",
        "'', '', '{-5,NULL}'",
    ],
)
def test_a_row_logged_by_hand_counts_for_all_that_it_might_mean(psql, row):
    warm(age(2))
    xid = "pg_current_xact_id()::text::int8"
    psql(f"INSERT INTO django_l2cache_log (cell, xid, relation, columns, keys) VALUES (-{xid}, {xid}, {row})")
    assert miss(age(2)) == hit(age(2)) == 50
