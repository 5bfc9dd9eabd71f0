"""A right set-up under backups, absent standbys and narrow rights. A wait without end would hang a test."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from unittest import mock

import pytest
from django.conf import settings
from django.db import Error, connection, transaction

from django_l2cache import stats
from django_l2cache.db import side_connection
from django_l2cache.stores.leases.table import CREATE, TABLE
from django_l2cache.utils.renewer import renewer
from tests.stores.leases.hosts import (
    let_a_second_pass,
    let_all_rows_lapse,
    on_the_table,
    own_lease,
    rename,
    title,
    waits_of,
)
from tests.support.databases import execute, execute_unseen
from tests.support.queries import hit, miss, never_cached, warm
from tests.support.standby import PrimaryAndStandby
from tests.support.threads import PATIENCE

pytestmark = [
    pytest.mark.store("file", "redis"),
    pytest.mark.vendor("postgresql", "mysql"),
    pytest.mark.usefixtures("lease_table"),
]
ROLE = f"{settings.TEST_RUN}_narrow"


@contextmanager
def locked(*, against):
    """Lock the lease table from outside, against "writes" as a dump does, or against "everything"."""
    if connection.vendor == "mysql":
        sql = f"LOCK TABLES {TABLE} {'READ' if against == 'writes' else 'WRITE'}"
    else:
        sql = f"LOCK TABLE {TABLE} IN {'SHARE' if against == 'writes' else 'ACCESS EXCLUSIVE'} MODE"
    with closing(connection.Database.connect(**connection.get_connection_params())) as outsider:
        outsider.cursor().execute(sql)
        yield


def test_hits_go_on_under_a_backups_locks(other):
    with locked(against="writes"):
        assert other.run(warm, title) == "Alpha"


def test_reads_and_writes_go_on_while_the_table_cannot_even_be_read(other):
    warm(title)
    let_a_second_pass()
    with locked(against="everything"):
        assert other.run(never_cached, title) == "Alpha"
        other.run(transaction.atomic(rename))
    let_a_second_pass()
    assert warm(title) == "Renamed"


@pytest.mark.vendor("postgresql")
def test_the_deadlines_do_not_reach_the_callers_transaction():
    shown = ["lock_timeout", "statement_timeout", "transaction_isolation"]
    question = "SELECT " + ", ".join(f"current_setting('{name}')" for name in shown)
    before = execute(question)
    with transaction.atomic():
        rename()
        assert execute(question) == before
        transaction.set_rollback(True)
    assert warm(title) == "Alpha"
    assert on_the_table(f"SELECT count(*) FROM {TABLE} WHERE since > 0") == [(1,)]


@pytest.mark.vendor("postgresql")
def test_a_stamp_does_not_wait_for_a_synchronous_standby_that_is_away(other):
    def read_without_a_standby(port):
        original = connection.settings_dict
        given = {"NAME": "postgres", "HOST": "127.0.0.1", "PORT": port, "USER": "postgres"}
        options = {"options": "-c synchronous_commit=on"}
        connection.settings_dict = {**original, **given, "OPTIONS": options}
        try:
            execute_unseen("SET synchronous_commit = local", CREATE)
            execute("ALTER SYSTEM SET synchronous_standby_names = 'absent'", "SELECT pg_reload_conf()")
            while execute("SHOW synchronous_standby_names") != [("absent",)]:
                pass
            let_a_second_pass()
            own_lease().reading.check_cacheable(connection)
            return on_the_table(f"SELECT count(*) FROM {TABLE}")
        finally:
            connection.close()
            connection.settings_dict = original

    with closing(PrimaryAndStandby()) as servers:
        assert other.run(read_without_a_standby, servers.ports["primary"]) == [(1,)]


def test_threads_without_connections_share_one_look():
    warm(title)
    crowd = threading.Barrier(20, timeout=PATIENCE)
    own_lease().reading._verdict = own_lease().reading._verdict._replace(holds_until=0.0)
    let_a_second_pass()

    def read():
        crowd.wait()
        return hit(title), connection.connection

    with (
        mock.patch.object(side_connection, "_open", side_effect=side_connection._open) as opened,
        mock.patch("django_l2cache.stores.leases.reading.RENEW_AFTER", 7_000),
        mock.patch("django_l2cache.stores.leases.reading.LOOK_EVERY", 60),
        mock.patch("django_l2cache.stores.leases.reading.TRUST", 60),
        ThreadPoolExecutor(crowd.parties) as threads,
    ):
        results = [threads.submit(read) for _ in range(crowd.parties)]
        assert {result.result() for result in results} == {("Alpha", None)}
    assert opened.call_count == 1


@pytest.fixture
def become(reconnect, configure):
    """Reconnect as a new role that has these rights to the books' table and to the leases'."""
    is_mysql = connection.vendor == "mysql"

    def apply(on_books, on_leases, limit=100):
        create = (
            f"USER {ROLE} WITH MAX_USER_CONNECTIONS" if is_mysql else f"ROLE {ROLE} LOGIN CONNECTION LIMIT"
        )
        execute_unseen(f"CREATE {create} {limit}", f"GRANT {on_books} ON testapp_book TO {ROLE}")
        if on_leases:
            execute_unseen(f"GRANT {on_leases} ON {TABLE} TO {ROLE}")
        reconnect(USER=ROLE, PASSWORD="")
        configure()

    yield apply
    reconnect()
    execute_unseen(*([] if is_mysql else [f"DROP OWNED BY {ROLE}"]), f"DROP USER {ROLE}")


def test_a_read_only_role_has_hits_and_sees_a_newcomers_write_at_once(become, host):
    become("SELECT", "SELECT")
    assert warm(title) == "Alpha"
    assert host.run(waits_of, rename) == []
    assert never_cached(title) == "Renamed"
    host.run(let_all_rows_lapse)
    let_a_second_pass()
    assert warm(title) == "Renamed"


def test_a_role_that_may_not_read_the_leases_does_not_cache(become, caplog):
    become("SELECT, UPDATE", None)
    rename()
    assert never_cached(title) == "Renamed"
    assert stats()["library"].bypasses["store_unavailable"] == 2
    assert f"grant SELECT, INSERT, UPDATE and DELETE on the table {TABLE}" in caplog.text


@pytest.mark.parametrize("reads_first", [False, True])
def test_a_role_with_one_connection_makes_its_write_known(become, host, reads_first):
    host.run(warm, title)
    become("SELECT, UPDATE", "ALL", limit=1)

    @transaction.atomic
    def write():
        if reads_first:
            execute("SELECT 1")
        rename()

    assert waits_of(write)
    host.run(let_a_second_pass)
    assert host.run(never_cached, title) == "Renamed"


@pytest.mark.vendor("postgresql")
def test_a_role_from_which_row_security_hides_the_leases_does_not_cache(become, host):
    execute_unseen(f"ALTER TABLE {TABLE} ENABLE ROW LEVEL SECURITY")
    become("SELECT", "ALL")
    assert title() == "Alpha"
    host.run(waits_of, rename)
    assert never_cached(title) == "Renamed"


def try_again_in_the_background(*, after_a_long_time=False):
    writing = own_lease().writing
    writing._look_at = writing._retry_at = 0.0
    if after_a_long_time:
        writing._kept_until = 0.0
    writing._keeper.renew()


def test_a_write_is_made_known_however_long_the_table_was_locked(host):
    host.run(warm, title)
    with locked(against="writes"):
        rename()
        try_again_in_the_background(after_a_long_time=True)
    try_again_in_the_background(after_a_long_time=True)
    host.run(let_all_rows_lapse)
    assert host.run(miss, title) == "Renamed"


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_goes_on_trying_for_a_lease_of_its_own():
    with locked(against="writes"):
        rename()
    writing = own_lease().writing
    if (child := os.fork()) == 0:
        try:
            writing.confirm(None)
            os._exit(0 if id(writing._keeper) in renewer._kept else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


def test_a_write_from_just_before_a_grant_is_made_known(become, reconnect, host):
    host.run(warm, title)
    become("SELECT, UPDATE", "SELECT")
    rename()
    host.run(execute_unseen, f"GRANT ALL ON {TABLE} TO {ROLE}")
    try_again_in_the_background()
    host.run(let_all_rows_lapse)
    assert host.run(miss, title) == "Renamed"


def test_the_first_write_after_a_switchover_takes_the_lease(reconnect, configure, host):
    host.run(warm, title)
    if connection.vendor == "mysql":
        reconnect(init_command="SET SESSION TRANSACTION READ ONLY")
    else:
        reconnect(options="-c default_transaction_read_only=on")
    configure(ON_STORE_ERROR="raise")
    with pytest.raises(Error, match=r"(?i)read.only transaction"):
        rename()
    reconnect()
    assert waits_of(rename)
    host.run(let_a_second_pass)
    assert host.run(never_cached, title) == "Renamed"


def test_a_side_connection_logs_in_with_the_password_of_the_moment(become, host):
    become("SELECT", "ALL")
    warm(title)
    clause = "IDENTIFIED BY" if connection.vendor == "mysql" else "PASSWORD"
    host.run(execute_unseen, f"ALTER USER {ROLE} {clause} 'rotated'")
    connection.close()
    connection.settings_dict["PASSWORD"] = "rotated"
    let_a_second_pass()
    with mock.patch.object(side_connection, "_open", side_effect=side_connection._open) as opened:
        assert hit(title) == "Alpha"
    assert opened.call_args.args[0].settings_dict["PASSWORD"] == "rotated"  # A server may not ask for it.
