"""A signal handler raises an exception in the middle of an exchange with Redis."""

import gc
import signal
import sys
import threading
from contextlib import contextmanager
from itertools import count

import pytest

from django_l2cache.stores.base import MARKED, StoreError
from tests.support.queries import hit, miss, warm
from tests.support.redis_servers import PATIENCE, Cluster, Watched, eventually

from .helpers import NAME, SHORT, SLOTS, VERSIONS, entry_for, is_fresh, published, retitle, title

pytestmark = [pytest.mark.store("redis"), pytest.mark.filterwarnings("ignore::ResourceWarning")]


class SoftTimeLimitExceeded(Exception):
    pass


of_each_kind = pytest.mark.parametrize(
    "kind", [SoftTimeLimitExceeded, TimeoutError, KeyboardInterrupt], indirect=True
)


@pytest.fixture
def kind(request):
    """What SIGUSR1 raises: by default what looks most like a fault of Redis."""
    raised = getattr(request, "param", TimeoutError)

    def handler(number, frame):
        raise raised("from the handler")

    before = signal.signal(signal.SIGUSR1, handler)
    yield raised
    signal.signal(signal.SIGUSR1, before)
    gc.collect()


def at_every_point(kind, action, only_within="/stores/redis/", step=1):
    """Yield after each run. The signal comes where Python looks for one: as calls begin, or return from C."""

    def is_within(frame):
        while frame.f_code is not at_every_point.__code__:
            if frame.f_code.co_name == "__del__" or "weakref" in frame.f_code.co_filename:
                return False  # Python itself drops an exception that is raised in a finalizer.
            if only_within in frame.f_code.co_filename:
                return True
            frame = frame.f_back
        return False

    def watch(frame, event, _):
        nonlocal remaining
        if event in ("call", "c_return") and is_within(frame):
            remaining -= 1
            if remaining == 0:
                signal.raise_signal(signal.SIGUSR1)

    for point in count(1, step):
        remaining, caught = point, None
        sys.setprofile(watch)
        try:
            action()
        except kind as error:
            caught = str(error)
        finally:
            sys.setprofile(None)
        assert caught == ("from the handler" if remaining <= 0 else None), f"at point {point}"
        yield
        if caught is None:
            assert point > 10
            return


@contextmanager
def signal_while_blocked(server):
    """Hold the next script back, send the signal once it waits, and then let it run."""

    def interrupt():
        eventually(lambda: server.client.info("clients")["blocked_clients"], "the script waits")
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        server.command("CLIENT", "UNPAUSE")

    server.command("CLIENT", "PAUSE", PATIENCE * 1000, "WRITE")
    thread = threading.Thread(target=interrupt)
    thread.start()
    yield
    thread.join()


def marks(server):
    return sum(int(-score) % 2**20 for _, score in server.client.zscan_iter(VERSIONS, "marks:*"))


def test_a_read_leaves_no_reply_behind_and_is_no_outage(server, new_store, kind):
    store = new_store(server)
    entry = published(store)
    for _ in at_every_point(kind, lambda: store.fetch(NAME, SLOTS, None, None)):
        assert store.call("any", "ECHO", "next") == b"next"
        assert is_fresh(store, entry)


def test_a_publication_leaves_no_reply_behind(server, new_store, kind):
    store = new_store(server)
    entry = entry_for(store)
    for _ in at_every_point(kind, lambda: store.publish([(NAME, entry, 60)]), step=3):
        assert store.call("any", "ECHO", "next") == b"next"


@pytest.mark.parametrize("topology", [Watched, Cluster])
def test_sentinel_and_cluster(servers, new_store, kind, topology, monkeypatch):
    monkeypatch.setattr("django_l2cache.stores.redis.topologies.LEASE", 0)
    group = servers.enter_context(topology()).start()
    stores = [new_store(group)]
    for _ in at_every_point(
        kind, lambda: stores[-1].read(SLOTS), step=23
    ):  # The first search and connection.
        stores[-1].read(SLOTS)
        stores.append(new_store(group))
    store = stores[0]
    published(store)
    for _ in at_every_point(kind, lambda: store.fetch(NAME, SLOTS, None, None), step=7):
        assert store.fetch(NAME, SLOTS, None, None).entry.value == "rows"


@pytest.mark.parametrize("step", ["place", "renew", "lift"])
def test_the_receipt_tells_whether_the_mark_stands(server, new_store, kind, step):
    store, receipt = new_store(server, top_level={"VALIDATE": "request"}), []

    def change(mark):
        store.change([7], mark=mark, lift=receipt[0] if receipt else None, receipt=receipt)

    change(mark=step != "place")
    for _ in at_every_point(kind, lambda: change(mark=step != "lift")):
        assert marks(server) == len(receipt)
        assert (store.read_mirror([7])[0] == MARKED) == bool(receipt)
        change(mark=step != "place")


def test_a_lift_whose_outcome_is_unknown_is_not_repeated(server, new_store, kind):
    store, receipt = new_store(server, TIMEOUT=SHORT), []
    store.change([7], mark=True, receipt=receipt)
    server.pause()

    def on_waiting(frame, event, function):
        if event == "c_call" and function.__name__ == "recv_into":
            signal.raise_signal(signal.SIGUSR1)

    sys.setprofile(on_waiting)
    with pytest.raises(kind, match="from the handler"):
        store.change([7], lift=receipt[0], receipt=receipt)
    assert receipt == []


@pytest.mark.parametrize("is_watched", [False, True])
def test_a_lift_whose_connection_breaks_is_not_sent_again(servers, new_store, is_watched):
    where = servers.enter_context(Watched()).start() if is_watched else servers.add()
    store, receipt, server = new_store(where), [], where.master if is_watched else where
    store.change([7], mark=True)
    store.change([7], mark=True, receipt=receipt)

    def lose_the_reply(*arguments):
        patch.undo()
        eventually(lambda: marks(server) == 1, "the mark is lifted")
        raise ConnectionResetError("the reply is lost")

    with pytest.MonkeyPatch.context() as patch, pytest.raises(StoreError, match="the reply is lost"):
        patch.setattr("django_l2cache.stores.redis.change._receive", lose_the_reply)
        store.change([7], lift=receipt[0], receipt=receipt)
    assert (marks(server), receipt) == (1, [])


def test_the_mirror_misses_no_change(server, new_store, kind):
    store, writer = new_store(server, top_level={"VALIDATE": "request"}), new_store(server)
    entry = entry_for(store)
    writer.change([7])
    for _ in at_every_point(kind, store.catch_up):
        store.catch_up()
        assert store.read_mirror(SLOTS)[0] > entry.dependencies.read_at
        entry = entry_for(store)
        writer.change([7])


@of_each_kind
def test_a_write_that_awaits_its_mark_leaves_none(server, use, kind):
    use(server)
    warm(title)
    with signal_while_blocked(server), pytest.raises(kind, match="from the handler"):
        retitle("Never")
    assert marks(server) == 0
    assert miss(title) == hit(title) == "Alpha"


@of_each_kind
def test_a_hit_that_awaits_its_reply_is_a_hit_next_time(server, use, kind):
    use(server)
    warm(title)
    with signal_while_blocked(server), pytest.raises(kind, match="from the handler"):
        title()
    assert hit(title) == "Alpha"


def test_a_miss_leaves_no_lock(server, use, kind):
    use(server, BLOCKING=True)
    warm(title)
    retitle("0")
    for number, _ in enumerate(at_every_point(kind, title, "/stores/redis/store.py"), 1):
        assert server.client.keys("*:lock") == []
        retitle(str(number))
    assert miss(title) == str(number)
