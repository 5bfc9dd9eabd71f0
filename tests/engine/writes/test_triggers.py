"""Code that the database runs on a write is followed, or else counts as writing anything."""

from contextlib import nullcontext

import pytest
from django.conf import settings
from django.contrib.auth.models import User
from django.db import connection, transaction
from django.urls import reverse

from django_l2cache.engine import effects
from django_l2cache.engine.catalog import notices
from django_l2cache.runtime import current
from tests.support.checks import messages
from tests.support.databases import execute
from tests.support.queries import kept, miss, refreshed, warm
from tests.testapp.models import Author, Counter, Tag

pytestmark = [pytest.mark.usefixtures("counter"), pytest.mark.store("file", "redis")]

postgresql, mysql, sqlite = map(pytest.mark.vendor, ("postgresql", "mysql", "sqlite"))

BUMP = "UPDATE testapp_counter SET value = value + 1"
ACCOUNT = f"{settings.TEST_RUN}_writer"


def value():
    return Counter.objects.get(pk=1).value


def authors():
    return Author.objects.count()


def add_tag():
    Tag.objects.create(name="added")


def on(mark, *bodies):
    return [pytest.param(body, marks=mark) for body in bodies]


def costs():
    return [(notice.kind, notice.text) for notice in notices(current()) if "'default'" in notice.text]


def use_oracle_mode():
    if not connection.mysql_is_mariadb:
        pytest.skip("needs MariaDB")
    execute("SET sql_mode = 'ORACLE'")


@pytest.fixture
def counter(library):
    Counter.objects.create(pk=1)


@pytest.fixture
def trigger(define):
    def create(body, when="AFTER INSERT", table="testapp_tag", name="acts"):
        start = f"CREATE TRIGGER {name} {when} ON {table} FOR EACH ROW"
        if connection.vendor != "postgresql":
            return define(f"{start} BEGIN {body}; END", f"DROP TRIGGER {name}")
        function = (
            f"FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $f$ BEGIN {body}; RETURN NEW; END $f$"
        )
        define(f"CREATE {function}", f"DROP FUNCTION {name} CASCADE")
        define(f"{start} EXECUTE FUNCTION {name}()")

    return create


@pytest.fixture
def bump(define):
    """A function of the database that writes."""
    if connection.vendor == "postgresql":
        # From PostgreSQL 17 on, a materialized view is filled with an empty search path.
        body = f"LANGUAGE sql SET search_path FROM CURRENT AS '{BUMP} RETURNING value'"
    else:
        body = f"DETERMINISTIC BEGIN {BUMP}; RETURN 1; END"
    cascade = "CASCADE" if connection.vendor == "postgresql" else ""
    define(f"CREATE FUNCTION bump() RETURNS int {body}", f"DROP FUNCTION bump {cascade}")


@pytest.fixture
def obscure_bump(define):
    """A statement that changes the counter in a way that is not followed."""
    if connection.vendor == "postgresql":
        return "EXECUTE 'UPDATE testapp_' || 'counter SET value = value + 1'"
    if connection.vendor == "mysql":
        use_oracle_mode()
        define(f"CREATE PROCEDURE hidden AS BEGIN {BUMP}; END", "DROP PROCEDURE hidden")
        connection.close()
        return "CALL hidden()"
    connection.ensure_connection()
    raw = connection.connection
    raw.create_function("hidden", 0, lambda: raw.execute(BUMP).rowcount)
    return "SELECT hidden()"


@pytest.mark.parametrize(
    "body",
    [
        BUMP,
        f"/* INSERT INTO testapp_author */ {BUMP} WHERE name <> 'delete from testapp_author'",
        *on(
            postgresql,
            f"IF (NEW.id > 0) THEN {BUMP}; END IF",
            f"WITH a(id) AS (SELECT 1), b(id) AS ({BUMP} RETURNING id) SELECT id INTO NEW.id FROM b",
            "INSERT INTO public.testapp_counter (id, name, value) VALUES (1, now(), 0)"
            " ON CONFLICT (id) DO UPDATE SET value = 1",
            "MERGE INTO testapp_counter USING testapp_profile ON true WHEN MATCHED THEN UPDATE SET value = 1",
            f"PERFORM 1 FROM testapp_author FOR UPDATE; {BUMP}",
            f"PERFORM substring('abc' FROM (1) FOR (2)), xmlelement(name a); {BUMP}",
        ),
        *on(
            mysql,
            "UPDATE IGNORE testapp_counter SET value = 1",
            "UPDATE testapp_profile JOIN testapp_counter c SET c.value = 1",
            "INSERT testapp_counter (id, name, value) VALUES (1, '', 0) ON DUPLICATE KEY UPDATE value = 1",
            "REPLACE testapp_counter SET id = 1, name = REPLACE('a', 'b', 'c'), value = 1",
            f"DECLARE n tinyint(1); DECLARE at datetime(6); SET n = HOUR(NOW(6)); {BUMP}",
            f"{BUMP}, name = CONCAT(DAYNAME(NOW()), TO_BASE64(DATABASE()), INET_ATON('127.0.0.1'))",
            f"DECLARE n int DEFAULT 1; WHILE (n) DO {BUMP}; SET n = GREATEST(0, -1); END WHILE",
        ),
        *on(sqlite, "INSERT OR REPLACE INTO testapp_counter (id, name, value) VALUES (1, random(), 1)"),
    ],
)
def test_a_body_that_is_understood_invalidates_only_what_it_writes(trigger, body):
    trigger(body)
    with refreshed(value), kept(authors):
        add_tag()
    with kept(value):
        Tag.objects.update(name="another event")
    assert costs() == []


def test_a_trigger_that_writes_nothing_leaves_other_rows_cached(trigger):
    body = "SELECT RAISE(ABORT, 'no') WHERE 0" if connection.vendor == "sqlite" else "NEW.name := now()"
    trigger(f"SET {body}" if connection.vendor == "mysql" else body, "BEFORE UPDATE")
    with kept(lambda: Tag.objects.get(pk=1), value), refreshed(lambda: Tag.objects.get(pk=2)):
        Tag.objects.filter(pk=2).update(name="changed")
    assert "W003" not in messages(databases=["default"])


def test_one_trigger_fires_another(trigger):
    trigger("DELETE FROM testapp_review")
    trigger(BUMP, "AFTER DELETE", "testapp_review", "second")
    with refreshed(value), kept(authors):
        add_tag()


def test_a_body_that_is_not_understood_counts_as_writing_anything(trigger, obscure_bump):
    trigger(obscure_bump)
    warm(authors)
    with refreshed(value):
        add_tag()
        assert miss(authors) == 3
    with kept(value):
        Author.objects.update(age=1)
    [(kind, text)] = costs()
    assert kind == "unknown_trigger"
    assert "trigger acts on testapp_tag" in text
    assert text in messages(databases=["default"])["W003"]


def test_such_a_body_does_not_have_the_catalog_read_again_at_each_write(trigger, obscure_bump):
    trigger(obscure_bump)
    add_tag()
    assert warm(value) == 1
    before = dict(current().catalogs)
    Tag.objects.create(name="another")
    assert before and current().catalogs == before
    assert miss(value) == 2


def test_the_admin_names_the_trigger(trigger, obscure_bump, client):
    client.force_login(User.objects.create_superuser("operator"))
    trigger(obscure_bump)
    assert (
        "trigger acts on testapp_tag" in client.get(reverse("admin:django_l2cache_namespace_changelist")).text
    )


def test_a_declared_trigger_invalidates_what_is_declared_and_what_follows(trigger, obscure_bump, configure):
    trigger(obscure_bump)
    trigger("DELETE FROM testapp_review", "AFTER UPDATE", "testapp_counter", "second")
    configure(DEPENDS_ON={"testapp.Counter": ["testapp.Tag"]})
    with refreshed(value, Author.objects.filter(books__reviews__isnull=False).count), kept(authors):
        add_tag()
    assert costs() == []


def test_a_table_under_itself_declares_that_no_other_changes(trigger, obscure_bump, configure):
    trigger(obscure_bump)
    configure(DEPENDS_ON={"testapp.Tag": ["testapp.Tag"]})
    with refreshed(Tag.objects.count), kept(authors):
        add_tag()


def test_what_a_view_reads_declares_no_trigger(trigger, obscure_bump, define, configure):
    define("CREATE VIEW testapp_booktitle AS SELECT id, name FROM testapp_tag", "DROP VIEW testapp_booktitle")
    trigger(obscure_bump)
    configure(DEPENDS_ON={"testapp.BookTitle": ["testapp.Tag"]})
    with refreshed(value):
        add_tag()


@pytest.mark.vendor("postgresql", "mysql")
@pytest.mark.parametrize(
    "place",
    [
        "statement",
        "trigger",
        *on(
            postgresql,
            "ALTER TABLE testapp_tag ADD extra int; ALTER TABLE testapp_tag ALTER extra SET DEFAULT bump()",
            "ALTER TABLE testapp_tag ADD extra int CHECK (bump() > 0)",
        ),
    ],
)
def test_a_function_that_a_write_calls(bump, trigger, define, place):
    if place == "trigger":
        trigger("IF bump() > 9 THEN DELETE FROM testapp_review; END IF")
    elif place != "statement":
        define(place, "ALTER TABLE testapp_tag DROP extra")
    with refreshed(value), kept(authors):
        execute("UPDATE testapp_tag SET name = bump()") if place == "statement" else add_tag()


@pytest.mark.vendor("postgresql", "mysql")
@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE testapp_tag SET name = (SELECT n FROM outer_view)",
        "INSERT INTO testapp_tag (name) VALUES ('read by the trigger')",
        "UPDATE testapp_tag SET name = ''; SELECT bump()",
        "CREATE TEMPORARY TABLE filled AS SELECT bump() AS n",
        *on(mysql, "SET @n = bump()", "SET @n = (SELECT n FROM outer_view)"),
        *on(postgresql, "REFRESH MATERIALIZED VIEW stored", "INSERT INTO checked VALUES (1)"),
    ],
)
def test_a_function_that_a_write_reaches_indirectly(bump, trigger, define, other, statement):
    if statement.startswith("CREATE") and connection.vendor == "mysql" and not connection.mysql_is_mariadb:
        pytest.skip("needs MariaDB")
    define("CREATE VIEW inner_view AS SELECT bump() AS n", "DROP VIEW inner_view")
    define("CREATE VIEW outer_view AS SELECT n FROM inner_view", "DROP VIEW outer_view")
    trigger("IF (SELECT n FROM outer_view) < 0 THEN DELETE FROM testapp_review; END IF")
    if connection.vendor == "postgresql":
        define("CREATE MATERIALIZED VIEW stored AS SELECT bump()")
        define("CREATE DOMAIN positive AS int CHECK (bump() > 0)", "DROP DOMAIN positive")
        define("CREATE TABLE checked (n positive)", "DROP TABLE checked")
    with refreshed(value), kept(authors):
        other.run(execute, statement)
    with kept(value):
        execute("UPDATE testapp_tag SET name = (SELECT MAX(name) FROM testapp_author)")


@postgresql
def test_a_trigger_that_is_younger_than_the_snapshot(trigger, other):
    with transaction.atomic():
        execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "SELECT 1")
        other.run(trigger, BUMP)
        add_tag()
        assert other.run(warm, value) == 0
    assert other.run(miss, value) == 1


@pytest.mark.store("file")
@pytest.mark.parametrize("block", [nullcontext, *on(postgresql, transaction.atomic)])
def test_a_trigger_that_is_added_while_the_write_waits(trigger, other, monkeypatch, block):
    def migrate_after(*args):
        monkeypatch.undo()
        found = effects.of_statement(*args)
        other.run(trigger, BUMP)
        assert other.run(warm, value) == 0
        return found

    with block():
        monkeypatch.setattr(effects, "of_statement", migrate_after)
        execute("INSERT INTO testapp_tag (name) VALUES ('')")
    assert other.run(miss, value) == 1
    with refreshed(value), kept(authors):
        add_tag()


@mysql
@pytest.mark.parametrize("is_direct", [True, False])
def test_a_trigger_in_another_database(trigger, define, is_direct):
    here, there = settings.TEST_RUN, f"{settings.TEST_RUN}_other"
    write = f"INSERT INTO {there}.testapp_tag (name) VALUES ('')"
    define("SELECT 1", f"DELETE FROM {there}.testapp_tag")
    trigger(
        f"UPDATE {here}.testapp_counter SET value = 1", table=f"{there}.testapp_tag", name=f"{there}.back"
    )
    trigger(write)
    with refreshed(value):
        execute(write) if is_direct else add_tag()
    assert [kind for kind, _ in costs()] == ["unknown_trigger"]


@pytest.mark.vendor("postgresql", "mysql")
def test_unreadable_code_with_the_name_of_a_built_in_function(trigger, define):
    if connection.vendor == "postgresql":
        define(
            f"CREATE PROCEDURE log(n int) LANGUAGE sql BEGIN ATOMIC {BUMP}; END", "DROP PROCEDURE log(int)"
        )
        trigger("CALL log(1)")
    else:
        use_oracle_mode()
        define(f"CREATE PROCEDURE log AS BEGIN {BUMP}; END", "DROP PROCEDURE log")
        connection.close()
        trigger("CALL log")
    with refreshed(value):
        add_tag()


@postgresql
def test_an_extensions_listed_function_costs_nothing(trigger, define):
    define("CREATE EXTENSION pgcrypto", "DROP EXTENSION pgcrypto")
    trigger("NEW.name := gen_random_uuid() || gen_salt('md5')", "BEFORE INSERT")
    with refreshed(Tag.objects.count), kept(value):
        add_tag()


@sqlite
def test_an_unknown_function_in_a_write(obscure_bump):
    with refreshed(value):
        execute(f"UPDATE testapp_tag SET name = ({obscure_bump})")


@pytest.mark.vendor("postgresql", "mysql")
def test_a_trigger_that_writes_a_view(trigger, define):
    define("CREATE VIEW counters AS SELECT * FROM testapp_counter", "DROP VIEW counters")
    trigger("UPDATE counters SET value = 1")
    with refreshed(value):
        add_tag()


@postgresql
def test_a_rule_that_a_trigger_reaches(trigger, define):
    define(
        f"CREATE RULE also AS ON DELETE TO testapp_review DO ALSO {BUMP}", "DROP RULE also ON testapp_review"
    )
    trigger("DELETE FROM testapp_review")
    with refreshed(value), kept(authors):
        add_tag()


@postgresql
@pytest.mark.parametrize("source", ["testapp_tag", "testapp_tag, testapp_counter"])
def test_a_view_of_the_same_name_in_another_schema(define, source):
    define("CREATE SCHEMA reporting", "DROP SCHEMA reporting CASCADE")
    define(f"CREATE VIEW reporting.testapp_tag AS SELECT testapp_tag.id FROM {source}")
    with refreshed(Tag.objects.count), kept(value):
        add_tag()


@postgresql
def test_a_write_through_a_temporary_view():
    add_tag()  # The catalog is read before the view is there.
    execute("CREATE TEMPORARY VIEW counters AS SELECT * FROM testapp_counter")
    with refreshed(value):
        execute("UPDATE counters SET value = 1")


@sqlite
@pytest.mark.parametrize("is_seen", [True, False])
def test_a_temporary_trigger(other, reconnect, is_seen):
    create = f"CREATE TEMP TRIGGER acts AFTER INSERT ON testapp_tag BEGIN {BUMP}; END"
    reconnect()
    connection.ensure_connection()
    execute(create) if is_seen else connection.connection.execute(create)
    with kept(value):
        other.run(add_tag)  # It reads the catalog that the connections share.
    with refreshed(value), kept(authors):
        add_tag()


@mysql
@pytest.mark.parametrize("limit", [0, 1])
def test_a_select_limit_does_not_cut_the_catalog_short(trigger, other, limit):
    trigger("DELETE FROM testapp_review", "AFTER DELETE", name="first")
    trigger(BUMP)
    other.run(execute, f"SET sql_select_limit = {limit}")
    with refreshed(value), kept(authors):
        other.run(add_tag)


@mysql
@pytest.mark.parametrize(
    ("grant", "kind"),
    [
        pytest.param("SELECT, INSERT ON *", "unknown_trigger", marks=pytest.mark.mariadb),
        ("SELECT, INSERT ON testapp_tag", "unreadable_catalog"),
        ("SELECT, INSERT, TRIGGER ON *", None),
    ],
)
def test_an_account_with_few_privileges(trigger, define, reconnect, grant, kind):
    trigger(BUMP)
    define(f"CREATE USER {ACCOUNT}@localhost, {ACCOUNT}", f"DROP USER {ACCOUNT}@localhost, {ACCOUNT}")
    execute(*(f"GRANT {each} TO {ACCOUNT}@localhost, {ACCOUNT}" for each in ("SELECT ON *", grant)))
    user, password = connection.settings_dict["USER"], connection.settings_dict["PASSWORD"]
    try:
        reconnect(USER=ACCOUNT, PASSWORD="")
        with refreshed(value):
            add_tag()
        assert next(iter(dict(costs())), None) == kind
    finally:
        reconnect(USER=user, PASSWORD=password)


@postgresql
def test_a_refused_catalog_fails_no_write(trigger, define):
    trigger(BUMP)
    define("REVOKE SELECT ON pg_proc FROM PUBLIC", "GRANT SELECT ON pg_proc TO PUBLIC")
    define(f"CREATE ROLE {ACCOUNT}", f"DROP OWNED BY {ACCOUNT}; DROP ROLE {ACCOUNT}")
    execute(f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {ACCOUNT}", f"SET ROLE {ACCOUNT}")
    with refreshed(value), transaction.atomic():
        add_tag()
    assert [kind for kind, _ in costs()] == ["unreadable_catalog"]
    assert "pg_proc" in messages(databases=["default"])["W015"]
