"""Only processes that share versions give their store the same name."""

import shutil
from hashlib import sha1

import pytest

from django_l2cache.stores.redis import link
from tests.support.redis_servers import HOST, eventually

from .helpers import SHORT, at, problem_of

pytestmark = pytest.mark.store("redis")


def test_the_spelling_of_the_address_does_not_count(servers, new_store, tmp_path_factory):
    path = tmp_path_factory.mktemp("r") / "socket"
    server = servers.add(f"unixsocket {path}")
    stores = [
        new_store(at(f"redis://{HOST}:{server.port}/2")),
        new_store(at(f"redis://localhost:{server.port}"), db="2"),
        new_store(at(f"unix://{path}?db=2")),
    ]
    assert len({store.identity() for store in stores}) == 1


def test_a_copy_a_database_and_a_prefix_count(servers, server, new_store):
    original = new_store(server).identity()
    server.client.save()
    copy = servers.add()
    copy.kill()
    shutil.copy(server.directory / "dump.rdb", copy.directory)
    copy.start()
    assert copy.client.dbsize() == 1
    others = [new_store(copy), new_store(server, db=1), new_store(server, top_level={"KEY_PREFIX": "other"})]
    assert len({original, *(store.identity() for store in others)}) == 4


def test_it_is_remembered_also_through_an_outage(server, new_store, trips, monkeypatch):
    monkeypatch.setattr(link, "NAME_LASTS", 600)
    store = new_store(server)
    name = store.identity()
    trips.clear()
    assert store.identity() == name
    assert not trips
    server.kill()
    assert problem_of(store)
    assert store.identity() == name


def test_a_process_that_asks_nothing_else_learns_of_a_restart(server, new_store, monkeypatch):
    monkeypatch.setattr(link, "NAME_LASTS", 0)
    store = new_store(server, TIMEOUT=SHORT)
    before = store.identity()
    server.kill()
    assert store.identity() == before
    server.start()
    eventually(lambda: store.identity() == new_store(server).identity() != before, "the name follows")


def test_processes_that_never_reached_the_server_share_a_name_that_is_not_its_own(server, new_store):
    reached = new_store(server).identity()
    server.kill()
    first, second = new_store(server), new_store(server)
    assert first.identity() == second.identity() != reached


def test_servers_that_hide_their_ids_are_told_apart_by_address(servers, new_store):
    assert int(sha1(b"").hexdigest()[:11], 16) + 1 == link.NAMELESS
    stores = [new_store(servers.add()) for _ in range(2)]
    for store in stores:
        store._link._greeter.note([link.NAMELESS])
    assert stores[0].identity() != stores[1].identity()
