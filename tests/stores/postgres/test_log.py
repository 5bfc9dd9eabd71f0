"""The ring stays bounded and hides nothing. These count xids, so they have servers of their own."""

import pytest
from django.db import connections, transaction

from django_l2cache.stores.postgres.log import CELLS
from django_l2cache.stores.postgres.reading import MAX_ROWS
from tests.stores.postgres.helpers import counter, repeated, set_counter
from tests.support.databases import execute
from tests.support.queries import kept, miss, refreshed, warm
from tests.testapp.models import Tag

pytestmark = pytest.mark.usefixtures("servers")
ROWS = "SELECT count(*) FILTER (WHERE cell >= 0), count(*) FILTER (WHERE cell < 0) FROM django_l2cache_log"
COUNTER_ROWS = f"{ROWS} WHERE relation = 'testapp_counter'"


@pytest.fixture
def connect(new_outsider):
    def connect(isolation="read committed"):
        psql = new_outsider("primary")
        psql(f"SET default_transaction_isolation = '{isolation}'; SET lock_timeout = '1s'")
        psql("SET synchronous_commit = off")
        return psql

    return connect


def idle(count):
    return repeated(count, "PERFORM pg_current_xact_id()")


def until_the_cell_of(xid, psql):
    """Have the next transaction get the same cell."""
    [(latest,)] = psql("SELECT pg_current_xact_id()::text::int8")
    psql(idle((xid - latest - 1) % CELLS))


def xid_of(psql):
    return psql("SELECT pg_current_xact_id()::text::int8")[0][0]


@pytest.mark.parametrize("isolation", ["read committed", "serializable"])
def test_it_is_bounded_and_a_sleeper_loses_only_the_table_that_overran(connect, isolation):
    psql = connect(isolation)
    with refreshed(counter("primary", 1)), kept(Tag.objects.using("primary").count):
        psql(set_counter(1, key=1), repeated(CELLS + 500, set_counter("n", key=2)))
    [(cells, spares)] = psql(COUNTER_ROWS)
    assert (CELLS - 10 < cells <= CELLS, spares) == (True, 0)


def test_a_reader_that_keeps_up_keeps_its_entries_while_cells_are_reused(connect):
    psql = connect()
    psql(repeated(CELLS, set_counter("n", key=2)))
    with refreshed(counter("primary", 2)), kept(counter("primary", 1)):
        psql(repeated(100, set_counter("n", key=2)))


def test_a_reader_that_has_missed_very_many_rows(connect):
    both = f"{set_counter('n', key=2)}; INSERT INTO testapp_tag (name) VALUES ('')"
    with refreshed(counter("primary", 1), Tag.objects.using("primary").filter(pk=MAX_ROWS // 2 + 9)):
        connect()(repeated(MAX_ROWS // 2 + 9, both), set_counter(1))


@pytest.mark.parametrize("isolation", ["read committed", "repeatable read", "serializable"])
def test_a_writer_whose_cell_a_long_transaction_holds_neither_waits_nor_fails(connect, isolation):
    long, psql = connect(), connect(isolation)
    long("BEGIN", set_counter(1, key=1))
    for value in (1, 2, 3):
        until_the_cell_of(xid_of(long), psql)
        with refreshed(counter("primary", 2)):
            psql(set_counter(value, key=2))
    assert psql(COUNTER_ROWS) == [(0, 1)]
    with refreshed(counter("primary", 1)), kept(counter("primary", 3)):
        long("COMMIT")


def test_a_spare_cell_that_is_used_again_hides_nothing(connect):
    long, psql = connect(), connect()
    long("BEGIN")
    with refreshed(counter("primary", 2)):
        for key in (2, 3):
            until_the_cell_of(xid_of(long), psql)
            psql(set_counter(1, key=key))


@pytest.mark.parametrize("isolation", ["repeatable read", "serializable"])
def test_an_old_snapshot_whose_cell_was_written_since(connect, isolation):
    old, psql = connect(isolation), connect()
    old("BEGIN; SELECT 1")
    psql("BEGIN", set_counter(1, key=2))
    xid = xid_of(psql)
    psql("COMMIT")
    until_the_cell_of(xid, psql)
    with refreshed(counter("primary", 1)):
        old(set_counter(1, key=1), "COMMIT")


@pytest.mark.parametrize("isolation", ["repeatable read", "serializable"])
def test_overtaken_writers_take_spare_cells_in_turn_and_leave_no_more_behind(connect, isolation):
    psql, writers = connect(), [connect(isolation) for _ in range(3)]
    tags = Tag.objects.using("primary")
    for keys in ((1, 2, 3), (4, 5, 6)):
        for writer in writers:
            writer("BEGIN; SELECT 1")
        psql(idle(CELLS))
        inserts = [f"INSERT INTO testapp_tag VALUES ({key}, '')" for key in keys]
        with refreshed(*(tags.filter(pk=key) for key in keys)), kept(tags.filter(pk=9)):
            writers[0](inserts[0], "COMMIT")  # The others find this cell written since their snapshots.
            writers[1](inserts[1])  # And the last finds this one in use.
            writers[2](inserts[2], "COMMIT")
            writers[1]("COMMIT")
    assert psql(f"{ROWS} WHERE relation = 'testapp_tag'") == [(0, 3)]


def test_an_overtaken_transaction_that_is_bound_to_fail_does_not_search_for_ever(connect):
    doomed, winner = connect("serializable"), connect("serializable")
    for each in (doomed, winner):
        each("SET statement_timeout = '20s'", "BEGIN; SELECT sum(value) FROM testapp_counter")
    connect()(idle(CELLS))
    doomed(set_counter(1, key=1))
    winner(set_counter(1, key=2), "COMMIT")
    with pytest.raises(connections["primary"].Database.Error, match="could not serialize"):
        doomed("SELECT l2cache_invalidate()")


def test_a_long_transaction_whose_row_is_overwritten_before_the_reader_looks(connect):
    long, psql = connect(), connect()
    long("BEGIN", set_counter(1, key=1))
    xid = xid_of(long)
    until_the_cell_of(xid, psql)
    with refreshed(counter("primary", 1)):
        long("COMMIT")
        psql(set_counter(1, key=2))
    assert psql("SELECT replaced FROM django_l2cache_log WHERE relation = 'testapp_counter'") == [(xid,)]


@pytest.mark.parametrize("is_spare", [False, True])
def test_a_row_that_the_readers_own_transaction_hides_and_brings_back(connect, is_spare):
    long, psql = connect(), connect()
    long("BEGIN")
    warm(counter("primary", 1))
    until_the_cell_of(xid_of(long) + (not is_spare), psql)
    psql("BEGIN", set_counter(1, key=1))
    xid = xid_of(psql)
    psql("COMMIT")
    until_the_cell_of(xid, psql)
    with transaction.atomic("primary"):
        execute(set_counter(1, key=2), using="primary")
        assert execute(f"{ROWS} WHERE xid = {xid}", using="primary") == [(0, 0)]
        assert Tag.objects.using("primary").count() == 0
        transaction.set_rollback(True, "primary")
    assert miss(counter("primary", 1)) == 1


def test_a_restored_row_with_the_id_of_a_running_transaction(connect):
    long, psql = connect(), connect()
    long("BEGIN", set_counter(1, key=1))
    psql(f"INSERT INTO django_l2cache_log VALUES ('testapp_tag', 0, {xid_of(long)})")
    with kept(counter("primary", 1)):
        psql(idle(1))
    long("COMMIT")
    assert miss(counter("primary", 1)) == 1


def test_serializable_readers_and_writers_take_no_predicate_lock_on_the_log(connect):
    connections["primary"].close()
    connections["primary"].settings_dict["OPTIONS"] = {
        "options": "-c default_transaction_isolation=serializable"
    }
    psql = connect("serializable")
    psql("BEGIN", set_counter(1), set_counter(2))  # While it is open, others' predicate locks are kept.
    warm(counter("primary", 2))
    connect("serializable")("INSERT INTO testapp_tag (name) VALUES ('')")
    warm(counter("primary", 2))
    locked = psql("SELECT relation::regclass::text FROM pg_locks WHERE mode = 'SIReadLock'")
    assert locked
    assert not [name for (name,) in locked if "l2cache" in name]


def test_a_prepared_transaction(connect):
    psql = connect()
    with kept(counter("primary")):
        psql("BEGIN", set_counter(1), "PREPARE TRANSACTION 'later'", idle(2))
    psql("COMMIT PREPARED 'later'")
    assert miss(counter("primary")) == 1
