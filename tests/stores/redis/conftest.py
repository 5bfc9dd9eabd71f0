"""These tests start servers of their own, so they run only in the pass that is for Redis."""

import socket
import threading
from contextlib import ExitStack, closing

import pytest
from django.conf import settings
from django.test import override_settings

from django_l2cache.conf import parse
from tests.stores.file.test_processes import without_leases  # noqa: F401
from tests.support import redis_servers
from tests.support.requirements import require


def close_stores(shared_url):
    """None may go on probing a port that is given up."""
    from django_l2cache.stores.redis.store import _stores

    for identity in [identity for identity in _stores if identity[0] != shared_url]:
        _stores.pop(identity).close()


@pytest.fixture
def servers():
    """Owns what a test starts."""
    require(redis_servers.EXECUTABLE, "needs redis-server")
    with redis_servers.Group() as group:
        yield group
        close_stores(settings.TEST_REDIS_URL)


@pytest.fixture
def other_process(servers, other_process):
    yield other_process
    with override_settings(L2CACHE={}):
        other_process.run(close_stores, settings.TEST_REDIS_URL)


@pytest.fixture
def server(servers):
    return servers.add()


@pytest.fixture
def new_store(servers):
    """Each store stands for a process of its own."""
    from django_l2cache.stores.redis import RedisStore

    def make(where, *, secret="secret", top_level=None, **options):
        config, problems = parse({**where.settings(**{"TIMEOUT": 10, **options}), **(top_level or {})})
        assert not problems
        return opened.enter_context(closing(RedisStore(config, secret)))

    with ExitStack() as opened:
        yield make


@pytest.fixture
def use(servers, without_leases, library, configure):  # noqa: F811
    """Point the ORM's cache at a server. Upper-case options are as for `configure`."""

    def apply(where, timeout=10, **options):
        configure(**where.settings(TIMEOUT=timeout), **options)

    return apply


@pytest.fixture
def trips(monkeypatch):
    """A list with an item for each time that this thread has sent something and then waited for a reply."""
    made, thread = [], threading.current_thread()
    unanswered = []

    def watch(name, note):
        method = getattr(socket.socket, name)

        def watched(sock, *args):
            if threading.current_thread() is thread:
                note(*args)
            return method(sock, *args)

        monkeypatch.setattr(socket.socket, name, watched)

    def note_waiting(*_):
        if unanswered:
            made.append(unanswered[:])
            unanswered.clear()

    watch("sendall", lambda data: unanswered.append(bytes(data[:200])))
    watch("recv_into", note_waiting)
    watch("recv", note_waiting)
    return made


@pytest.fixture
def certificate(tmp_path):
    return redis_servers.make_certificate(tmp_path)
