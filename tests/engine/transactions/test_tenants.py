"""What a connection sets separates its entries from other connections'."""

from contextlib import suppress
from contextvars import ContextVar

import pytest
from django.conf import settings
from django.db import DatabaseError, connection, transaction

from django_l2cache import request_scope
from tests.support.checks import messages
from tests.support.databases import execute, log_new_tables
from tests.support.queries import hit, miss, never_cached, refreshed, uncached, warm
from tests.testapp.models import Author, Counter

pytestmark = pytest.mark.usefixtures("library")

postgresql, mysql = map(pytest.mark.vendor, ("postgresql", "mysql"))

ROLE = f"{settings.TEST_RUN}_role"
current_tenant = ContextVar("current_tenant", default="a")


def names():
    return list(Counter.objects.order_by("pk").values_list("name", flat=True))


def test_two_databases_share_no_entry():
    for alias in ("default", "other"):
        Counter.objects.using(alias).create(pk=1, name=alias)
    for alias in ("default", "other"):
        assert warm(Counter.objects.using(alias).filter(pk=1).get).name == alias


def test_a_router_chooses_the_database_on_every_read(settings):
    class Router:
        def db_for_read(self, model, **hints):
            return current_tenant.get()

    Author.objects.using("other").create(pk=1, name="Elsewhere")
    settings.DATABASE_ROUTERS = [Router()]
    for alias, name in [("default", "Ann"), ("other", "Elsewhere"), ("default", "Ann")]:
        token = current_tenant.set(alias)
        assert warm(lambda: Author.objects.get(pk=1).name) == name
        current_tenant.reset(token)


def test_an_alias_that_is_pointed_at_another_database(reconnect):
    assert warm(Author.objects.count) == 3
    reconnect(NAME=settings.DATABASES["other"]["NAME"])
    assert warm(Author.objects.count) == 0


def test_vary_separates_entries_and_writes_reach_them_all(configure):
    configure(VARY=lambda connection: (connection.alias, current_tenant.get()))
    with request_scope(), refreshed(names):
        token = current_tenant.set("b")
        assert miss(names) == hit(names) == []
        Counter.objects.create(name="shared")
        current_tenant.reset(token)


@pytest.mark.parametrize("vary", [lambda connection: object(), lambda connection: 1 / 0])
def test_a_vary_that_gives_no_key_caches_nothing(configure, vary):
    configure(VARY=vary)
    assert miss(names) == miss(names) == []


def test_a_temporary_table_that_hides_a_real_one(other):
    assert warm(names) == []
    execute("CREATE TEMPORARY TABLE testapp_counter (id integer, name varchar(9))")
    assert names() == []
    execute("INSERT INTO testapp_counter VALUES (1, 'private')")
    assert other.run(warm, names) == []
    assert names() == ["private"]
    connection.close()
    assert names() == []


@mysql
def test_use_of_another_database(other):
    elsewhere = Author.objects.using("other")
    assert (warm(Author.objects.count), warm(elsewhere.count)) == (3, 0)
    execute(f"USE {settings.DATABASES['other']['NAME']}")
    assert Author.objects.count() == 0
    Author.objects.create()
    assert (elsewhere.count(), other.run(Author.objects.count)) == (1, 3)


@mysql
def test_a_write_to_a_table_of_another_database():
    with refreshed(Author.objects.using("other")):
        execute(
            f"INSERT INTO {settings.DATABASES['other']['NAME']}.testapp_author (name, age) VALUES ('x', 1)"
        )


@pytest.mark.vendor("sqlite")
def test_a_write_to_an_attached_database():
    execute("ATTACH %s AS attached", params=[settings.DATABASES["other"]["NAME"]])
    with refreshed(Author.objects.using("other")):
        execute("INSERT INTO attached.testapp_author (name, age) VALUES ('x', 1)")


@pytest.fixture
def schemas():
    for name in "ab":
        execute(
            f"CREATE SCHEMA {name}",
            f"CREATE TABLE {name}.testapp_counter (LIKE public.testapp_counter INCLUDING ALL)",
            f"INSERT INTO {name}.testapp_counter VALUES (1, '{name}', 0)",
        )
    log_new_tables()
    yield
    connection.close()
    execute("DROP SCHEMA a, b CASCADE")


@postgresql
@pytest.mark.parametrize(
    "choose",
    [
        lambda name: execute(f"SET search_path TO {name}, public"),
        lambda name: execute(f"set session \"search_path\" = '{name}'"),
        lambda name: execute(f"SET SCHEMA '{name}'"),
        lambda name: execute("SET search_path = %s", params=[name]),
        lambda name: execute("SET search_path = %(name)s", params={"name": name}),
        lambda name: execute("SELECT set_config(%s, %s, %s)", params=["search_path", name, False]),
        lambda name: execute(f"SELECT 1; SET search_path = {name}"),
    ],
)
def test_tenants_by_search_path_are_cached_apart(schemas, other, choose):
    with request_scope():
        for name in "ab":
            choose(name)
            assert warm(names) == [name]
    other.run(choose, "a")
    assert other.run(hit, names) == ["a"]


@postgresql
@pytest.mark.parametrize(
    "choose",
    [
        lambda name: execute(f"DO $$ BEGIN SET search_path = {name}; END $$"),
        lambda name: execute(f"SELECT set_config('search_' || 'path', '{name}', false)"),
        lambda name: execute(f"UPDATE pg_settings SET setting = '{name}' WHERE name = 'search_path'"),
        lambda name: connection.cursor().callproc("set_config", ["search_path", name, False]),
        lambda name: connection.cursor().executemany("SELECT set_config('search_path', %s, false)", [[name]]),
    ],
)
def test_a_search_path_set_in_an_obscure_way(schemas, other, choose):
    choose("a")
    other.run(choose, "b")
    assert [names(), other.run(names), names()] == [["a"], ["b"], ["a"]]


@postgresql
def test_a_search_path_in_the_options(schemas, reconnect):
    for name in "ab":
        reconnect(options=f"-c search_path={name}")
        assert warm(names) == [name]


def fail():
    with suppress(DatabaseError), transaction.atomic():
        execute("SET search_path = b")
        assert names() == ["b"]
        execute("SELECT 1 / 0")


def fail_and_commit():
    with transaction.atomic(), suppress(DatabaseError):
        execute("SET search_path = b", "SELECT 1 / 0")


def fail_in_a_script():
    with suppress(DatabaseError):
        execute("SET search_path = b; SELECT 1 / 0")


@transaction.atomic
def set_locally():
    execute("SET LOCAL search_path = b")
    assert warm(names) == ["b"]


@postgresql
@pytest.mark.parametrize(
    "detour",
    [
        fail,
        transaction.atomic(fail),
        fail_and_commit,
        fail_in_a_script,
        set_locally,
        lambda: execute("SET LOCAL search_path = b"),
        lambda: execute("SELECT set_config('search_path', 'b', true)"),
        lambda: execute("BEGIN; SET search_path = b; ROLLBACK"),
    ],
)
def test_a_setting_that_does_not_last(schemas, other, detour):
    other.run(execute, "SET search_path = b")
    execute("SET search_path = a")
    assert other.run(warm, names) == ["b"]
    detour()
    assert (names(), other.run(names)) == (["a"], ["b"])


@postgresql
@pytest.mark.parametrize(
    "reset", ["RESET search_path", "RESET ALL", "DISCARD ALL", "SET search_path TO DEFAULT", None]
)
def test_a_setting_ends_with_a_reset_or_with_the_connection(schemas, reset):
    execute("SET search_path = a")
    assert warm(names) == ["a"]
    execute(reset) if reset else connection.close()
    assert warm(names) == []


@postgresql
def test_tenants_share_a_public_table(schemas, other):
    execute("SET search_path = a, public")
    other.run(execute, "SET search_path = b, public")
    with refreshed(lambda: Author.objects.get(pk=1)):
        other.run(Author(1, "Renamed").save)


@pytest.fixture
def row_security():
    Counter.objects.bulk_create([Counter(1, "a"), Counter(2, "b")])
    execute(
        f"CREATE ROLE {ROLE}",
        f"GRANT SELECT ON testapp_counter, testapp_author TO {ROLE}",
        "ALTER TABLE testapp_counter ENABLE ROW LEVEL SECURITY",
        "CREATE POLICY own ON testapp_counter USING (name = current_setting('app.tenant', true))",
    )
    yield
    connection.close()
    connection.settings_dict["OPTIONS"].pop("assume_role", None)
    execute(
        "DROP POLICY own ON testapp_counter",
        "ALTER TABLE testapp_counter DISABLE ROW LEVEL SECURITY",
        f"DROP OWNED BY {ROLE}",
        f"DROP ROLE {ROLE}",
    )


@postgresql
@pytest.mark.parametrize("become", ["SET ROLE", "SET SESSION AUTHORIZATION", "SET role ="])
def test_tenants_by_role(row_security, become):
    assert warm(names) == ["a", "b"]
    execute(f"{become} {ROLE}")
    assert warm(names) == []
    execute("RESET ALL")  # It leaves the role.
    assert warm(names) == []


@postgresql
@pytest.mark.store("file", "redis")
@pytest.mark.parametrize(
    ("condition", "trusted", "read"),
    [
        ("name <> current_user AND id > length(current_setting('search_path'))::numeric * 0", [], warm),
        ("now() > '2001-01-01'", [], never_cached),
        ("current_date > '2001-01-01'", [], never_cached),
        ("is_open()", [], never_cached),
        ("regexp_match(name, '.') IS NOT NULL AND DATE '2001-01-01' < TIMESTAMPTZ '2002-01-01'", [], warm),
        ("pg_has_role(current_user, 'USAGE')", [], never_cached),
        ("pg_has_role(current_user, 'USAGE')", ["pg_has_role"], warm),
        ("pg_backend_pid() > 0", [], never_cached),
        ("age(TIMESTAMP '2001-01-01') > '1 day'", [], never_cached),
        ("'now'::text::date > '2001-01-01'", [], never_cached),
        ("is_open()", ["is_open"], warm),
    ],
)
def test_a_policy_may_read_the_clock(row_security, configure, condition, trusted, read):
    configure(DETERMINISTIC_FUNCTIONS=trusted)
    execute("CREATE FUNCTION is_open() RETURNS bool LANGUAGE sql STABLE AS 'SELECT true'")
    try:
        execute(f"ALTER POLICY own ON testapp_counter USING ({condition})", f"SET ROLE {ROLE}")
        assert read(names) == ["a", "b"]
        warm(Author.objects.count)
    finally:
        execute("RESET ROLE", "ALTER POLICY own ON testapp_counter USING (true)", "DROP FUNCTION is_open")


@postgresql
@pytest.mark.store("file", "redis")
def test_a_policy_that_the_transaction_has_changed(row_security):
    warm(names)
    with transaction.atomic():
        execute("ALTER POLICY own ON testapp_counter USING (clock_timestamp() > '2001-01-01')")
        assert never_cached(names) == ["a", "b"]
        warm(Author.objects.count)


@postgresql
def test_a_role_in_the_options(row_security, reconnect):
    assert warm(names) == ["a", "b"]
    reconnect(assume_role=ROLE)
    assert warm(names) == []


@postgresql
@pytest.mark.parametrize("choose", ["SET LOCAL app.tenant = %s", "SELECT set_config('app.tenant', %s, true)"])
def test_tenants_by_a_local_variable(row_security, choose):
    execute(f"SET ROLE {ROLE}")
    for read in (miss, hit):
        for name in "ab":
            with transaction.atomic():
                execute(choose, params=[name])
                assert read(names) == uncached(names) == [name]
        assert warm(names) == []


@postgresql
def test_a_variable_set_from_a_table(row_security):
    execute(f"SET ROLE {ROLE}")
    for name in "ab":
        Author.objects.using("twin").update(name=name)
        execute("SELECT set_config('app.tenant', name, false) FROM testapp_author WHERE id = 1")
        assert names() == [name]


@postgresql
def test_the_database_check_warns_of_row_security(row_security):
    assert "testapp_counter" in messages(databases=["default"])["W004"]


@pytest.fixture
def pool(reconnect):
    if connection.Database.__name__ != "psycopg":
        pytest.skip("needs psycopg 3")
    reconnect(pool={"min_size": 1, "max_size": 1})
    yield
    connection.close()
    connection.close_pool()


@postgresql
def test_a_pooled_connection_keeps_its_settings_when_it_is_handed_out_again(schemas, pool):
    assert warm(names) == []
    execute("SET search_path = a")
    connection.close()
    assert names() == uncached(names) == ["a"]


@postgresql
def test_a_pooled_connection_that_goes_back_inside_a_transaction(pool):
    transaction.set_autocommit(False)
    Counter.objects.create(name="uncommitted")
    assert names() == ["uncommitted"]
    connection.close()
    with refreshed(names):
        Counter.objects.create(name="committed")
    assert hit(names) == ["committed"]
