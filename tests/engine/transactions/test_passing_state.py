"""What keeps a connection from the cache ends with its cause."""

import pytest
from django.conf import settings
from django.db import connection, transaction

from tests.support.databases import execute
from tests.support.queries import miss, never_cached, warm
from tests.testapp.models import Tag

pytestmark = pytest.mark.usefixtures("library")

postgresql, mysql = map(pytest.mark.vendor, ("postgresql", "mysql"))

HIDE = "CREATE TEMPORARY TABLE testapp_tag (id integer)"
tags = Tag.objects.count


@pytest.mark.parametrize(
    ("cause", "end"),
    [
        (HIDE, "DROP TABLE testapp_tag"),
        pytest.param(HIDE, "DISCARD TEMP", marks=postgresql),
        pytest.param(HIDE, "DROP TEMPORARY TABLE IF EXISTS nothing, testapp_tag", marks=mysql),
        pytest.param("DO $$ BEGIN SET app.tenant = 1; END $$", "DISCARD ALL", marks=postgresql),
        pytest.param(f"USE {settings.TEST_RUN}_other", f"USE `{settings.TEST_RUN}`", marks=mysql),
    ],
)
def test_caching_resumes(cause, end):
    execute(cause)
    assert never_cached(tags) == (2 if cause.startswith("DO") else 0)
    execute(end)
    assert warm(tags) == 2


@pytest.mark.vendor("sqlite")
def test_the_last_attached_database_is_detached():
    execute("ATTACH ':memory:' AS first", "ATTACH ':memory:' AS second", "DETACH first")
    assert never_cached(tags) == 2
    execute("DETACH second")
    assert warm(tags) == 2


def test_a_new_connection_starts_clean():
    execute(HIDE)
    assert never_cached(tags) == 0
    connection.close()
    assert warm(tags) == 2


@postgresql
def test_a_table_that_is_dropped_on_commit():
    with transaction.atomic():
        execute(f"{HIDE} ON COMMIT DROP")
        assert never_cached(tags) == 0
    assert warm(tags) == 2


@pytest.mark.vendor("postgresql", "sqlite")
def test_a_drop_that_is_rolled_back_ends_nothing():
    execute(HIDE)
    with transaction.atomic():
        execute("DROP TABLE testapp_tag")
        transaction.set_rollback(True)
    assert never_cached(tags) == 0


@mysql
def test_the_statements_in_a_routines_body_are_only_stored():
    body = "BEGIN IF 1 THEN SET @a = (SELECT 1); END IF; SET @b = RAND(); COMMIT; END"
    execute(f"CREATE PROCEDURE only_stored() {body}", "DROP PROCEDURE only_stored")
    assert warm(tags) == 2
    execute(f"CREATE PROCEDURE only_stored() {body}; SET @c = RAND()", "DROP PROCEDURE only_stored")
    assert never_cached(tags) == 2


@postgresql
def test_a_wrapper_that_set_something_is_suspected_only_while_it_is_there(other):
    def setting(run, sql, *args):
        if "set_config" not in sql:
            execute("SELECT set_config('app.tenant', 'a', true)")
        return run(sql, *args)

    def bystander(run, *args):
        return run(*args)

    def serve():
        with connection.execute_wrapper(bystander):
            with connection.execute_wrapper(setting), transaction.atomic():
                assert miss(tags) == 2
            assert warm(tags) == 2
            with connection.execute_wrapper(setting):
                assert miss(tags) == 2

    other.run(serve)


@pytest.mark.vendor("postgresql", "mysql")
@pytest.mark.parametrize("before", ["SELECT 1", "SET TIME ZONE 'Asia/Tokyo'"], ids=["plain", "set up"])
def test_the_cache_asks_nothing_of_a_dead_connection_before_its_health_check(reconnect, other, before):
    reconnect(CONN_HEALTH_CHECKS=True, CONN_MAX_AGE=None)
    is_mysql = connection.vendor == "mysql"
    execute("SET time_zone = '+09:00'" if is_mysql and before != "SELECT 1" else before)
    [(own,)] = execute("SELECT CONNECTION_ID()" if is_mysql else "SELECT pg_backend_pid()")
    connection.close_if_unusable_or_obsolete()  # As between requests.
    other.run(execute, f"KILL {own}" if is_mysql else f"SELECT pg_terminate_backend({own}, 30000)")
    assert miss(tags) == warm(tags) == 2


@postgresql
def test_a_column_is_not_taken_for_a_setting():
    update = "UPDATE scratch SET locale = 1; UPDATE scratch SET role_id = 1"
    execute("CREATE TEMPORARY TABLE scratch (locale int, role_id int)", f"DO $$ BEGIN {update}; END $$")
    assert warm(tags) == 2
