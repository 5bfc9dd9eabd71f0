"""Entries and locks in Redis, without the ORM."""

import math
import pickle
from time import monotonic

import pytest

from django_l2cache.core.frozen import thaw
from django_l2cache.stores.base import MARKED, StoreError
from tests.support.redis_servers import eventually

from .helpers import NAME, SLOTS, VERSIONS, entry_for, is_fresh, published

pytestmark = pytest.mark.store("redis")

unpickled = []


def note_unpickling():
    unpickled.append(True)


class Telltale:
    def __reduce__(self):
        return note_unpickling, ()


def only_entry(server):
    [key] = server.client.scan_iter("*:entry:*}")
    return key


@pytest.mark.parametrize("value", [((1, "a", None),), [{"json": [1]}], "ab" * 1_000_000], ids=type)
def test_an_entry_reaches_another_process_whole(server, new_store, value):
    sent = published(new_store(server), value=value)
    fetched = new_store(server).fetch(NAME, (), None, None)
    got = fetched.entry
    assert thaw(got.value) == value
    for field in ("cost", "nbytes", "is_frozen"):
        assert getattr(got, field) == getattr(sent, field)
    assert got.dependencies._replace(expires=0) == sent.dependencies._replace(expires=0)
    assert got.lifetime == pytest.approx(sent.lifetime)
    assert fetched.versions.keys() == set(SLOTS)


def test_rows_travel_only_to_those_whose_copy_is_stale(server, new_store):
    store = new_store(server)
    old = entry_for(store)
    store.change([7])
    new = published(store)
    assert store.fetch(NAME, SLOTS, new.dependencies.read_at, None).entry is None
    assert (
        store.fetch(NAME, SLOTS, old.dependencies.read_at, None).entry.dependencies.read_at
        == new.dependencies.read_at
    )
    store.change([7])
    assert store.fetch(NAME, SLOTS, new.dependencies.read_at, None).entry is None


def test_a_copy_that_was_read_under_a_mark_is_not_fresh_while_the_mark_stands(server, new_store):
    store = new_store(server)
    store.change([7], mark=True)
    store.change([8])
    entry = published(store)
    fetched = store.fetch(NAME, SLOTS, entry.dependencies.read_at, 60)
    assert (fetched.versions[7], fetched.entry, fetched.has_lock) == (MARKED, None, False)


def test_an_entry_is_judged_by_its_own_slots(server, new_store):
    store = new_store(server)
    published(store, slots=(7,))
    store.change([20_000])
    assert store.fetch(NAME, SLOTS, None, None).entry is not None


def test_an_entry_keeps_its_age_on_a_host_with_another_clock(server, new_store, monkeypatch):
    store = new_store(server)
    entry = entry_for(store, lifetime=600)
    entry.created -= 400
    store.publish([(NAME, entry, 600)])
    monkeypatch.setattr("django_l2cache.stores.redis.store.monotonic", lambda: monotonic() - 7200)
    got = store.fetch(NAME, SLOTS, None, None).entry
    assert monotonic() - 7200 - got.created == pytest.approx(400, abs=60)


def test_every_key_but_the_versions_expires(server, new_store):
    store = new_store(server)
    published(store, lifetime=math.inf)
    assert store.fetch(b"other", SLOTS, None, 5).has_lock
    lives = {key.decode(): server.client.ttl(key) for key in server.client.scan_iter()}
    assert lives.pop(VERSIONS) == -1
    assert len(lives) == 2
    assert all(0 < life <= 24 * 3600 for life in lives.values())
    assert store.fetch(NAME, SLOTS, None, None).entry.value == "rows"


DAMAGE = {
    "cut short": lambda data: data[:-3],
    "only a header": lambda data: data.partition(b"\n")[0] + b"\n",
    "empty": lambda data: b"",
    "one bit": lambda data: data[:-5] + bytes([data[-5] ^ 1]) + data[-4:],
    "fewer slots": lambda data: data.replace(b" 000007", b"", 1),
    "a bare pickle": lambda data: pickle.dumps(Telltale()),
    "a pickle under the old signature": lambda data: (
        data[: data.index(b"\n") + 34] + pickle.dumps(Telltale())
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_a_miss_and_runs_no_code(server, new_store, damage):
    store = new_store(server)
    published(store)
    key = only_entry(server)
    server.client.set(key, DAMAGE[damage](server.client.get(key)), keepttl=True)
    assert store.fetch(NAME, SLOTS, None, None).entry is None
    assert not unpickled
    published(store)
    assert store.fetch(NAME, SLOTS, None, None).entry.value == "rows"


@pytest.mark.parametrize("commands", [["DEL {}", "LPUSH {} x"], ["PERSIST {}"], ["EXPIRE {} 5000"]], ids=str)
def test_a_key_of_another_type_or_with_a_longer_life_is_a_miss(server, new_store, commands):
    store = new_store(server)
    published(store)
    key = only_entry(server).decode()
    for command in commands:
        server.command(*command.format(key).split())
    assert store.fetch(NAME, SLOTS, None, None).entry is None


def test_an_entry_cannot_stand_in_for_another(server, new_store):
    store = new_store(server)
    published(store)
    key = only_entry(server)
    server.client.rename(key, key.replace(NAME.hex().encode(), b"other".hex().encode()))
    assert store.fetch(b"other", SLOTS, None, None).entry is None


@pytest.mark.parametrize("difference", ["secret", "format", "django", "namespaces"])
def test_other_releases_and_projects_keep_their_entries_but_share_versions(
    server, new_store, monkeypatch, difference
):
    ours = new_store(server)
    if difference == "format":
        monkeypatch.setattr("django_l2cache.stores.redis.envelope.FORMAT", 0)
    elif difference == "django":
        monkeypatch.setattr("django.__version__", "0.1")
    top_level = {"NAMESPACES": {"new": {}}} if difference == "namespaces" else {}
    theirs = new_store(server, secret="another" if difference == "secret" else "secret", top_level=top_level)
    entry = published(ours, value="ours")
    assert theirs.fetch(NAME, SLOTS, None, None).entry is None
    published(theirs, value="theirs")
    assert ours.fetch(NAME, SLOTS, None, None).entry.value == "ours"
    theirs.change([7])
    assert not is_fresh(ours, entry)


def test_another_prefix_shares_nothing(server, new_store):
    ours, theirs = new_store(server), new_store(server, top_level={"KEY_PREFIX": "theirs"})
    entry = published(ours)
    assert theirs.fetch(NAME, SLOTS, None, None).entry is None
    theirs.change([7])
    assert is_fresh(ours, entry)


def test_one_process_gets_the_lock_until_it_publishes(server, new_store):
    first, second = new_store(server), new_store(server)
    published(first)
    first.change([7])  # A stale copy must not stand in the way.
    assert first.fetch(NAME, SLOTS, None, 60).has_lock
    assert first.fetch(NAME, SLOTS, None, 60).has_lock
    assert second.fetch(NAME, SLOTS, None, 60).is_locked_by_other
    published(first)
    fetched = second.fetch(NAME, SLOTS, None, 60)
    assert (fetched.entry.value, fetched.has_lock) == ("rows", False)
    assert not list(server.client.scan_iter("*:lock"))


def test_a_lock_expires_and_then_is_not_its_old_holders_to_release(server, new_store):
    first, second = new_store(server), new_store(server)
    assert first.fetch(NAME, SLOTS, None, 0.05).has_lock
    eventually(lambda: second.fetch(NAME, SLOTS, None, 60).has_lock, "the lock expires")
    first.unlock(NAME)
    assert first.fetch(NAME, SLOTS, None, 60).is_locked_by_other
    second.unlock(NAME)
    assert first.fetch(NAME, SLOTS, None, 60).has_lock


def test_a_full_server_keeps_no_entries_but_records_changes(server, new_store):
    store = new_store(server)
    entry = entry_for(store)
    server.client.config_set("maxmemory", 1)
    assert store.fetch(NAME, SLOTS, None, 60).has_lock
    store.publish([(NAME, entry, 60)])
    assert list(server.client.scan_iter()) == [VERSIONS.encode()]
    with pytest.raises(StoreError, match="refused SET.*maxmemory"):
        store.call("key", "SET", "key", "value")
    assert is_fresh(store, entry)
    new_store(server).change([7])
    assert not is_fresh(store, entry)
    assert is_fresh(store, entry_for(store))
