"""The ORM on several hosts, through Redis's faults."""

import socket
from contextlib import closing
from threading import Event

import pytest
from django.db import OperationalError, connection, transaction

import django_l2cache
from tests.support.queries import counted, hit, miss, never_cached, uncached, warm
from tests.support.redis_servers import HOST, PATIENCE, eventually
from tests.testapp.models import Author, Book

from .helpers import SHORT, VERSIONS, await_hit, retitle, title

pytestmark = pytest.mark.store("redis")


def authors_by_a_set():
    return list(
        Author.objects.filter(name__in={"Ann", "Bob", "Cy", "Di", "Ed"}).order_by("pk").values("name")
    )


def titled(text):
    return Book.objects.filter(title=text).count()


def test_a_set_gives_one_entry_whatever_the_hash_seed(server, use, new_process):
    use(server)
    first, second = new_process(PYTHONHASHSEED="1"), new_process(PYTHONHASHSEED="2")
    assert (
        first.run(miss, authors_by_a_set) == second.run(hit, authors_by_a_set) == uncached(authors_by_a_set)
    )


def test_size_bounds_the_process_and_redis_has_the_rest(server, use):
    use(server, SIZE=2)
    for read in (miss, hit):
        assert [read(lambda text=text: titled(text)) for text in ("Alpha", "Beta", "Gamma", "No")] == [
            1,
            1,
            1,
            0,
        ]
        assert django_l2cache.stats()["library"].size == 2


@pytest.mark.parametrize("option", ["TIMEOUT", "FLUSH_INTERVAL"])
def test_the_copy_in_redis_lives_no_longer_than_the_processs(server, use, option):
    use(server, **{option: 100})
    warm(title)
    [key] = server.client.scan_iter("*:entry:*")
    assert 0 < server.client.ttl(key) <= 100


def test_a_clear_reaches_other_hosts_and_the_copy_in_redis(server, use, other_process):
    use(server)
    warm(title)
    other_process.run(django_l2cache.clear)
    assert miss(title) == other_process.run(hit, title) == "Alpha"


def test_two_databases_share_one_redis(server, use):
    use(server)
    assert warm(Book.objects.count) == 3
    assert miss(Book.objects.using("other").count) == 0
    Author.objects.using("other").create(name="Di").books.create(title="Delta")
    assert hit(Book.objects.count) == 3
    assert miss(Book.objects.using("other").count) == 1


class TestBlocking:
    def test_another_host_waits_for_the_load(self, server, use, other, other_process):
        use(server, BLOCKING=True, BLOCKING_TIMEOUT=PATIENCE)
        other_process.run(Author.objects.count)
        waiting = []

        def let_the_other_host_in(execute, *args):
            server.client.config_resetstat()
            waiting.append(other.start(other_process.run, hit, title))
            eventually(lambda: asked() >= 2, "the other host has found the lock twice")
            return execute(*args)

        def asked():
            return server.client.info("commandstats").get("cmdstat_set", {"calls": 0})["calls"]

        with connection.execute_wrapper(let_the_other_host_in):
            assert miss(title) == "Alpha"
        assert waiting[0].result(PATIENCE) == "Alpha"

    def test_sixteen_threads_make_one_query(self, server, use, new_connection):
        use(server, BLOCKING=True, BLOCKING_TIMEOUT=PATIENCE)
        go, threads = Event(), [new_connection() for _ in range(16)]
        reads = [thread.start(lambda: go.wait(PATIENCE) and counted(title)) for thread in threads]
        go.set()
        assert sorted(read.result(PATIENCE / 2) for read in reads) == [("Alpha", 0)] * 15 + [("Alpha", 1)]

    def test_a_dead_hosts_lock_holds_nobody_past_the_timeout(self, server, use):
        use(server, BLOCKING=True, BLOCKING_TIMEOUT=0.1)
        warm(title)
        [key] = server.client.scan_iter("*:entry:*")
        retitle("Changed")
        server.client.set(key + b":lock", "a dead host")
        assert miss(title) == hit(title) == "Changed"

    def test_a_load_that_fails_releases_its_lock(self, server, use):
        use(server, BLOCKING=True, BLOCKING_TIMEOUT=PATIENCE)

        def fail(*args):
            assert list(server.client.scan_iter("*:lock"))
            raise OperationalError("lost")

        warm(Author.objects.count)
        with connection.execute_wrapper(fail), pytest.raises(OperationalError, match="lost"):
            title()
        assert not list(server.client.scan_iter("*:lock"))


class TestFaults:
    def test_a_page_waits_for_a_paused_server_once(self, server, use, trips):
        use(server, SHORT)
        warm(title)
        server.pause()
        trips.clear()
        assert [miss(title) for _ in range(50)] == ["Alpha"] * 50
        retitle("Changed")
        assert len(trips) == 1
        assert django_l2cache.stats()["library"].bypasses == {"bypass": 1, "store_unavailable": 50}
        server.resume()
        await_hit("Changed")

    def test_a_write_by_a_process_that_is_gone_when_redis_returns_with_old_data(
        self, server, use, new_process
    ):
        use(server, SHORT)
        warm(title)
        server.client.save()
        server.kill()
        with closing(new_process()) as writer:
            writer.run(retitle, "Changed")
        server.start()
        await_hit("Changed")

    @pytest.mark.parametrize("validate", ["query", "request"])
    def test_a_writer_serves_nothing_until_its_invalidation_is_delivered(self, server, use, validate):
        use(server, SHORT, VALIDATE=validate)
        with django_l2cache.request_scope():
            warm(title)
            server.client.save()
            server.kill()
            retitle("Changed")
            assert never_cached(title) == "Changed"
            server.start()
            await_hit("Changed")

    def test_a_project_starts_and_answers_without_its_redis(self, servers, library, configure):
        reserved = servers.enter_context(socket.socket())
        reserved.bind((HOST, 0))
        configure(REDIS_URL=f"redis://{HOST}:{reserved.getsockname()[1]}")
        retitle("Changed")
        assert never_cached(title) == "Changed"

    @pytest.mark.parametrize("write", [retitle, transaction.atomic(retitle)], ids=["autocommit", "atomic"])
    def test_raise_refuses_the_write_before_commit(self, server, use, write):
        use(server, SHORT, ON_STORE_ERROR="raise")
        warm(title)
        server.kill()
        with pytest.raises(OperationalError, match=rf"ON_STORE_ERROR.*Redis at redis://{HOST}:{server.port}"):
            write("Refused")
        assert miss(title) == "Alpha"
        server.start()
        await_hit("Alpha")
        write("Accepted")
        await_hit("Accepted")

    def test_a_full_server_still_invalidates(self, server, use, other_process):
        use(server, ON_STORE_ERROR="raise")
        warm(title)
        server.client.config_set("maxmemory", 1)
        other_process.run(retitle, "Changed")
        assert miss(title) == hit(title) == "Changed"

    def test_evicted_versions_outdate_both_copies(self, server, use, other_process):
        use(server, KEY_PREFIX="l2")
        warm(title)
        other_process.run(retitle, "Changed")
        assert server.client.delete(VERSIONS)
        assert miss(title) == hit(title) == "Changed"

    def test_a_damaged_entry_is_loaded_again(self, server, use, other_process):
        use(server)
        other_process.run(miss, title)
        [key] = server.client.scan_iter("*:entry:*")
        server.client.set(key, server.client.get(key).replace(b"Alpha", b"Omega"), keepttl=True)
        assert miss(title) == hit(title) == "Alpha"
