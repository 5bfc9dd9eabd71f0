"""What a lease asks of the database, and what happens when it cannot."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from unittest import mock

import pytest
from django.conf import settings
from django.core.management import call_command
from django.db import OperationalError, connection, transaction
from django.test.utils import CaptureQueriesContext

from django_l2cache import stats
from django_l2cache.db import side_connection
from django_l2cache.stores.leases import access
from django_l2cache.stores.leases.table import TABLE
from tests.stores.leases.hosts import (
    let_a_second_pass,
    let_all_rows_lapse,
    own_lease,
    rename,
    title,
    waits_of,
)
from tests.support.checks import messages
from tests.support.databases import execute, execute_unseen
from tests.support.queries import hit, never_cached, warm
from tests.support.redis_servers import eventually, free_ports
from tests.support.requirements import require
from tests.testapp.models import Book

pytestmark = [pytest.mark.store("file", "redis"), pytest.mark.usefixtures("lease_table")]
on_servers = pytest.mark.vendor("postgresql", "mysql")


@pytest.fixture(autouse=True)
def time_stands_still(monkeypatch):
    for name in ("reading.LOOK_EVERY", "reading.TRUST", "writing.LOOK_EVERY", "writing.COVERS"):
        monkeypatch.setattr(f"django_l2cache.stores.leases.{name}", 3600)
    monkeypatch.setattr("django_l2cache.stores.leases.reading.RENEW_AFTER", 7_000)


@contextmanager
def spied(owner, name):
    with mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name)) as spy:
        yield spy


def test_a_second_of_work_costs_one_statement_for_each_lease_that_django_does_not_log():
    rename("Alpha")
    warm(title)
    let_a_second_pass()
    with spied(access, "fetch_all") as run, CaptureQueriesContext(connection) as logged:
        assert [hit(title) for _ in range(20)] == ["Alpha"] * 20
        assert (run.call_count, len(logged)) == (1, 0)
        rename()
        rename()
    assert (run.call_count, len(logged)) == (2, 2)


@on_servers
def test_a_short_transaction_needs_no_second_connection():
    rename("Alpha")
    warm(title)
    let_a_second_pass()
    with spied(side_connection, "_open") as connect, transaction.atomic():
        assert hit(title) == "Alpha"
        rename()
    assert connect.call_count == 0


@on_servers
def test_a_look_leaves_a_closed_connection_closed():
    warm(title)
    connection.close()
    let_a_second_pass()
    with spied(side_connection, "_open") as connect:
        assert hit(title) == "Alpha"
    assert (connect.call_count, connection.connection) == (1, None)


@pytest.mark.vendor("postgresql")
def test_a_session_with_another_search_path_and_role_finds_the_table(host):
    host.run(rename, "Alpha")
    execute("SET search_path = pg_catalog, public", "SET ROLE pg_read_all_data")
    let_a_second_pass()
    assert never_cached(title) == "Alpha"
    assert stats()["library"].bypasses["other_store"] == 2


def test_a_replica_keeps_its_lease_in_the_primary(configure, host):
    configure(REPLICAS={"twin": "default"}, REPLICA_LAG=0)

    on_replica = Book.objects.using("twin").filter(pk=1).values_list("title", flat=True)
    assert warm(on_replica) == ["Alpha"]
    host.run(waits_of, rename)
    let_a_second_pass()
    assert never_cached(on_replica) == ["Renamed"]


@on_servers
def test_without_the_table_it_caches_and_a_check_warns():
    assert "W006" not in messages(databases=["default"])
    warm(title)
    execute_unseen(f"DROP TABLE {TABLE}")
    let_a_second_pass()
    with transaction.atomic():
        rename()
    assert warm(title) == "Renamed"
    assert TABLE in messages(databases=["default"])["W006"]


@on_servers
def test_a_connection_that_may_not_write_caches_and_a_check_warns(reconnect, configure):
    if settings.TEST_VENDOR == "mysql":
        reconnect(init_command="SET SESSION TRANSACTION READ ONLY")
    else:
        reconnect(options="-c default_transaction_read_only=on")
    configure()
    let_all_rows_lapse_unseen()
    assert warm(title) == "Alpha"
    assert "W006" in messages(databases=["default"])


def let_all_rows_lapse_unseen():
    execute_unseen(
        *(
            ["SET SESSION TRANSACTION READ WRITE"]
            if settings.TEST_VENDOR == "mysql"
            else ["SET TRANSACTION READ WRITE"]
        ),
        f"DELETE FROM {TABLE}",
    )


@on_servers
def test_the_migration_makes_and_drops_the_table():
    printed = call_command("sqlmigrate", "django_l2cache", "0002", stdout=mock.Mock())
    execute(call_command("sqlmigrate", "django_l2cache", "0002", backwards=True, stdout=mock.Mock()))
    assert TABLE not in connection.introspection.table_names()
    execute(printed)
    assert TABLE in connection.introspection.table_names()


@on_servers
def test_the_migration_does_not_wait_for_its_own_lock_on_the_table(configure):
    configure(ON_STORE_ERROR="raise")
    migration = import_module("django_l2cache.migrations.0002_lease").Migration
    with connection.schema_editor(atomic=migration.atomic) as editor:
        migration.operations[0].database_backwards("django_l2cache", editor, None, None)
    assert TABLE not in connection.introspection.table_names()


@on_servers
@pytest.mark.parametrize("on_error", ["continue", "raise"])
def test_without_a_second_connection_a_long_transaction_is_not_cached(configure, monkeypatch, on_error):
    configure(ON_STORE_ERROR=on_error)
    warm(title)

    def write():
        with transaction.atomic():
            execute("SELECT 1")
            let_all_rows_lapse()
            monkeypatch.setattr(side_connection, "_open", mock.Mock(side_effect=OSError("no room")))
            assert never_cached(title) == "Alpha"
            rename()

    if on_error == "raise":
        with pytest.raises(OperationalError, match="lease"):
            write()
        let_a_second_pass()
    else:
        write()
        assert holds_lease_for_writing()  # It has taken that on its own connection, after the commit.
        let_a_second_pass()
    assert warm(title) == ("Alpha" if on_error == "raise" else "Renamed")


def holds_lease_for_writing():
    holder = own_lease().holder
    look = holder.access.use(connection, partial(holder.look, holder.find_name(), None))
    return look.own.writes_until > look.now


@pytest.fixture
def pgbouncer(tmp_path_factory):
    """Yield the port of a pooler in transaction mode that has one connection to the server."""
    require(shutil.which("pgbouncer", path="/usr/sbin:/usr/bin"), "needs pgbouncer")
    [port], given = free_ports(1), connection.settings_dict
    server = f"host={given['HOST']} port={given['PORT']} user={given['USER']}"
    server += f" password={given['PASSWORD']}" if given["PASSWORD"] else ""
    options = f"listen_addr=127.0.0.1\nlisten_port={port}\nunix_socket_dir=\nauth_type=any\n"
    options += "pool_mode=transaction\ndefault_pool_size=1\n"
    with tempfile.NamedTemporaryFile("w", suffix=".ini") as file:
        file.write(f"[databases]\n{given['NAME']} = {server}\n[pgbouncer]\n{options}")
        file.flush()
        os.chmod(file.name, 0o644)
        user = {"user": "nobody"} if os.geteuid() == 0 else {}  # It refuses to run as root.
        program = shutil.which("pgbouncer", path="/usr/sbin:/usr/bin")
        with subprocess.Popen([program, "-q", file.name], **user) as process:
            try:
                eventually(lambda: is_listening(port), "PgBouncer listens")
                yield port
            finally:
                process.kill()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.mark.vendor("postgresql")
def test_behind_a_pooler_that_has_no_second_connection(pgbouncer, reconnect, monkeypatch):
    reconnect(HOST="127.0.0.1", PORT=pgbouncer)
    assert warm(title) == "Alpha"
    monkeypatch.setattr(side_connection, "PATIENCE", 0.2)
    monkeypatch.setattr(side_connection, "_attempts", set())
    with transaction.atomic():
        execute("SELECT 1")
        assert hit(title) == "Alpha"
        let_a_second_pass()
        assert never_cached(title) == "Alpha"
        rename()
    assert holds_lease_for_writing()
    let_a_second_pass()
    assert warm(title) == "Renamed"
