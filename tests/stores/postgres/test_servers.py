"""Standbys, restarts, failovers, restores and PgBouncer."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from django.db import Error, connections, transaction

import django_l2cache
from django_l2cache import cached
from django_l2cache.db import side_connection
from django_l2cache.runtime import current
from django_l2cache.stores.base import StoreError
from django_l2cache.stores.postgres import borrowing
from tests.stores.postgres.helpers import counter, repeated, set_counter
from tests.support.databases import execute
from tests.support.queries import hit, kept, miss, refreshed, warm
from tests.support.requirements import require
from tests.support.standby import free_port, wait_until
from tests.testapp.models import Counter


def on_primary(servers, sql):
    return servers.ask("primary", sql, connections["primary"].settings_dict["NAME"])


def reconnect(alias):
    def succeeds():
        connections[alias].close()
        with suppress(Error):
            return execute("SELECT 1", using=alias)

    wait_until(succeeds)


@pytest.mark.parametrize("replicas", [{}, {"standby": "primary"}], ids=["undeclared", "declared"])
def test_a_standby_is_cached_exactly_as_fresh_as_it_is(servers, configure, replicas):
    configure(REPLICAS=replicas)
    function = cached("library")(counter("standby"))
    with servers.replay_paused():
        on_primary(servers, set_counter(1))
        assert (warm(counter("primary")), warm(counter("standby")), warm(function)) == (1, 0, 0)
    assert (miss(counter("standby")), function(), hit(counter("primary"))) == (1, 1, 1)
    django_l2cache.invalidate("testapp.Counter", using="primary")
    servers.catch_up()
    assert miss(counter("standby")) == 1


def test_a_standbys_snapshot_does_not_list_running_transactions(servers, new_outsider):
    long = new_outsider("primary")
    long("BEGIN", set_counter(1, key=1))
    with refreshed(counter("standby", 2)), kept(counter("standby", 1)):
        on_primary(servers, set_counter(1, key=2))
        servers.catch_up()
    with transaction.atomic("standby"):
        execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", using="standby")
        assert hit(counter("standby", 1)) == 0
        long("COMMIT")
        servers.catch_up()
        assert (counter("standby", 1)(), miss(counter("standby", 3))) == (0, 0)
    assert (miss(counter("standby", 1)), hit(counter("standby", 2))) == (1, 1)


def test_a_failover_that_loses_commits_and_repeats_their_ids(servers):
    servers.stop("standby")
    on_primary(servers, repeated(5, set_counter("n")))
    assert warm(counter("primary")) == 5
    servers.fail_over()
    on_primary(servers, repeated(20, "PERFORM pg_current_xact_id()"))
    reconnect("primary")
    assert miss(counter("primary")) == 0
    with refreshed(counter("primary")):
        on_primary(servers, set_counter(1))


def test_a_standby_that_is_promoted_under_an_open_connection(servers, new_outsider):
    long = new_outsider("primary")
    long("BEGIN", set_counter(1, key=2))
    on_primary(servers, set_counter(1))
    servers.catch_up()
    assert (warm(counter("standby")), warm(counter("standby", 2))) == (1, 0)
    try:
        servers.ask("standby", "SELECT pg_promote()")
        assert miss(counter("standby")) == 1
        with refreshed(counter("standby", 2)), kept(counter("standby")):
            new_outsider("standby")(set_counter(2, key=2))
    finally:
        servers.stop("standby")
        servers.add_standby()


@pytest.mark.parametrize("what", ["server", "backend"])
def test_a_crash_that_loses_rows_without_a_word(servers, what):
    """A crash empties an unlogged table, as surely as it may lose commits that were not waited for."""
    on_primary(servers, "ALTER TABLE testapp_counter SET UNLOGGED")
    read = Counter.objects.using("primary").count
    assert warm(read) == 3
    if what == "server":
        servers.stop("primary")
        servers.start("primary")
    else:  # The postmaster lives on, and starts everything else again.
        [(process,)] = execute("SELECT pg_backend_pid()", using="primary")
        os.kill(process, signal.SIGKILL)
        wait_until(lambda: not Path(f"/proc/{process}").exists())
    reconnect("primary")
    on_primary(servers, repeated(5, "PERFORM pg_current_xact_id()"))
    assert miss(read) == hit(read) == 0


def test_a_restored_dump(servers):
    restore = servers.dump_and_restore(connections["primary"].settings_dict["NAME"])
    on_primary(servers, set_counter(1))
    with refreshed(counter("primary")):
        restore()
    with refreshed(counter("primary")), kept(counter("primary", 2)):
        on_primary(servers, set_counter(2))


def test_an_invalidation_that_a_database_missed_is_made_up_for(servers, configure):
    configure(REPLICAS={"standby": "primary"})
    connections["primary"].close()
    servers.stop("primary")
    try:
        django_l2cache.clear()
        with pytest.raises(StoreError):
            current().version_store.read(())
    finally:
        servers.start("primary")
    logged = "SELECT count(*) FROM django_l2cache_log WHERE relation = '' AND keys IS NULL"
    before = on_primary(servers, logged)
    assert warm(counter("primary")) == 0
    assert on_primary(servers, logged) == before + 1


@pytest.fixture
def pgbouncer(servers):
    """Put the alias "primary" behind a pool of two server connections, which take turns."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    require(program, "needs pgbouncer")
    port, connection = free_port(), connections["primary"]
    with tempfile.TemporaryDirectory() as directory:
        os.chmod(directory, 0o755)
        Path(directory, "pool.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={servers.ports['primary']} user=postgres\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = transaction\nserver_round_robin = 1\ndefault_pool_size = 2\n"
        )
        user = ["-u", "postgres"] if os.geteuid() == 0 else []
        with subprocess.Popen([program, "-q", *user, "pool.ini"], cwd=directory) as pool:
            try:
                connection.close()
                connection.settings_dict["PORT"] = str(port)
                reconnect("primary")
                yield
            finally:
                connection.close()
                pool.kill()


def test_pgbouncer_in_transaction_mode(servers, pgbouncer, new_outsider):
    psql = new_outsider("primary")
    psql("BEGIN")
    execute("SELECT 1", using="primary")  # It opens the second server connection.
    psql("COMMIT")
    assert len({execute("SELECT pg_backend_pid()", using="primary")[0] for _ in range(4)}) == 2
    for value in (1, 2):
        with refreshed(counter("primary")), kept(counter("primary", 2)):
            psql(set_counter(value))
    with transaction.atomic("primary"):
        execute(set_counter(3), using="primary")
        assert miss(counter("primary")) == 3
    assert warm(counter("primary")) == 3


def test_a_second_connection_gives_up_on_a_pooler_that_has_none_left(pgbouncer, new_outsider, monkeypatch):
    monkeypatch.setattr(side_connection, "PATIENCE", 1)
    monkeypatch.setattr(side_connection, "_attempts", set())
    psql = new_outsider("primary")
    psql("BEGIN")
    with transaction.atomic("primary"):
        execute("SELECT 1", using="primary")
        for message in ("cannot be used", "gives no second connection"):
            with pytest.raises(StoreError, match=message), borrowing.borrowed("primary", is_apart=True):
                pass
        assert miss(counter("primary")) == 0
    side_connection._attempts.clear()
    with borrowing.borrowed("primary", is_apart=True) as second:
        assert second.is_usable()
