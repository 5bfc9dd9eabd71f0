import logging
from threading import Event, Thread

import pytest

from django_l2cache import caches
from django_l2cache.caches import memory
from django_l2cache.conf import parse
from django_l2cache.runtime.namespaces import NamespaceCache
from tests.support.own_caches import PATH
from tests.support.threads import PATIENCE

EVICTIONS = [caches.FifoCache, caches.LruCache, caches.SoftCache, caches.WeakCache]


class Value:
    def __init__(self, nbytes=10):
        self.nbytes = nbytes


@pytest.fixture
def store():
    return caches.PerpetualCache("shelf")


def fill(cache, keys):
    for key in keys:
        cache.put(key, Value())


def held(store):
    return "".join(key for key in "abcdef" if store.get(key) is not None)


def test_lru_evicts_the_key_unused_for_longest(store):
    cache = caches.LruCache(store, size=2)
    fill(cache, "ab")
    cache.get("a")
    fill(cache, "c")
    assert (held(store), cache.evictions) == ("ac", 1)
    fill(cache, "ad")
    assert held(store) == "ad"


def test_lru_counts_what_a_lasting_store_already_held(store):
    fill(store, "a")
    cache = caches.LruCache(store, size=1)
    assert cache.get("a") is not None
    fill(cache, "b")
    assert held(store) == "b"


def test_fifo_evicts_the_first_key_however_often_it_is_used(store):
    cache = caches.FifoCache(store, size=2)
    fill(cache, "ab")
    cache.get("a")
    fill(cache, "ac")
    assert held(store) == "bc"


@pytest.mark.parametrize("eviction", [caches.FifoCache, caches.LruCache])
def test_storing_a_key_again_takes_no_second_place(store, eviction):
    cache = eviction(store, size=2)
    fill(cache, "aba")
    assert (held(store), cache.evictions, cache.bytes) == ("ab", 0, 20)


@pytest.mark.parametrize("eviction", EVICTIONS)
def test_a_removed_key_frees_its_place_and_its_bytes(store, eviction):
    cache = eviction(store, size=2, max_bytes=20)
    fill(cache, "ab")
    cache.remove("b")
    fill(cache, "c")
    assert (held(store), cache.evictions) == ("ac", 0)
    cache.clear()
    assert cache.bytes == 0


@pytest.mark.parametrize("eviction", EVICTIONS)
def test_a_heavy_value_evicts_as_many_as_it_needs(store, eviction):
    cache = eviction(store, size=100, max_bytes=40)
    fill(cache, "abcd")
    cache.put("e", Value(25))
    assert (held(store), cache.bytes, cache.evictions) == ("de", 35, 3)


@pytest.mark.parametrize(("is_short", "expected"), [(False, "abcd"), (True, "cd")])
def test_soft_keeps_more_than_its_size_until_memory_is_short(store, monkeypatch, is_short, expected):
    monkeypatch.setattr(memory, "memory_is_short", lambda: is_short)
    fill(caches.SoftCache(store, size=2), "abcd")
    assert held(store) == expected


@pytest.mark.parametrize(
    ("files", "is_short"),
    [
        ({}, False),
        ({"meminfo": "MemTotal: 1000 kB\nMemAvailable: 500 kB"}, False),
        ({"meminfo": "MemTotal: 1000 kB\nMemAvailable: 50 kB"}, True),
        ({"memory.stat": "anon 950\nfile 10", "memory.max": "1000\n"}, True),
        ({"memory.stat": "anon 100\nfile 890", "memory.max": "1000\n"}, False),
        ({"memory.stat": "anon 950", "memory.max": "max\n"}, False),
    ],
)
def test_memory_is_short_on_the_host_or_in_the_container(tmp_path, monkeypatch, files, is_short):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "MEMINFO", tmp_path / "meminfo")
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    assert memory.memory_is_short() is is_short


def test_weak_keeps_an_old_value_only_while_something_else_does(store):
    cache, value = caches.WeakCache(store, size=1), Value()
    cache.put("a", value)
    fill(cache, "bc")
    assert cache.get("b") is None
    assert cache.get("a") is value


@pytest.mark.parametrize("forget", [lambda cache: cache.remove("a"), lambda cache: cache.clear()])
def test_weak_does_not_bring_back_a_forgotten_value(store, forget):
    cache, value = caches.WeakCache(store, size=1), Value()
    cache.put("a", value)
    fill(cache, "b")
    forget(cache)
    assert cache.get("a") is None


def test_scheduled_clears_everything_once_per_interval(store, monkeypatch):
    now = 0
    monkeypatch.setattr("django_l2cache.caches.scheduled.monotonic", lambda: now)
    cache = caches.ScheduledCache(store, interval=60)
    fill(cache, "a")
    now = 59
    fill(cache, "b")
    assert cache.size() == 2
    now = 60
    assert cache.get("b") is None
    fill(cache, "c")
    now = 119
    assert (cache.size(), held(store)) == (1, "c")


def test_logging_counts_and_logs_the_ratio(store, caplog):
    cache = caches.LoggingCache(store)
    fill(cache, "a")
    with caplog.at_level(logging.DEBUG, "django_l2cache"):
        for key in "abbb":
            cache.get(key)
    assert (cache.requests, cache.hits) == (4, 1)
    assert caplog.messages[-1] == "Cache hit ratio [shelf]: 0.250"


def test_serialized_keeps_out_changes_by_the_writer_and_by_readers(store):
    cache, value = caches.SerializedCache(store), ((1, {"genres": ["verse"]}),)
    cache.put("a", value)
    value[0][1]["genres"].append("writer's")
    cache.get("a")[0][1]["genres"].append("reader's")
    assert cache.get("a") == ((1, {"genres": ["verse"]}),)


def test_serialized_does_not_copy_immutable_rows(store):
    cache, rows = caches.SerializedCache(store), ((1, "Ann", None), (2, "Bob", 1.5))
    cache.put("a", rows)
    assert cache.get("a") is rows


def test_synchronized_lets_one_thread_in_at_a_time(store):
    entered, leave = Event(), Event()

    class Slow(caches.CacheDecorator):
        def put(self, key, value):
            entered.set()
            leave.wait(PATIENCE)
            super().put(key, value)

    cache, seen = caches.SynchronizedCache(Slow(store)), []
    writer = Thread(target=cache.put, args=("a", 1))
    reader = Thread(target=lambda: seen.append(cache.get("a")))
    writer.start()
    assert entered.wait(PATIENCE)
    reader.start()
    reader.join(0.05)
    leave.set()
    reader.join()
    assert seen == [1]


def test_blocking_gives_each_key_one_owner_and_hands_on_its_value(store):
    cache = caches.BlockingCache(store)
    (load, is_owner), (same, is_second_owner) = cache.claim("a"), cache.claim("a")
    assert (is_owner, is_second_owner, cache.claim("b")[1]) == (True, False, True)
    assert same is load and not load.done.is_set()
    cache.release("a", "loaded")
    assert load.done.is_set() and load.value == "loaded"
    assert cache.claim("a")[1]


@pytest.mark.parametrize(
    ("options", "layers"),
    [
        ({}, "Synchronized Logging Serialized Lru Perpetual"),
        ({"READ_ONLY": True, "EVICTION": "fifo"}, "Synchronized Logging Fifo Perpetual"),
        (
            {"BLOCKING": True, "FLUSH_INTERVAL": 60, "EVICTION": "Weak"},
            "Blocking Synchronized Logging Serialized Scheduled Weak Perpetual",
        ),
        (
            {"TYPE": f"{PATH}.ListStore", "DECORATORS": [f"{PATH}.Journal"], "EVICTION": "SOFT"},
            "Synchronized Logging Serialized Journal Soft ListStore",
        ),
    ],
)
def test_options_decide_the_layers_of_a_chain(options, layers):
    config, _ = parse({"NAMESPACES": {"shelf": options}})
    layer, names = NamespaceCache("shelf", config.namespaces["shelf"], slot=0).outermost, []
    while layer is not None:
        names.append(type(layer).__name__.removesuffix("Cache"))
        layer = getattr(layer, "delegate", None)
    assert names == layers.split()
