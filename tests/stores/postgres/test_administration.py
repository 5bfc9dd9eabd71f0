"""The store makes nothing else fail or wait, tells no secrets, and keeps its costs down."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import connections, transaction

import django_l2cache
from django_l2cache.stores.base import StoreError
from django_l2cache.stores.postgres import installing, log_reader, reading, steps
from django_l2cache.stores.postgres.position import Position
from tests.stores.postgres.helpers import counter, install_as, repeated, round_trips, set_counter, warnings
from tests.support.database_store import uninstall
from tests.support.databases import install_steps, install_triggers
from tests.support.queries import hit, kept, miss, never_cached, refreshed, warm
from tests.support.standby import wait_until
from tests.testapp.models import Tag

pytestmark = pytest.mark.usefixtures("servers")
value = counter("primary")
LOG = "django_l2cache_log"


@pytest.fixture
def psql(servers, new_outsider):
    return new_outsider("primary")


def logged_keys(psql, role):
    """Return what the function that readers call tells a role of the writes to testapp_counter."""
    call = reading.call("public", "", "", Position(3, ()), "NULL")
    [(answer,)] = psql(f"SET ROLE {role}", f"SELECT {call}")
    psql("RESET ROLE")
    return [keys for relation, *_, keys in json.loads(answer)[1] if relation == "testapp_counter"]


@pytest.mark.parametrize(
    "limit",
    [
        "REVOKE SELECT ON testapp_counter FROM site; GRANT SELECT (value) ON testapp_counter TO site",
        "ALTER TABLE testapp_counter ENABLE ROW LEVEL SECURITY",
        "CREATE SCHEMA closed; ALTER TABLE testapp_counter SET SCHEMA closed",
        "DROP TABLE testapp_counter",
    ],
)
def test_keys_are_told_only_to_a_role_that_may_read_the_whole_table(dba, limit):
    dba(set_counter(1, key=2))
    assert (logged_keys(dba, "site"), logged_keys(dba, "stranger")) == ([[[2], [2]]], [None])
    dba(limit)
    assert logged_keys(dba, "site") == [None]
    with pytest.raises(connections["primary"].Database.Error, match="permission denied"):
        dba("SET ROLE site", f"SELECT keys FROM {LOG}")


def test_install_takes_back_and_gives_back_what_a_restore_without_grants_has_changed(dba):
    dba(f"GRANT SELECT ON {LOG} TO PUBLIC; GRANT ALL ON FUNCTION l2cache_table TO PUBLIC")
    dba("REVOKE ALL ON FUNCTION l2cache_invalidate FROM PUBLIC")
    install_as("keeper")
    assert dba(
        f"SELECT has_table_privilege('site', '{LOG}', 'SELECT'), "
        "has_function_privilege('site', 'l2cache_table()', 'EXECUTE'), "
        "has_function_privilege('site', 'l2cache_invalidate(int[])', 'EXECUTE')"
    ) == [(False, False, True)]


def test_a_read_neither_keeps_a_lock_on_the_log_nor_queues_for_one(psql):
    warm(value)
    psql(set_counter(1))
    with transaction.atomic("primary"):
        assert miss(value) == 1
        psql("SET idle_in_transaction_session_timeout = '20s'", set_counter(2), "BEGIN", f"LOCK {LOG} NOWAIT")
        assert never_cached(value) == 2
        psql("COMMIT")


@pytest.mark.parametrize("is_printed", [False, True])
def test_install_lets_writers_through_while_it_waits_for_a_lock(psql, new_outsider, other, is_printed):
    uninstall("primary")
    slow, todo = new_outsider("primary"), install_steps("primary")
    slow("BEGIN", set_counter(1, key=2))
    with ThreadPoolExecutor(1) as thread:
        if is_printed:
            done = thread.submit(new_outsider("primary"), steps.as_sql(todo))
        else:
            done = thread.submit(other.run, steps.run_steps, "primary", todo)
        wait_until(lambda: psql("SELECT 1 FROM pg_stat_activity WHERE wait_event IN ('relation', 'PgSleep')"))
        psql(set_counter(1))
        assert not done.done()
        slow("COMMIT")
        assert not done.result()
    assert install_steps("primary") == []


@pytest.mark.parametrize("mode", ["origin", "replica"], ids=["restore", "subscription"])
def test_rows_of_another_databases_log_collide_with_none_of_this_ones(psql, mode):
    with refreshed(value), kept(counter("primary", 2)):
        psql(
            f"BEGIN; SET LOCAL session_replication_role = {mode}",
            "UPDATE testapp_counter SET value = 1 WHERE id = 1" if mode == "origin" else "SELECT",
            f"INSERT INTO {LOG} SELECT 'testapp_counter', n % 4096, n FROM "
            "generate_series(pg_current_xact_id()::text::int8, pg_current_xact_id()::text::int8 + 5000) AS n",
            "COMMIT",
            set_counter(2),
            f"UPDATE {LOG} SET xid = 3",
        )


def test_a_subscription_brings_no_figures(psql):
    insert = "INSERT INTO django_l2cache_figures VALUES (md5('')::uuid, '', '', 1) RETURNING 1"
    assert (psql(insert), psql("SET session_replication_role = replica", insert)) == ([(1,)], [])


@pytest.mark.parametrize(("tables", "is_published"), [("ALL TABLES", True), ("TABLE testapp_tag", False)])
def test_a_check_tells_of_a_published_log(psql, tables, is_published):
    psql(f"CREATE PUBLICATION upgrade FOR {tables}")
    assert ("W013" in warnings()) is is_published


def test_triggers_that_a_restore_has_enabled_again_do_not_fire_for_each_row(psql):
    psql("ALTER TABLE testapp_counter ENABLE TRIGGER ALL", "SET track_functions = pl")
    calls = "SELECT sum(calls) FROM pg_stat_xact_user_functions WHERE funcname = 'l2cache_write'"
    assert psql("BEGIN", "UPDATE testapp_counter SET value = 1", calls) == [(1,)]


def test_log_schema_moves_the_log_and_processes_without_it_are_still_heard(dba, configure):
    configure(LOG_SCHEMA='The "cache"')
    assert never_cached(value) == 0
    install_as("postgres")
    assert (install_steps("primary"), warnings()) == ([], {})
    with refreshed(value), kept(counter("primary", 2)):
        dba(set_counter(1))
    assert dba(f'SELECT relation FROM "The ""cache""".{LOG} WHERE relation <> \'\'') == [("testapp_counter",)]
    for invalidate in (django_l2cache.clear, lambda: dba("SELECT public.l2cache_invalidate()")):
        warm(value)
        invalidate()
        assert miss(value) == 1
    configure()
    assert never_cached(value) == 1


def test_uninstall_with_log_schema_leaves_neither_log(psql, configure):
    configure(LOG_SCHEMA="cache")
    install_triggers("primary")
    uninstall("primary")
    names = "SELECT proname FROM pg_proc UNION SELECT relname FROM pg_class"
    assert [name for (name,) in psql(names) if "l2cache" in name] == []


def test_log_schema_opens_no_schema_that_holds_other_things(psql, configure):
    psql("CREATE SCHEMA private; CREATE TABLE private.secrets ()")
    configure(LOG_SCHEMA="private")
    install_triggers("primary")
    assert psql("SELECT has_schema_privilege('public', 'private', 'USAGE')") == [(False,)]


def test_a_log_schema_that_postgresql_would_cut_short(configure):
    configure(LOG_SCHEMA="x" * 64)
    with pytest.raises(StoreError, match="LOG_SCHEMA must be a name of at most 63 bytes"):
        install_steps("primary")


@pytest.mark.parametrize("limit", ["MANY_SCHEMAS", "MANY_TABLES"])
def test_with_many_tenants_their_tables_log_no_keys(psql, monkeypatch, limit):
    monkeypatch.setattr(installing, limit, 2)
    psql("CREATE SCHEMA tenant; CREATE TABLE tenant.testapp_counter (LIKE testapp_counter)")
    install_triggers("primary")
    with refreshed(value, Tag.objects.using("primary").filter(pk=7)):
        psql(set_counter(1), "INSERT INTO testapp_tag VALUES (7, '')")
    assert psql(f"SELECT keys FROM {LOG} WHERE relation <> '' ORDER BY relation") == [(None,), ([[7]],)]
    triggers = "SELECT tgname::text FROM pg_trigger WHERE tgrelid = 'testapp_counter'::regclass ORDER BY 1"
    assert (psql(triggers), warnings()) == ([("l2cache_any",), ("l2cache_replicated",)], {})
    monkeypatch.undo()
    install_triggers("primary")
    with refreshed(value), kept(counter("primary", 2)):
        psql(set_counter(2))


def test_a_long_transaction_keeps_its_keys_in_short_rows(psql):
    psql("INSERT INTO testapp_counter SELECT n, '', 0 FROM generate_series(4, 150) AS n")
    with refreshed(*(counter("primary", key) for key in (2, 75, 150))), kept(value):
        psql("BEGIN", *(set_counter(1, key=key) for key in range(2, 151)))
        own = (
            f"SELECT cardinality(keys) FROM {LOG} WHERE xid = pg_current_xact_id()::text::int8 ORDER BY cell"
        )
        assert psql(own) == [(50,)] * 5 + [(48,)]
        psql("COMMIT")


SAVEPOINTS = "SAVEPOINT s; INSERT INTO testapp_tag (name) VALUES (''); RELEASE s;"


def test_a_standby_is_asked_about_savepoints_as_one_range(psql, servers, new_outsider):
    first, inner, last = (new_outsider("primary") for _ in range(3))
    first("BEGIN", SAVEPOINTS * 300)
    inner("BEGIN", set_counter(1))
    last("BEGIN", set_counter(1, key=2), SAVEPOINTS * 300)
    for writer, key in ((psql, 3), (inner, 1), (last, 2)):
        with refreshed(counter("standby", key)):
            writer(set_counter(2, key=key), *(["COMMIT"] if writer is not psql else []))
            servers.catch_up()
        with round_trips() as sent:
            assert hit(counter("standby", key)) == 2
        assert sent[-1].count("[") <= 2
    with refreshed(Tag.objects.using("standby").count), kept(counter("standby")):
        first("COMMIT")
        servers.catch_up()


def test_a_standby_steps_aside_while_the_ranges_are_too_many(psql, servers, new_outsider, monkeypatch):
    monkeypatch.setattr(log_reader, "MAX_RANGES", 3)
    monkeypatch.setattr(log_reader, "RETRY_AFTER", 0)
    warm(counter("standby"))
    long = new_outsider("primary")
    long("BEGIN")
    for _ in range(4):
        long(SAVEPOINTS)
        psql(repeated(1, set_counter("value + 1")))
    servers.catch_up()
    assert never_cached(counter("standby")) == 4
    long("COMMIT")
    servers.catch_up()
    assert warm(counter("standby")) == 4
