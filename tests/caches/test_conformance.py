"""What every store, decorator and whole chain must do. Add a new one to CACHES."""

import random
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from decimal import Decimal

import pytest

from django_l2cache import CacheKey, caches
from django_l2cache.conf import parse
from django_l2cache.runtime.namespaces import NamespaceCache
from tests.support.own_caches import PATH, ListStore


def decorated(decorator, *args):
    return lambda name: decorator(caches.PerpetualCache(name), *args)


def chain(**options):
    def build(name):
        config, problems = parse({"NAMESPACES": {name: options}})
        assert not problems
        return NamespaceCache(name, config.namespaces[name], slot=0).outermost

    return build


CHAINS = {
    "default chain": chain(),
    "FIFO chain": chain(EVICTION="FIFO"),
    "SOFT chain": chain(EVICTION="SOFT"),
    "WEAK chain": chain(EVICTION="WEAK"),
    "read-only chain": chain(READ_ONLY=True),
    "longest chain": chain(BLOCKING=True, FLUSH_INTERVAL=3600, DECORATORS=[f"{PATH}.Journal"]),
    "chain with an own store": chain(TYPE=f"{PATH}.ListStore"),
    "chain with an own eviction": chain(EVICTION=f"{PATH}.KeepOldest"),
}
CACHES = {
    "Perpetual": caches.PerpetualCache,
    "own store": ListStore,
    "forwarding base": decorated(caches.CacheDecorator),
    "Lru": decorated(caches.LruCache),
    "Fifo": decorated(caches.FifoCache),
    "Soft": decorated(caches.SoftCache),
    "Weak": decorated(caches.WeakCache),
    "Scheduled": decorated(caches.ScheduledCache, 3600),
    "Logging": decorated(caches.LoggingCache),
    "Serialized": decorated(caches.SerializedCache),
    "Synchronized": decorated(caches.SynchronizedCache),
    "Blocking": decorated(caches.BlockingCache),
    **CHAINS,
}


@pytest.fixture(params=CACHES)
def build(request):
    return CACHES[request.param]


@pytest.fixture
def cache(build):
    return build("shelf")


def test_a_new_cache_is_empty_and_named(cache):
    assert isinstance(cache, caches.Cache)
    assert (cache.id, cache.size(), cache.get("key")) == ("shelf", 0, None)


def test_values_come_back_equal_and_of_their_type(cache):
    values = [0, "", (), False, b"x", Decimal("1.50"), ((1, date(2020, 1, 2)),), [{"a": [1]}], {1, 2}]
    for key, value in enumerate(values):
        cache.put(key, value)
    assert [repr(cache.get(key)) for key in range(len(values))] == list(map(repr, values))
    assert cache.size() == len(values)


def test_a_second_put_replaces_the_first(cache):
    cache.put("key", "old")
    cache.put("key", "new")
    assert (cache.get("key"), cache.size()) == ("new", 1)


def test_remove_forgets_one_key_and_tolerates_an_absent_one(cache):
    cache.put("gone", 1)
    cache.put("kept", 2)
    cache.remove("gone")
    cache.remove("gone")
    assert (cache.get("gone"), cache.get("kept"), cache.size()) == (None, 2, 1)


def test_clear_forgets_everything_and_leaves_the_cache_usable(cache):
    cache.put("old", 1)
    cache.clear()
    assert (cache.get("old"), cache.size()) == (None, 0)
    cache.put("new", 2)
    assert cache.get("new") == 2


def test_keys_match_by_equality_not_by_hash(cache):
    assert hash(-1) == hash(-2)
    cache.put(CacheKey("db", "app.Model", "SELECT %s", (-1,)), "minus one")
    assert cache.get(CacheKey("db", "app.Model", "SELECT %s", (-2,))) is None
    assert cache.get(CacheKey("db", "app.Model", "SELECT %s", (-1,))) == "minus one"


def test_two_caches_share_nothing(build):
    first, second = build("first"), build("second")
    first.put("key", 1)
    second.clear()
    assert (first.get("key"), second.get("key")) == (1, None)


def test_random_calls_agree_with_a_dictionary(cache):
    choices, expected = random.Random(1), {}
    for step in range(1, 500):
        key, roll = choices.randrange(20), choices.random()
        if roll < 0.5:
            cache.put(key, step)
            expected[key] = step
        elif roll < 0.7:
            cache.remove(key)
            expected.pop(key, None)
        elif roll < 0.72:
            cache.clear()
            expected.clear()
        key = choices.randrange(20)
        assert (cache.get(key), cache.size()) == (expected.get(key), len(expected))


@pytest.mark.parametrize("name", CHAINS)
def test_a_chain_serves_many_threads(name):
    cache = CHAINS[name]("shelf")

    def work(thread):
        for step in range(1, 200):
            cache.put((thread, step % 5), step)
            assert cache.get((thread, step % 5)) == step

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    assert cache.size() == 40
