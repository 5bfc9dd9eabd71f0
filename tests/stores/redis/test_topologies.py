"""Standalone, Sentinel and Cluster, with TLS and passwords."""

import subprocess
import sys
import traceback
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from django_l2cache.stores.base import StoreError
from tests.support.queries import hit, miss, warm
from tests.support.redis_servers import HOST, PATIENCE, Cluster, Watched, eventually

from .helpers import (
    NAME,
    SHORT,
    SLOTS,
    VERSIONS,
    at,
    await_service,
    entry_for,
    is_fresh,
    problem_of,
    published,
    retitle,
    title,
)

pytestmark = pytest.mark.store("redis")

PASSWORD = "open-sesame"
NAMES = [b"%d" % number for number in range(60)]

UNDER_GEVENT = """
from gevent import monkey; monkey.patch_all()
import gevent, os
from django_l2cache.conf import parse
from django_l2cache.stores.redis import RedisStore, topologies

topologies.LEASE = 0
store = RedisStore(parse({settings})[0], "secret")

def work(number):
    for attempt in range(1, 5):
        with gevent.Timeout(attempt / 2000, False):
            while True:
                store.read([number])
        before = store.read([number])[1]
        store.change([number])
        assert store.read([number])[0] > before
        assert store.call(str(number), "ECHO", number) == b"%d" % number

store.read(())
child = os.fork()
first = 10 if child else 20
gevent.joinall([gevent.spawn(work, first + number) for number in range(3)], raise_error=True)
assert not child or os.waitpid(child, 0)[1] == 0
"""


@pytest.fixture
def watched(servers):
    return servers.enter_context(Watched()).start()


@pytest.fixture
def cluster(servers):
    return servers.enter_context(Cluster()).start()


def stop_replication(master, replica):
    """Let the replica catch up, then keep it from learning any more."""
    assert master.client.wait(1, PATIENCE * 1000) == 1
    replica.client.config_set("masterauth", "wrong")
    master.client.client_kill_filter(_type="slave")


@pytest.mark.parametrize("topology", ["standalone", "sentinel", "cluster"])
def test_queries_are_shared_and_invalidated_over_tls_with_a_password(
    servers, use, certificate, other_process, topology
):
    secured = {"password": PASSWORD, "tls": certificate}
    if topology == "standalone":
        use(servers.add(**secured), BLOCKING=True)
    elif topology == "sentinel":
        use(
            servers.enter_context(Watched()).start(sentinel_password="another", **secured),
            BLOCKING=True,
        )
    else:
        use(servers.enter_context(Cluster()).start(**secured), BLOCKING=True)
    assert other_process.run(miss, title) == "Alpha"
    assert hit(title) == "Alpha"
    other_process.run(retitle, "Changed")
    assert miss(title) == "Changed"
    assert other_process.run(hit, title) == warm(title) == "Changed"


def test_an_unknown_certificate_is_refused(servers, new_store, certificate):
    server = servers.add(tls=certificate)
    assert "CERTIFICATE_VERIFY_FAILED" in problem_of(new_store(at(f"rediss://{HOST}:{server.port}")))


def test_celerys_url_verifies_as_it_says(servers, new_store, certificate):
    url = f"rediss://{HOST}:{servers.add(tls=certificate).port}/0?ssl_cert_reqs="
    assert problem_of(new_store(at(f"{url}CERT_NONE"))) is None
    assert problem_of(new_store(at(f"{url}CERT_REQUIRED&ssl_ca_certs={certificate[0]}"))) is None
    assert "CERTIFICATE_VERIFY_FAILED" in problem_of(new_store(at(f"{url}CERT_REQUIRED")))


def test_a_socket_a_database_number_and_a_client_name(servers, new_store, tmp_path_factory):
    path = tmp_path_factory.mktemp("r") / "socket"
    server = servers.add(f"unixsocket {path}")
    new_store(at(f"unix://{path}?db=3&max_connections=5"), client_name="shop").change([7])
    assert server.client.info("keyspace").keys() == {"db3"}
    assert "shop" in [client["name"] for client in server.client.client_list()]


def test_the_documented_rights_suffice(server, new_store):
    from redis import UsernamePasswordCredentialProvider

    rights = "~l2:* +@read +@write +@scripting +@connection +time -@dangerous +info"
    server.command("ACL", "SETUSER", "cache", "on", f">{PASSWORD}", *rights.split())
    store = new_store(server, credential_provider=UsernamePasswordCredentialProvider("cache", PASSWORD))
    store.change([7], lift=store.change([7], mark=True))
    assert store.fetch(NAME, SLOTS, None, 60).has_lock
    store.unlock(NAME)
    published(store)
    store.catch_up()
    assert store.fetch(NAME, SLOTS, None, None).entry.value == "rows"
    assert server.client.acl_log() == []


@pytest.mark.parametrize("role", ["standalone", "sentinel", "cluster"])
@pytest.mark.parametrize("fault", ["wrong password", "no AUTH command", "killed"])
def test_a_password_appears_nowhere(servers, new_store, caplog, fault, role):
    server = servers.add('rename-command AUTH ""') if "AUTH" in fault else servers.add(password="another")
    store = new_store(
        at(f"redis://:{PASSWORD}@{HOST}:{server.port}/0"),
        CLUSTER=role == "cluster",
        **(
            {"SENTINELS": [f"{HOST}:{server.port}"], "SENTINEL_PASSWORD": PASSWORD}
            if role == "sentinel"
            else {}
        ),
    )
    if fault == "killed":
        server.kill()
    with pytest.raises(StoreError, match=f"{HOST}:{server.port}") as caught:
        store.change([7])
    report = traceback.TracebackException.from_exception(caught.value, capture_locals=True)
    assert caplog.text
    for text in ("".join(report.format()), caplog.text, store.location, problem_of(store)):
        assert PASSWORD not in text


@pytest.mark.parametrize("topology", ["watched", "cluster"])
def test_greenlets_that_time_out_in_a_parent_and_its_child_get_their_own_replies(request, topology):
    pytest.importorskip("gevent")
    program = UNDER_GEVENT.format(settings=request.getfixturevalue(topology).settings(TIMEOUT=PATIENCE))
    subprocess.run([sys.executable, "-c", program], check=True, timeout=PATIENCE)


class TestSentinel:
    def test_a_failover_that_loses_the_last_change_serves_nothing_old(self, watched, new_store):
        writer = new_store(watched, TIMEOUT=SHORT)
        entry, master, replica = published(writer), watched.master, watched.replica
        eventually(lambda: replica.client.dbsize() == 2, "the replica has the entry")
        stop_replication(master, replica)
        writer.change([7])
        watched.fail_over()
        master.kill()
        assert replica.client.zscore(VERSIONS, "000007") is None
        newcomer = new_store(watched, TIMEOUT=SHORT)
        await_service(newcomer, never_fresh=entry)
        await_service(writer, never_fresh=entry)
        published(writer, value="new")
        assert newcomer.fetch(NAME, SLOTS, None, None).entry.value == "new"

    @pytest.mark.parametrize("knew_it", [True, False])
    def test_a_deposed_master_that_still_answers_serves_nothing(
        self, watched, new_store, monkeypatch, knew_it
    ):
        monkeypatch.setattr("django_l2cache.stores.redis.topologies.LEASE", 0)
        writer, laggard = new_store(watched), new_store(watched)
        if knew_it:
            writer.read(())
        with monkeypatch.context() as patch:
            patch.setattr("django_l2cache.stores.redis.topologies.LEASE", 10 * PATIENCE)
            entry = entry_for(laggard)
        watched.fail_over()
        writer.change([7])
        assert watched.master.client.zscore(VERSIONS, "000007")
        assert not is_fresh(laggard, entry)

    def test_a_master_that_only_a_sentinel_takes_for_down_hears_of_writes(self, watched, new_store):
        cut_off = ["quorum", 2, "down-after-milliseconds", 100, "rename-command", "PING", "UNKNOWN"]
        watched.sentinel.command("SENTINEL", "SET", watched.SERVICE, *cut_off)
        eventually(lambda: b"status=sdown" in watched.sentinel.command("INFO"), "Sentinel doubts it")
        new_store(watched).change([7])
        assert watched.master.client.zscore(VERSIONS, "000007")

    def test_a_sentinel_that_is_dead_or_refuses_is_passed_over(self, servers, watched, new_store):
        dead = servers.add(is_sentinel=True)
        dead.kill()
        addresses = [f"{HOST}:{server.port}" for server in (dead, watched.master, watched.sentinel)]
        assert problem_of(new_store(watched, SENTINELS=addresses)) is None

    def test_a_connection_that_a_sentinel_closes_is_no_outage(self, watched, new_store, monkeypatch):
        monkeypatch.setattr("django_l2cache.stores.redis.topologies.LEASE", 0)
        store = new_store(watched)
        entry = entry_for(store)
        assert watched.sentinel.client.client_kill_filter(_type="normal")
        assert is_fresh(store, entry)

    def test_threads_share_one_search(self, watched, new_store, monkeypatch):
        store, waiting = new_store(watched, TIMEOUT=PATIENCE), []

        class Noted(Future):
            def exception(self):
                waiting.append(self)
                return super().exception()

        monkeypatch.setattr("django_l2cache.stores.redis.discovery.Future", Noted)
        watched.sentinel.pause()
        with ThreadPoolExecutor(8) as threads:
            problems = threads.map(problem_of, [store] * 8)
            eventually(lambda: len(waiting) == 7, "the others wait for the first")
            watched.sentinel.resume()
        assert list(problems) == [None] * 8
        assert len(set(waiting)) == 1

    def test_an_unknown_service_is_named(self, watched, new_store):
        store = new_store(at("redis://Other/0"), SENTINELS=[f"{HOST}:{watched.sentinel.port}"])
        assert "No master found for 'Other'" in problem_of(store)


class TestCluster:
    def test_entries_spread_and_trips_stay_few(self, cluster, new_store, trips):
        store, other = new_store(cluster), new_store(cluster)
        entry = entry_for(store)
        store.publish([(name, entry, 60) for name in NAMES])
        assert all(server.client.dbsize() > 5 for server in cluster.servers)
        trips.clear()
        store.publish([(name, entry, 60) for name in NAMES])
        assert store.fetch(NAMES[0], SLOTS, None, None).entry.value == "rows"
        assert store.fetch(NAMES[0], SLOTS, entry.dependencies.read_at, None).entry is None
        assert len([trip for trip in trips if b"CLUSTER" not in trip[0]]) == 3

        assert store.fetch(NAME, SLOTS, None, 60).has_lock
        assert other.fetch(NAME, SLOTS, None, 60).is_locked_by_other
        store.unlock(NAME)
        assert other.fetch(NAME, SLOTS, None, 60).has_lock
        for name in map(bytes.decode, NAMES):
            assert store.call(name, "INCR", name) == 1

    def test_a_paused_node_of_entries_costs_one_timeout_and_no_other_entry(self, cluster, new_store):
        store = new_store(cluster, TIMEOUT=SHORT)
        entry = entry_for(store)
        store.publish([(name, entry, 60) for name in NAMES])
        paused = next(server for server in cluster.servers if server is not cluster.owner(VERSIONS))
        its_entries = paused.client.dbsize()
        paused.client.config_resetstat()
        paused.pause()
        found = [store.fetch(name, SLOTS, None, None).entry for name in NAMES]
        paused.resume()
        assert found.count(None) == its_entries
        assert is_fresh(store, entry)
        assert paused.client.info("commandstats").get("cmdstat_get", {"calls": 0})["calls"] <= 2

    def test_a_failover_that_loses_the_last_change_serves_nothing_old(self, cluster, new_store):
        master = cluster.owner(VERSIONS)
        replica = cluster.add_replica(master)
        store = new_store(cluster, TIMEOUT=SHORT)
        entry = entry_for(store)
        eventually(replica.client.dbsize, "the replica has the versions")
        stop_replication(master, replica)
        store.change([7])
        master.kill()
        replica.command("CLUSTER", "FAILOVER", "TAKEOVER")
        await_service(store, never_fresh=entry)

        def all_are_shared():
            store.publish([(name, entry_for(store), 60) for name in NAMES])
            return all(store.fetch(name, SLOTS, None, None).entry for name in NAMES)

        eventually(all_are_shared, "the entries follow")

    def test_the_versions_are_followed_to_another_node(self, cluster, new_store):
        store = new_store(cluster, TIMEOUT=SHORT)
        entry, source = entry_for(store), cluster.owner(VERSIONS)
        target = next(server for server in cluster.servers if server is not source)
        slot, target_id = source.command("CLUSTER", "KEYSLOT", VERSIONS), target.command("CLUSTER", "MYID")
        target.command("CLUSTER", "SETSLOT", slot, "IMPORTING", source.command("CLUSTER", "MYID"))
        source.command("CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
        source.command("MIGRATE", HOST, target.port, VERSIONS, 0, PATIENCE * 1000)
        for server in dict.fromkeys([target, *cluster.servers]):
            server.command("CLUSTER", "SETSLOT", slot, "NODE", target_id)
        store.change([7])
        await_service(store, never_fresh=entry)
