"""Processes that share a database but not a version store."""

import io
import json
import shutil
from pathlib import Path

import pytest
from django.conf import settings
from django.core.management import call_command
from django.db import connection, transaction

from django_l2cache import cached, invalidate, request_scope, stats
from django_l2cache.db.state import connection_state
from django_l2cache.engine.writes import PendingWrite
from django_l2cache.runtime import current, reset
from django_l2cache.stores.file.store import MappedStore
from django_l2cache.stores.leases import lease, writing
from django_l2cache.stores.leases.table import KEPT_FOR, TABLE, LeaseTable
from tests.stores.leases.hosts import (
    let_a_second_pass,
    let_all_rows_lapse,
    on_the_table,
    own_lease,
    rename,
    title,
    waits_of,
)
from tests.support.databases import around_commit, execute_unseen
from tests.support.queries import hit, miss, never_cached, warm
from tests.testapp.models import Book, Untracked

pytestmark = pytest.mark.store("file", "redis")


def test_no_read_is_stale_once_another_store_has_written(host):
    """The one test that really waits: nothing tells this process that its second is over."""
    with request_scope():
        warm(title)
        host.run(rename)
        assert miss(title) == "Renamed"
    assert stats()["library"].bypasses["other_store"] == 1


def test_a_newcomer_waits_once_and_longer_than_a_look_is_trusted(host):
    warm(title)
    [wait] = host.run(waits_of, rename)
    assert lease.TRUST < wait < 2
    host.run(let_a_second_pass)
    assert host.run(waits_of, rename, "Again") == []


def test_a_store_that_is_alone_does_not_wait(host):
    let_all_rows_lapse()
    assert host.run(waits_of, rename) == []
    assert host.run(warm, title) == "Renamed"


def test_two_stores_that_write_step_aside_and_say_why(host, caplog):
    rename("Here")
    assert host.run(never_cached, title) == "Here"
    host.run(waits_of, rename)
    let_a_second_pass()
    assert never_cached(title) == "Renamed"
    [notice] = current().leases.notices()
    call_command("l2cache", "stats", "--json", stdout=(printed := io.StringIO()))
    for text in (caplog.text, notice.text + notice.remedy, json.dumps(json.loads(printed.getvalue()))):
        assert "versions on " in text and "REDIS_URL" in text


def test_a_cached_function_steps_aside_too(host):
    read = cached("library")(title)
    warm(read)
    host.run(waits_of, rename)
    let_a_second_pass()
    assert never_cached(read) == "Renamed"


@pytest.mark.parametrize("has_noticed", [True, False], ids=["seen", "came and went while this was idle"])
def test_caching_resumes_with_nothing_from_before(host, has_noticed):
    warm(title)
    host.run(waits_of, rename)
    if has_noticed:
        let_a_second_pass()
        assert current().leases.notices()
        miss(title)
    let_all_rows_lapse()
    assert miss(title) == hit(title) == "Renamed"
    assert current().leases.notices() == []


def test_an_idle_time_alone_drops_nothing(lease_table):
    warm(title)
    let_all_rows_lapse()
    assert hit(title) == "Alpha"


def test_rows_that_are_lost_count_as_an_unseen_store(host):
    warm(title)
    host.run(waits_of, rename)
    on_the_table(f"DELETE FROM {TABLE}")
    let_a_second_pass()
    assert miss(title) == hit(title) == "Renamed"


def test_a_store_that_came_and_went_so_long_ago_that_its_row_is_pruned(host):
    warm(title)
    host.run(waits_of, rename)
    times = ", ".join(f"{column} = {column} - {2 * KEPT_FOR}" for column in ("since", "expires", "settled"))
    on_the_table(f"UPDATE {TABLE} SET {times}")
    reading = own_lease().reading
    reading._history = reading._history._replace(looked_at=reading._history.looked_at - 2 * KEPT_FOR)
    let_a_second_pass()
    assert title() == hit(title) == "Renamed"


def test_stores_that_share_no_table_do_not_conflict(new_host):
    host = new_host(NAMESPACES={"others": {"MODELS": ["testapp.Untracked"]}})
    warm(title)
    assert host.run(waits_of, add_untracked) == []
    let_a_second_pass()
    assert hit(title) == "Alpha"


def add_untracked():
    Untracked.objects.create()


def test_processes_of_one_store_do_not_conflict(new_host):
    host = new_host(**settings.TEST_STORE_SETTINGS)
    warm(title)
    assert host.run(waits_of, rename) == []
    let_a_second_pass()
    assert warm(title) == "Renamed"


def test_another_prefix_in_redis_is_another_store(new_host, redis_url):
    host = new_host(REDIS_URL=redis_url, KEY_PREFIX=f"{settings.TEST_RUN}_second")
    warm(title)
    assert host.run(waits_of, rename)
    let_a_second_pass()
    assert never_cached(title) == "Renamed"


def test_a_process_that_does_not_cache_still_registers_its_writes(new_host):
    host = new_host(ENABLED=False)
    warm(title)
    assert host.run(waits_of, rename)
    let_a_second_pass()
    assert never_cached(title) == "Renamed"


def test_an_invalidation_from_another_store_arrives(host):
    warm(title)
    execute_unseen("UPDATE testapp_book SET title = 'Restored'")
    assert host.run(waits_of, invalidate, "testapp.Book")
    let_all_rows_lapse()
    assert miss(title) == "Restored"


def test_a_copy_of_the_directory_is_another_store(tmp_path):
    original = MappedStore(tmp_path / "image")
    name = original.identity()
    shutil.copytree(tmp_path / "image", tmp_path / "container")
    (tmp_path / "link").symlink_to(tmp_path / "image")
    assert MappedStore(tmp_path / "link").identity() == name != MappedStore(tmp_path / "container").identity()


def test_a_transaction_notices_a_store_that_comes_after_it_began(host):
    with transaction.atomic():
        warm(title)
        host.run(waits_of, invalidate, "testapp.Tag")
        let_a_second_pass()
        assert never_cached(title) == "Alpha"


def test_a_long_transaction_registers_again_before_it_commits(host):
    """Its row has lapsed, so the other store has begun to cache."""
    with transaction.atomic():
        rename()
        let_all_rows_lapse()
        assert host.run(warm, title) == "Alpha"
        waits = waits_of(own_lease().writing.await_turn, connection)
    assert waits
    host.run(let_a_second_pass)
    assert host.run(never_cached, title) == "Renamed"


def commit_after_a_lapse():
    title()
    with transaction.atomic():
        rename()
        let_all_rows_lapse()
        on_the_table(f"INSERT INTO {TABLE} SELECT 'a', 'b', label, cached, 0, 9e15, 0 FROM {TABLE} LIMIT 1")


def test_a_commit_waits_if_its_lease_has_lapsed(lease_table):
    assert waits_of(commit_after_a_lapse)


def test_a_slow_commit_keeps_its_row_live(host, monkeypatch):
    announcements, begin = [], PendingWrite.begin
    monkeypatch.setattr(PendingWrite, "begin", lambda self: announcements.append(self) or begin(self))

    def be_slow():
        let_all_rows_lapse()
        announcements[-1].renew()
        assert host.run(never_cached, title) == "Alpha"

    with around_commit(before=be_slow), transaction.atomic():
        rename()
    assert miss(title) == "Renamed"


def title_in_a_transaction():
    title()
    with transaction.atomic():
        return title()


@pytest.mark.parametrize("has_written", [True, False])
@pytest.mark.parametrize("read", [title, title_in_a_transaction])
def test_a_store_that_only_reads_stops_no_cache(host, has_written, read):
    if has_written:
        rename("Alpha")
    warm(title)
    assert host.run(read) == "Alpha"
    let_a_second_pass()
    assert hit(title) == "Alpha"
    let_all_rows_lapse()
    assert hit(title) == "Alpha"


def test_stores_that_only_read_both_cache_and_a_writer_waits_for_them(host):
    assert warm(title) == host.run(warm, title) == "Alpha"
    assert waits_of(rename)
    host.run(let_a_second_pass)
    assert host.run(never_cached, title) == "Renamed"


def test_a_store_that_only_writes_is_not_waited_for(host):
    rename("Here")
    assert host.run(waits_of, rename) == []


@pytest.mark.vendor("postgresql", "mysql")
@pytest.mark.parametrize(
    "steps",
    [
        pytest.param([rename], id="write"),
        pytest.param([Untracked.objects.count, rename], id="read and write"),
        pytest.param([lambda: Book.objects.select_for_update().get(pk=1), rename], id="lock and write"),
    ],
)
def test_a_wait_comes_before_the_transactions_row_locks(host, monkeypatch, steps):
    def lock_the_row():
        execute_unseen("SELECT title FROM testapp_book WHERE id = 1 FOR UPDATE NOWAIT")
        return "free"

    found = []
    monkeypatch.setattr(writing, "sleep", lambda seconds: found.append(lock_the_row()) or end_wait())
    host.run(warm, title)
    with transaction.atomic():
        for step in steps:
            step()
    assert found == ["free"]


def test_a_process_that_has_written_waits_before_its_transaction_begins(host, monkeypatch):
    rename()
    let_all_rows_lapse()
    host.run(warm, title)
    was_inside = []
    monkeypatch.setattr(
        writing, "sleep", lambda _: was_inside.append(connection.in_atomic_block) or end_wait()
    )
    with transaction.atomic():
        rename("Again")
    assert was_inside == [False]


def end_wait():
    own_lease().writing._writes_from = 1.0


def test_an_open_transaction_and_a_writer_that_has_waited_keep_their_lease(host, monkeypatch):
    def renew_after_a_lapse(keeper):
        own_lease().holder.access.use(None, LeaseTable.end_leases)
        own_lease().writing._look_at = own_lease().writing._covered_until = 0.0
        keeper.renew()
        host.run(let_a_second_pass)
        return host.run(never_cached, title)

    host.run(warm, title)
    with transaction.atomic():
        waits_of(rename)
        assert renew_after_a_lapse(connection_state(connection).manager.transaction.lease_keeper) == "Alpha"
    assert renew_after_a_lapse(own_lease().writing._keeper) == "Renamed"


def test_a_writer_that_was_paused_until_its_lease_lapsed_takes_it_again(host):
    def pause():
        let_all_rows_lapse()
        assert host.run(warm, title) == "Alpha"

    with around_commit(before=pause):
        assert waits_of(transaction.atomic(rename))
    host.run(let_a_second_pass)
    assert host.run(never_cached, title) == "Renamed"
    let_all_rows_lapse()
    host.run(let_a_second_pass)
    assert host.run(warm, title) == "Renamed"


def test_rows_that_lapsed_before_the_last_look_are_not_fetched(lease_table, monkeypatch):
    warm(title)
    on_the_table(f"INSERT INTO {TABLE} SELECT 'a', 'b', label, cached, 1, 1, 0 FROM {TABLE}")
    snapshots, read = [], LeaseTable.read
    monkeypatch.setattr(LeaseTable, "read", lambda *args: snapshots.append(read(*args)) or snapshots[-1])
    let_a_second_pass()
    assert hit(title) == "Alpha"
    assert {len(snapshot.rows) for snapshot in snapshots} == {1}


def test_jobs_that_cannot_reach_redis_share_a_row_and_do_not_wait(new_host, tmp_path):
    for _ in range(3):
        job = new_host(REDIS_URL=f"unix://{tmp_path}/absent.sock", KEY_PREFIX="away")
        job.run(forget_redis_stores)
        assert job.run(never_cached, title) in ("Alpha", "Renamed")
        assert job.run(waits_of, rename) == []
    assert len(on_the_table(f"SELECT id FROM {TABLE} WHERE label LIKE 'redis unix%'")) == 1


def forget_redis_stores():
    """As in a new process."""
    from django_l2cache.stores.redis.store import _stores

    while _stores:
        _stores.popitem()[1].close()
    reset()


@pytest.mark.vendor("sqlite")
def test_a_damaged_file_is_replaced_and_drops_the_entries(lease_table):
    warm(title)
    Path(f"{connection.settings_dict['NAME']}-l2cache").write_text("damaged" * 100)
    let_a_second_pass()
    assert miss(title) == hit(title) == "Alpha"


def move_the_databases_clock(milliseconds):
    """No test can set a server's clock, so this moves every time that has been taken from it."""
    times = ", ".join(f"{name} = {name} - ({milliseconds})" for name in ("since", "expires", "settled"))
    on_the_table(f"UPDATE {TABLE} SET {times}")
    history = own_lease().reading._history
    own_lease().reading._history = history._replace(
        looked_at=history.looked_at - milliseconds, offset=history.offset - milliseconds
    )


def put_off_the_next_look():
    own_lease().writing._look_at = own_lease().writing._covered_until = float("inf")


@pytest.mark.parametrize(
    "lose_the_lease",
    [lambda: move_the_databases_clock(60_000), lambda: on_the_table(f"DELETE FROM {TABLE}")],
    ids=["the clock jumps", "the rows are deleted"],
)
def test_a_write_under_a_lease_that_its_writer_does_not_know_to_be_lost(host, lose_the_lease):
    warm(title)
    host.run(waits_of, rename)
    host.run(put_off_the_next_look)
    lose_the_lease()
    let_a_second_pass()
    assert warm(title) == "Renamed"
    host.run(rename, "Again")
    let_a_second_pass()
    assert miss(title) == hit(title) == "Again"


def test_a_store_that_came_and_went_while_the_clock_was_set_back(host, monkeypatch):
    monkeypatch.setattr("django_l2cache.stores.leases.reading.GRACE", 1)
    warm(title)
    host.run(waits_of, rename)
    on_the_table(f"UPDATE {TABLE} SET since = since - 60000, expires = expires - 60000")
    history = own_lease().reading._history
    own_lease().reading._history = history._replace(offset=history.offset + 60_000)
    for _ in range(2):
        let_all_rows_lapse()
        assert title() == "Renamed"
    let_all_rows_lapse()
    assert hit(title) == "Renamed"
