"""Administration may stop the caching. It gives no stale row and fails no write, and install mends it."""

import pytest
from django.db import connections

from django_l2cache.runtime import reset
from django_l2cache.stores.postgres import log
from tests.stores.postgres.helpers import counter, install_as, log_in_as, set_counter, warnings
from tests.support.databases import execute, install_steps
from tests.support.queries import hit, kept, miss, never_cached, refreshed, warm
from tests.testapp.models import Counter

value = counter("primary")
LOG = "django_l2cache_log"
EACH_FUNCTION = """DO $$DECLARE f regprocedure; BEGIN
    FOR f IN SELECT oid FROM pg_proc WHERE proname ~ '{}' LOOP EXECUTE format('{}', f); END LOOP; END$$"""
DAMAGE = {
    "forced row security": f"ALTER TABLE {LOG} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
    **{f"no {right}": f"REVOKE {right} ON {LOG} FROM keeper" for right in ("SELECT", "INSERT", "UPDATE")},
    "no schema": "REVOKE ALL ON SCHEMA public FROM PUBLIC, keeper; GRANT USAGE ON SCHEMA public TO site",
    "no log": f"DROP TABLE {LOG}",
    "no writer": "DROP FUNCTION l2cache_write",
    "no right to the writer": "REVOKE ALL ON FUNCTION l2cache_write FROM keeper",
    "an idle writer": log.writer("public")._replace(body="BEGIN RETURN true; END").definition("public"),
    "another owner": EACH_FUNCTION.format("^l2cache_keys", "ALTER FUNCTION %s OWNER TO stranger"),
    "the caller's rights": EACH_FUNCTION.format("^l2cache_keys", "ALTER FUNCTION %s SECURITY INVOKER"),
    "no right to read": "REVOKE ALL ON FUNCTION l2cache_answer FROM PUBLIC",
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_noticed_at_the_next_read_reported_and_mended(dba, damage):
    assert (warm(value), warnings()) == (0, {})
    dba(DAMAGE[damage])
    assert Counter.objects.using("primary").filter(pk=1).update(value=1) == 1
    assert never_cached(value) == 1
    assert "W010" in warnings()
    install_as("postgres")
    assert (install_steps("primary"), warnings()) == ([], {})
    with refreshed(value), kept(counter("primary", 2)):
        dba(set_counter(2))


def test_row_security_on_every_table_hides_no_write(dba):
    dba(f"ALTER TABLE {LOG} ENABLE ROW LEVEL SECURITY")
    dba(
        "ALTER TABLE testapp_counter ENABLE ROW LEVEL SECURITY",
        "CREATE POLICY p ON testapp_counter USING (true)",
    )
    with refreshed(value):
        dba(set_counter(1))


def test_what_a_deploy_role_installs_outlives_its_membership(dba):
    dba(EACH_FUNCTION.format("^l2cache_keys", "DROP FUNCTION %s CASCADE"))
    install_as("deploy")
    dba("REVOKE keeper FROM deploy")
    with refreshed(value):
        dba(set_counter(1))


@pytest.mark.parametrize(
    ("away", "back"),
    [
        (f"REVOKE INSERT ON {LOG} FROM keeper", f"GRANT INSERT ON {LOG} TO keeper"),
        ("REVOKE stranger FROM keeper", "GRANT stranger TO keeper"),
        ("ALTER FUNCTION l2cache_write RENAME TO gone", "ALTER FUNCTION gone RENAME TO l2cache_write"),
    ],
    ids=["grant", "membership", "function"],
)
@pytest.mark.parametrize("writer", ["done", "running", "running before the process"])
def test_a_write_that_the_log_missed_for_a_moment(dba, new_outsider, away, back, writer):
    dba("REVOKE ALL ON SCHEMA public FROM PUBLIC; GRANT USAGE ON SCHEMA public TO site, stranger")
    dba("GRANT stranger TO keeper")
    assert warm(value) == 0
    psql = new_outsider("primary")
    dba(away)
    psql("BEGIN", set_counter(1))
    dba(back)
    if writer == "running before the process":
        reset()
    if writer != "done":
        assert warm(value) == 0
    psql("COMMIT")
    assert dba(f"SELECT count(*) FROM {LOG} WHERE relation = 'testapp_counter'") == [(0,)]
    assert miss(value) == hit(value) == 1


@pytest.mark.parametrize("alias", ["primary", "standby"])
def test_a_writer_in_flight_while_the_log_is_installed_again(dba, servers, new_outsider, alias):
    dba(f"DROP TABLE {LOG}")
    psql = new_outsider("primary")
    psql("BEGIN", set_counter(1))
    install_as("keeper")
    servers.catch_up()
    with refreshed(counter(alias)):
        psql("COMMIT")
        servers.catch_up()
    with refreshed(counter(alias)), kept(counter(alias, 2)):
        psql(set_counter(2))
        servers.catch_up()


def test_a_transaction_in_another_database_is_not_taken_for_such_a_writer(dba, new_outsider):
    elsewhere = new_outsider("primary", dbname="postgres", user="postgres")
    elsewhere("BEGIN; SELECT pg_current_xact_id()")
    dba("GRANT USAGE ON SCHEMA public TO site")
    with kept(value):
        elsewhere("COMMIT")


def test_the_check_finds_a_log_that_swallows_rows_and_leaves_no_trace(dba):
    rows = dba(f"SELECT * FROM {LOG}")
    assert (warnings(), dba(f"SELECT * FROM {LOG}")) == ({}, rows)
    dba(
        "CREATE FUNCTION swallow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'",
        f"CREATE TRIGGER swallow BEFORE INSERT ON {LOG} FOR EACH ROW WHEN (NEW.relation = 'testapp_counter') "
        "EXECUTE FUNCTION swallow(); DROP TABLE testapp_tag",
    )
    assert "does not reach it from testapp_counter" in warnings()["W010"]


@pytest.fixture
def _blue_and_green(dba):
    for schema, number in (("blue", 1), ("green", 2)):
        dba(
            f"CREATE SCHEMA {schema}; GRANT USAGE ON SCHEMA {schema} TO site",
            f"CREATE TABLE {schema}.testapp_counter AS SELECT 1 AS id, '' AS name, {number} AS value",
            f"GRANT SELECT ON {schema}.testapp_counter TO site",
        )
    install_as("postgres")


@pytest.mark.usefixtures("_blue_and_green")
@pytest.mark.parametrize(
    "change",
    [
        "ALTER SCHEMA blue RENAME TO former; ALTER SCHEMA green RENAME TO blue",
        "REVOKE ALL ON SCHEMA blue FROM site",
    ],
)
def test_a_change_of_schemas_that_gives_a_name_to_another_table(dba, change):
    execute("SET search_path = blue, green", using="primary")
    assert warm(value) == 1
    dba(change)
    assert miss(value) == hit(value) == 2


@pytest.mark.usefixtures("_blue_and_green")
@pytest.mark.parametrize("whose", ["ROLE site", "DATABASE {NAME}", "ROLE site IN DATABASE {NAME}"])
def test_connections_from_before_and_after_a_change_of_defaults(dba, other, whose):
    whose = whose.format(**connections["primary"].settings_dict)
    dba(f"ALTER {whose} SET search_path = blue")
    assert warm(value) == 1
    dba(f"ALTER {whose} SET search_path = green")
    assert other.run(warm, value) == 2
    assert (never_cached(value), other.run(hit, value)) == (1, 2)
    log_in_as("site")
    dba(f"ALTER {whose} SET statement_timeout = '1h'")
    assert (hit(value), other.run(hit, value)) == (2, 2)


def test_a_default_that_a_policy_reads(dba):
    dba(
        "ALTER TABLE testapp_counter ENABLE ROW LEVEL SECURITY; ALTER ROLE site SET app.floor = 1",
        "CREATE POLICY p ON testapp_counter USING (id > current_setting('app.floor')::int)",
    )
    assert warm(Counter.objects.using("primary").count) == 2
    dba("ALTER ROLE site SET app.floor = 2")
    log_in_as("site")
    assert warm(Counter.objects.using("primary").count) == 1


@pytest.fixture
def _archive(dba):
    dba(
        "CREATE SCHEMA archive; CREATE TABLE archive.testapp_counter AS TABLE testapp_counter",
        "GRANT USAGE ON SCHEMA archive TO PUBLIC; GRANT SELECT ON archive.testapp_counter TO PUBLIC",
    )
    install_as("keeper")


@pytest.mark.usefixtures("_archive")
def test_a_namesake_without_triggers_counts_only_while_it_is_on_the_path(dba):
    with refreshed(value):
        dba(set_counter(1))
    assert warnings() == {}
    execute("SET search_path = archive, public", using="primary")
    assert never_cached(value) == 0
    assert "archive.testapp_counter" in warnings()["W010"]


@pytest.mark.usefixtures("_archive")
def test_a_namesake_without_triggers_that_a_query_names():
    warm(value)
    archived = Counter.objects.using("primary").extra(
        where=["id IN (SELECT id FROM archive.testapp_counter)"]
    )
    assert never_cached(archived.count) == 3


@pytest.mark.parametrize(
    ("give", "take"),
    [
        ("GRANT stranger TO site", "REVOKE stranger FROM site"),
        ("ALTER ROLE site BYPASSRLS", "ALTER ROLE site NOBYPASSRLS"),
    ],
    ids=["membership", "exemption"],
)
def test_a_role_that_loses_what_let_it_see_rows(dba, give, take):
    count = Counter.objects.using("primary").count
    dba(
        "ALTER TABLE testapp_counter ENABLE ROW LEVEL SECURITY",
        "CREATE POLICY p ON testapp_counter TO stranger USING (true)",
        give,
    )
    try:
        assert warm(count) == 3
    finally:
        dba(take)
    assert miss(count) == hit(count) == 0


def test_columns_that_change_places_outside_django(dba):
    dba("ALTER TABLE testapp_counter ADD COLUMN newer integer DEFAULT 7")
    assert warm(value) == 0
    dba(
        "ALTER TABLE testapp_counter RENAME value TO older; ALTER TABLE testapp_counter RENAME newer TO value"
    )
    assert miss(value) == hit(value) == 7


@pytest.mark.parametrize("right", [f"INSERT ON {LOG}", "EXECUTE ON FUNCTION l2cache_write"])
def test_a_writer_that_began_in_the_middle_of_a_repair_and_before_the_process(dba, new_outsider, right):
    repairer, psql = new_outsider("primary", user="postgres"), new_outsider("primary")
    dba(f"REVOKE {right} FROM keeper")
    repairer("BEGIN", f"GRANT {right} TO keeper")
    psql("BEGIN", set_counter(1))
    repairer("COMMIT")
    reset()
    assert warm(value) == 0
    psql("COMMIT")
    assert miss(value) == hit(value) == 1


def test_a_connection_that_is_first_used_after_a_change_of_its_defaults(dba, other):
    count = Counter.objects.using("primary").count
    dba(
        "ALTER TABLE testapp_counter ENABLE ROW LEVEL SECURITY; ALTER ROLE site SET app.floor = 1",
        "CREATE POLICY p ON testapp_counter USING (id > current_setting('app.floor')::int)",
    )
    log_in_as("site")
    connections["primary"].ensure_connection()
    dba("ALTER ROLE site SET app.floor = 2")
    assert warm(count) == 2
    assert other.run(warm, count) == 1
