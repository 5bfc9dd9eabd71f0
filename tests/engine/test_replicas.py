"""REPLICAS and REPLICA_LAG against a real PostgreSQL standby, which lags for as long as a test says."""

import time
from contextlib import closing, suppress
from functools import partial
from unittest import mock

import pytest
from django.core import checks
from django.db import connections, transaction
from django.test import override_settings

import django_l2cache
from tests.support.databases import execute
from tests.support.queries import counted, hit, miss, never_cached, uncached, warm
from tests.support.standby import PrimaryAndStandby, wait_until
from tests.testapp.models import Counter, Tag

REPLICAS = {"standby": "primary"}
LAG = 3


def needs_postgresql(test):
    """The store "database" needs no REPLICA_LAG, and has its own tests of standbys."""
    return pytest.mark.vendor("postgresql")(pytest.mark.store("file", "redis")(test))


READS = {
    "get": lambda alias: Counter.objects.using(alias).get(pk=1).value,
    "list": lambda alias: sum(counter.value for counter in Counter.objects.using(alias)),
    "count": lambda alias: Counter.objects.using(alias).filter(value=1).count(),
}
WRITES = {
    "save": lambda: Counter(pk=1, value=1).save(using="primary"),
    "update": lambda: Counter.objects.using("primary").update(value=1),
    "raw": lambda: execute("UPDATE testapp_counter SET value = 1", using="primary"),
    "atomic": lambda: transaction.atomic("primary")(WRITES["save"])(),
}


def from_standby():
    return READS["get"]("standby")


def warm_after_the_lag(read):
    """A new version store knows of no earlier writes, so it too waits out the lag."""
    wait_until(lambda: counted(read)[1] == 0)
    return warm(read)


class ReadFrom:
    def __init__(self, replica, primary):
        self.replica, self.primary = replica, primary

    def db_for_read(self, model, **hints):
        return self.replica

    def db_for_write(self, model, **hints):
        return self.primary


@pytest.fixture(scope="module")
def running_servers():
    with closing(PrimaryAndStandby()) as servers:
        yield servers


@pytest.fixture
def servers(running_servers, database):
    """The aliases "primary" and "standby", on a new database that the cache has seen no write to."""
    name = running_servers.create_database(
        "CREATE TABLE testapp_counter (id bigserial PRIMARY KEY, name text, value integer)",
        "CREATE TABLE testapp_tag (id bigserial PRIMARY KEY, name text)",
        "INSERT INTO testapp_counter VALUES (1, '', 0)",
    )
    common = {**connections.settings["default"], "NAME": name, "HOST": "127.0.0.1", "USER": "postgres"}
    aliases = {alias: {**common, "PORT": str(port)} for alias, port in running_servers.ports.items()}
    with mock.patch.dict(connections.settings, aliases):
        yield running_servers
        for alias in aliases:
            connections[alias].close()
            del connections[alias]


@pytest.fixture
def declared(servers, configure):
    configure(REPLICAS=REPLICAS, REPLICA_LAG=LAG)


@needs_postgresql
@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_a_lagging_answer_is_not_kept(servers, declared, write):
    for read in READS.values():
        assert warm_after_the_lag(partial(read, "standby")) == 0
    with servers.replay_paused():
        write()
        assert [never_cached(partial(read, "standby")) for read in READS.values()] == [0, 0, 0]
        assert [warm(partial(read, "primary")) for read in READS.values()] == [1, 1, 1]
    assert [read("standby") for read in READS.values()] == [1, 1, 1]


@needs_postgresql
def test_an_undeclared_standby_does_keep_a_lagging_answer(servers):
    """The fault that REPLICAS prevents, and so the proof that the standby of these tests lags."""
    with servers.replay_paused():
        WRITES["save"]()
        assert from_standby() == 0
    assert (hit(from_standby), uncached(from_standby)) == (0, 1)


@needs_postgresql
def test_the_lag_runs_from_the_commit_and_then_hits_return(servers, declared):
    with servers.replay_paused():
        with transaction.atomic("primary"):
            WRITES["update"]()
            time.sleep(LAG)
            assert warm(from_standby) == 0
        assert never_cached(from_standby) == 0
    assert warm_after_the_lag(from_standby) == 1


@needs_postgresql
def test_other_tables_are_cached_during_the_lag(servers, declared):
    warm_after_the_lag(from_standby)
    with servers.replay_paused():
        WRITES["update"]()
        assert warm(Tag.objects.using("standby").count) == 0
        assert never_cached(from_standby) == 0
    assert django_l2cache.stats()["library"].bypasses["replica_lag"]


@needs_postgresql
def test_a_row_that_has_not_arrived_is_not_remembered_as_missing(servers, declared):
    def exists():
        with suppress(Counter.DoesNotExist):
            return bool(Counter.objects.using("standby").get(pk=2))
        return False

    assert warm_after_the_lag(exists) is False
    with servers.replay_paused():
        Counter.objects.using("primary").create(pk=2)
        assert never_cached(exists) is False
    assert exists() is True


@needs_postgresql
@pytest.mark.parametrize("scope", [django_l2cache.request_scope, partial(transaction.atomic, "standby")])
def test_a_lagging_answer_reaches_neither_level(servers, declared, scope):
    warm_after_the_lag(from_standby)
    with scope():
        with servers.replay_paused():
            WRITES["save"]()
            assert miss(from_standby) == 0
        assert miss(from_standby) == 1
    assert from_standby() == 1


@needs_postgresql
def test_a_cached_function_does_not_keep_a_lagging_answer(servers, declared):
    function = django_l2cache.cached("library")(from_standby)
    assert warm_after_the_lag(function) == 0
    with servers.replay_paused():
        WRITES["save"]()
        assert never_cached(function) == 0
    assert function() == 1


@needs_postgresql
def test_reads_and_writes_that_a_router_directs(servers, declared):
    def read():
        return Counter.objects.get(pk=1)

    with override_settings(DATABASE_ROUTERS=[ReadFrom("standby", "primary")]):
        counter = warm_after_the_lag(read)
        assert counter._state.db == "standby"
        with servers.replay_paused():
            counter.value = 1
            counter.save()
            assert never_cached(read).value == 0
        assert read().value == 1


@pytest.fixture
def replica_warnings(database):
    """Run the checks under a router. The alias "copy" is the default database, on another host."""

    def run(read_from, write_to):
        with override_settings(DATABASE_ROUTERS=[ReadFrom(read_from, write_to)]):
            return [each for each in checks.run_checks(tags=["caches"]) if each.id == "django_l2cache.W002"]

    copy = {**connections.settings["default"], "HOST": "127.0.0.2"}
    with mock.patch.dict(connections.settings, copy=copy):
        yield run
        connections["copy"].close()
        del connections["copy"]


def test_a_check_warns_of_an_undeclared_replica(replica_warnings):
    (warning,) = replica_warnings(read_from="copy", write_to="default")
    assert "'copy'" in warning.msg
    assert "REPLICAS" in warning.hint


def test_a_declared_replica_gets_no_warning(replica_warnings, configure):
    configure(REPLICAS={"copy": "default"})
    assert replica_warnings(read_from="copy", write_to="default") == []


def test_a_second_database_that_takes_its_own_writes_gets_no_warning(replica_warnings):
    assert replica_warnings(read_from="other", write_to="other") == []
