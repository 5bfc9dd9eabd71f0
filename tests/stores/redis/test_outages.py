"""A standalone server that is killed, paused or out of reach, without the ORM."""

import subprocess
import sys

import pytest

from django_l2cache.stores.base import StoreError
from tests.support.redis_servers import PATIENCE, eventually

from .helpers import NAME, SHORT, SLOTS, VERSIONS, await_service, entry_for, is_fresh, published

pytestmark = pytest.mark.store("redis")


def lose_a_change(store):
    with pytest.raises(StoreError):
        store.change([7])
    store.record_lost_write()


def test_a_restart_with_old_data_shows_to_a_process_that_never_saw_it_down(server, new_store):
    writer = new_store(server, TIMEOUT=SHORT)
    entry = published(writer)
    server.client.save()
    writer.change([7])
    server.kill()
    server.start()
    assert server.client.dbsize() == 2
    newcomer = new_store(server, TIMEOUT=SHORT)
    await_service(newcomer, never_fresh=entry)
    assert newcomer.fetch(NAME, SLOTS, None, None).entry is None


def test_a_restart_without_data_is_followed_by_a_quiet_period(server, new_store):
    store = new_store(server)
    entry_for(store)
    server.kill()
    server.start()
    with pytest.raises(StoreError, match="back from an outage"):
        store.read(SLOTS)


def test_a_write_does_not_wait_for_the_prober_to_find_a_restarted_server(server, new_store, monkeypatch):
    store = new_store(server)
    monkeypatch.setattr("django_l2cache.stores.redis.breaker.PROBE_EVERY", PATIENCE)
    server.kill()
    lose_a_change(store)
    server.start()
    store.change([7])
    assert server.client.zscore(VERSIONS, "000007")


@pytest.mark.parametrize("is_connected", [True, False])
def test_a_paused_server_hears_of_a_writer_that_has_gone(servers, new_store, is_connected):
    server = servers.add(password="sesame")
    reader, writer = new_store(server), new_store(server, TIMEOUT=SHORT)
    entry = entry_for(reader)
    if is_connected:
        writer.read(())
    server.pause()
    with pytest.raises(StoreError):
        writer.read(())
    lose_a_change(writer)
    writer.close()
    server.resume()
    eventually(lambda: not is_fresh(reader, entry), "the server reads what was sent")
    await_service(reader, never_fresh=entry)


def test_the_report_of_an_outage_outlasts_a_client_pause(server, new_store, monkeypatch):
    monkeypatch.setattr("django_l2cache.stores.redis.breaker.PROBE_EVERY", PATIENCE)
    reader, writer = new_store(server), new_store(server, TIMEOUT=SHORT)
    entry = entry_for(reader)
    writer.read(())
    server.command("CLIENT", "PAUSE", PATIENCE * 1000, "WRITE")
    with pytest.raises(StoreError):
        writer.read(())
    server.command("CLIENT", "UNPAUSE")
    assert not is_fresh(reader, entry)


def test_an_owed_change_is_delivered_without_another_call(server, new_store):
    server.command("ACL", "SETUSER", "writer", "off", ">word", "~*", "+@all")
    reader = new_store(server)
    writer = new_store(
        server, username="writer", password="word", TIMEOUT=SHORT, top_level={"VALIDATE": "request"}
    )
    entry = entry_for(reader)
    lose_a_change(writer)
    assert is_fresh(reader, entry)  # The window that "continue" leaves.
    assert not is_fresh(writer, entry)
    with pytest.raises(StoreError):
        writer.read_mirror(SLOTS)
    server.command("ACL", "SETUSER", "writer", "on")
    eventually(lambda: not is_fresh(reader, entry), "the prober delivers")
    await_service(writer, never_fresh=entry)


def test_an_owed_change_is_delivered_at_exit(server, new_store):
    reader = new_store(server)
    entry = entry_for(reader)
    program = f"""
from django_l2cache.conf import parse
from django_l2cache.stores.redis import RedisStore, breaker
breaker.PROBE_EVERY = {PATIENCE}
RedisStore(parse({server.settings(TIMEOUT=10)})[0], "secret").record_lost_write()
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=PATIENCE, capture_output=True)
    assert not is_fresh(reader, entry)


def test_a_change_that_is_lost_during_recovery_is_still_owed():
    from django_l2cache.stores.redis.breaker import Breaker

    losses = [None]
    breaker = Breaker(lambda: losses and breaker.trip(losses.pop()))
    breaker._keep_probing = lambda: None
    breaker.trip(None)
    assert not breaker.admits(is_write=True)
    assert breaker.admits(is_write=True)


def test_a_replica_is_not_read(servers, server, new_store):
    replica = servers.add(f"replicaof 127.0.0.1 {server.port}")
    with pytest.raises(StoreError, match="cannot be used"):
        new_store(replica).read(SLOTS)


def test_an_outage_is_logged_once_at_each_end(server, new_store, caplog):
    store = new_store(server, TIMEOUT=SHORT)
    server.kill()
    for _ in range(20):
        lose_a_change(store)
    server.start()
    await_service(store)
    assert [record.getMessage()[:13] for record in caplog.records] == ["Redis is away", "Redis is back"]
