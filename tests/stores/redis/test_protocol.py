"""Versions, marks and the mirror, without the ORM."""

import os

import pytest

from django_l2cache.core import slots
from django_l2cache.stores.base import MARK_PERIOD, MARKED

from .helpers import NAME, SLOTS, VERSIONS, entry_for, is_fresh, published

pytestmark = pytest.mark.store("redis")

MIRRORED = {"VALIDATE": "request"}


def age_marks(server, periods):
    """Rewrite the marks as if they had been placed earlier."""
    for member, _ in server.client.zscan_iter(VERSIONS, "marks:*"):
        score = server.client.zscore(VERSIONS, member)
        server.client.zrem(VERSIONS, member)
        cell = b"%b%d" % (member[:-1], (int(member[-1:]) + periods) % 2)
        server.client.zadd(VERSIONS, {cell: score + periods * 2**20})


def test_a_change_outdates_only_its_slots(server, new_store):
    reader, writer = new_store(server), new_store(server)
    changed, untouched = entry_for(reader), entry_for(reader, slots=(7, 8))
    writer.change([20_000])
    assert not is_fresh(reader, changed)
    assert is_fresh(reader, untouched)
    assert is_fresh(reader, entry_for(reader))


def test_a_slot_is_marked_until_its_last_writer_is_done(server, new_store):
    store = new_store(server)
    first, second = store.change([7], mark=True), store.change([7], mark=True)
    store.change([7], lift=first)
    store.change([7])
    assert store.read(SLOTS)[0] == MARKED
    during = entry_for(store)
    store.change([7], lift=second)
    assert not is_fresh(store, during)
    assert is_fresh(store, entry_for(store))
    assert not list(server.client.zscan_iter(VERSIONS, "marks:*"))


def test_a_renewed_mark_is_still_one_mark(server, new_store):
    store = new_store(server)
    renewed = store.change([7], mark=True, lift=store.change([7], mark=True))
    assert store.read(SLOTS)[0] == MARKED
    store.change([7], lift=renewed)
    assert is_fresh(store, entry_for(store))


def test_a_mark_that_lapses_outdates_what_was_read_under_it(server, new_store):
    store = new_store(server)
    store.change([7], mark=True)
    during = entry_for(store)
    age_marks(server, 2)
    assert is_fresh(store, entry_for(store))
    assert not is_fresh(store, during)
    assert not list(server.client.zscan_iter(VERSIONS, "marks:*"))


def test_a_mark_outlasts_its_own_period(server, new_store):
    store = new_store(server)
    for _ in range(3):  # The period may end meanwhile.
        server.client.delete(VERSIONS)
        period = store.change([7], mark=True) // (MARK_PERIOD * 10**6)
        age_marks(server, 1)
        newest = store.read(SLOTS)[0]
        if server.client.time()[0] // MARK_PERIOD == period:
            break
    assert newest == MARKED


def test_lifting_a_lost_mark_leaves_another_writers(server, new_store):
    store = new_store(server)
    lost = store.change([7], mark=True)
    server.client.delete(VERSIONS)
    store.change([7], mark=True)
    store.change([7], lift=lost)
    assert store.read(SLOTS)[0] == MARKED


@pytest.mark.parametrize("damage", [("DEL", VERSIONS), ("SET", VERSIONS, "x"), ("ZREM", VERSIONS, "clock")])
def test_lost_versions_match_nothing(server, new_store, damage):
    store = new_store(server)
    entry = published(store)
    server.command(*damage)
    assert not is_fresh(store, entry)
    assert store.fetch(NAME, SLOTS, entry.dependencies.read_at, None).entry is None
    assert is_fresh(store, entry_for(store))


def test_the_clock_advances_when_the_servers_time_is_behind_it(server, new_store):
    store = new_store(server)
    store.read(())
    server.client.zincrby(VERSIONS, -600 * 10**6, "clock")
    entry = entry_for(store)
    store.change([7])
    assert not is_fresh(store, entry)
    assert store.age([7]) == 0


def test_age_counts_from_the_last_change_or_the_epochs_start(server, new_store):
    store = new_store(server)
    assert store.age([7]) < 100
    server.client.zincrby(VERSIONS, 100 * 10**6, "epoch")
    assert store.age([7]) >= 100
    store.change([7])
    assert store.age([7, 8]) < 100 <= store.age([8])


def test_the_past_clock_needs_no_trip(server, new_store, trips):
    store = new_store(server)
    assert store.past_clock() == 0
    store.change([7])
    trips.clear()
    past = store.past_clock()
    assert not trips
    assert store.read([7]) == (past, past)


def test_more_slots_than_lua_can_unpack(server, new_store):
    store, many = new_store(server), tuple(slots.ROWS[:20_000])
    entry = published(store, slots=many)
    assert store.fetch(NAME, SLOTS, None, None).entry.dependencies.slots == many
    store.change(many[-10_000:])
    assert not is_fresh(store, entry)


def test_the_format_that_releases_share(server, new_store):
    store = new_store(server)
    time = store.change([7], mark=True)
    period = time // 5_000_000
    members = dict(server.client.zrange(VERSIONS, 0, -1, withscores=True))
    cell = b"marks:000007:%d" % (period % 2)
    assert members.keys() == {b"epoch", b"clock", b"server", b"adopted", b"000007", cell}
    assert members[b"000007"] == 1 - members[b"clock"]
    assert members[cell] == -(period * 2**20 + 1)


def test_dropped_scripts_and_closed_connections_cost_no_entry(server, new_store):
    store = new_store(server)
    entry = entry_for(store)
    server.client.script_flush()
    assert is_fresh(store, entry)
    server.client.client_kill_filter(_type="normal")
    assert is_fresh(store, entry)
    server.client.client_kill_filter(_type="normal")
    store.publish([(NAME, entry, 60)])
    assert store.fetch(NAME, SLOTS, None, None).entry.value == "rows"


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_has_connections_of_its_own(server, new_store):
    store = new_store(server)
    entry, parents = entry_for(store), store.call("any", "CLIENT", "ID")
    if (child := os.fork()) == 0:
        try:
            store.change([7])
            os._exit(store.call("any", "CLIENT", "ID") == parents)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
    assert store.call("any", "CLIENT", "ID") == parents
    assert not is_fresh(store, entry)


class TestMirror:
    @pytest.fixture
    def store(self, server, new_store):
        return new_store(server, top_level=MIRRORED)

    @staticmethod
    def vouches(store, entry):
        newest, clock = store.read_mirror(entry.dependencies.slots)
        return newest <= entry.dependencies.read_at <= clock

    def test_it_learns_of_others_changes_when_it_catches_up(self, server, store, new_store):
        changed, untouched = entry_for(store), entry_for(store, slots=(8,))
        new_store(server).change([7])
        assert self.vouches(store, changed)
        store.catch_up()
        assert not self.vouches(store, changed)
        assert self.vouches(store, untouched)

    def test_it_knows_its_own_changes_at_once(self, store):
        entry = entry_for(store)
        store.change([7])
        assert not self.vouches(store, entry)
        assert self.vouches(store, entry_for(store))

    def test_it_sees_marks(self, server, store, new_store):
        entry_for(store)
        new_store(server).change([7], mark=True)
        store.catch_up()
        assert store.read_mirror(SLOTS)[0] == MARKED

    def test_it_vouches_for_no_slot_that_it_has_not_read(self, store):
        store.catch_up()
        assert store.read_mirror(SLOTS)[0] == MARKED

    def test_it_starts_again_when_far_behind(self, server, store, new_store):
        entry = entry_for(store)
        new_store(server).change([7, *slots.ROWS[:5000]])
        store.catch_up()
        assert not self.vouches(store, entry)
        assert self.vouches(store, entry_for(store))

    def test_it_starts_again_with_each_epoch(self, server, store):
        entry = entry_for(store)
        server.client.delete(VERSIONS)
        store.catch_up()
        assert not self.vouches(store, entry)


class TestLateReplies:
    @pytest.fixture
    def mirror(self):
        from django_l2cache.stores.redis.mirror import Mirror

        mirror = Mirror()
        mirror.learn(mirror.generation, 1, 10, [(7, 2)])
        return mirror

    def test_one_from_before_a_catch_up_teaches_nothing(self, mirror):
        generation = mirror.generation
        mirror.advance(generation, 1, 20, [8, 14])
        mirror.learn(generation, 1, 12, [(8, 4)])
        assert mirror.read([8])[0] == MARKED

    def test_an_older_catch_up_takes_nothing_back(self, mirror):
        generation = mirror.generation
        mirror.learn(generation, 1, 30, [(7, 30)])
        mirror.advance(generation, 1, 20, [7, 20])
        assert mirror.read([7]) == (1 << 53 | 30, 1 << 53 | 30)

    def test_one_from_a_finished_epoch_does_not_bring_it_back(self, mirror):
        generation = mirror.generation
        mirror.advance(generation, 2, 20, None)
        for _ in range(2):
            mirror.learn(generation, 1, 10, [(7, 2)])
        assert mirror.read([7])[0] == MARKED
