"""Keys of Django's cache are inputs of cached code."""

import secrets

import pytest
from asgiref.sync import async_to_sync
from django.core.cache import cache, caches
from django.core.cache.backends.locmem import LocMemCache
from django.core.management import call_command
from django.db import connection

from django_l2cache import cached
from tests.functions.test_cached import counting, reasons, refusals, rename, titles
from tests.functions.test_fragments import template
from tests.support.queries import hit
from tests.testapp.models import Book

# Nothing here depends on the database or the store, so one combination is enough.
pytestmark = [pytest.mark.usefixtures("library"), pytest.mark.vendor("sqlite"), pytest.mark.store("file")]

STOCK = "django.core.cache.backends."


class ThirdParty(LocMemCache):
    """It names its arguments otherwise, and has further ones, as django-redis does."""

    def get(self, name, fallback=None, version=None, client=None):
        return super().get(name, fallback, version)

    def ttl(self, key):
        return 60


@pytest.fixture
def use_backend(settings, library):
    def use(backend, location="", **options):
        prefix = secrets.token_hex(4)
        settings.CACHES = {
            "default": {"BACKEND": backend, "LOCATION": location, "KEY_PREFIX": prefix, **options}
        }

    use(STOCK + "locmem.LocMemCache")
    return use


@pytest.fixture(params=["memory", "file", "database", "redis", "third party"])
def backend(request, use_backend, tmp_path):
    if request.param == "file":
        use_backend(STOCK + "filebased.FileBasedCache", str(tmp_path))
    elif request.param == "database":
        use_backend(STOCK + "db.DatabaseCache", "django_cache")
        call_command("createcachetable")
    elif request.param == "redis":
        use_backend(STOCK + "redis.RedisCache", request.getfixturevalue("redis_url"))
    elif request.param == "third party":
        use_backend(f"{__name__}.ThirdParty")
    yield
    cache.delete_many(["a", "b"])
    if request.param == "database":
        connection.cursor().execute("DROP TABLE django_cache")


READS = {
    "get": lambda: cache.get("a", "none"),
    "by name": lambda: caches["default"].get(key="a", default="none", version=1),
    "get_many": lambda: cache.get_many(key for key in "ab"),
    "in": lambda: "a" in cache,
    "aget": lambda: async_to_sync(cache.aget)("a", "none"),
    "aget_many": lambda: async_to_sync(cache.aget_many)(["a", "b"]),
    "ahas_key": lambda: async_to_sync(cache.ahas_key)("a"),
}


@pytest.mark.parametrize("how", READS)
def test_a_key_is_read_again_whether_it_was_found_or_not(backend, how):
    if how == "by name" and isinstance(caches["default"], ThirdParty):
        how = "get"
    function, runs = counting(READS[how]), 0
    for change in (lambda: None, lambda: cache.set("a", None), lambda: cache.delete("a")):
        change()
        assert (function(), function(), function.runs) == (READS[how](), READS[how](), runs := runs + 1)


def test_only_another_value_of_that_key_and_version_counts(backend):
    function = counting(lambda: cache.get("a"))
    cache.set("a", [1])
    assert function() == [1]
    cache.set_many({"a": [1], "b": 2}), cache.set("a", 3, version=2)
    assert (function(), function.runs) == ([1], 1)
    cache.set("a", [True]), cache.delete("a", version=2)
    assert (repr(function()), function.runs) == ("[True]", 2)
    cache.touch("a", 0)
    assert function() is None


def test_the_code_may_change_what_it_was_given(use_backend):
    cache.set("a", [Book.objects.get(pk=1)])
    function = counting(lambda: cache.get("a").pop().title)
    assert (function(), function(), function.runs) == ("Alpha", "Alpha", 1)


def test_an_inner_hit_passes_its_keys_on(use_backend):
    inner = counting(lambda: cache.get("a"))
    outer = counting(lambda: (inner(), cache.get("b")))
    assert (inner(), outer(), outer(), outer.runs) == (None, (None, None), (None, None), 1)
    cache.set("a", 1)
    assert outer() == (1, None)


def test_the_run_after_a_fill_is_stored(backend):
    def read_through():
        if (found := cache.get("a")) is None:
            cache.set("a", found := titles())
        return found[0]

    function = counting(read_through)
    assert ([function() for _ in range(4)], function.runs) == (["Alpha"] * 4, 2)
    assert refusals() == {"it found the key 'a' of the cache 'default' missing and filled it"}
    rename(), cache.delete("a")
    assert function() == "Renamed"


@pytest.mark.parametrize(
    "read",
    [lambda: cache.get_or_set("a", titles), lambda: async_to_sync(cache.aget_or_set)("a", ["Alpha"].copy)],
)
def test_get_or_set_is_stored_at_once(backend, read):
    function = counting(read)
    assert (function()[0], function()[0], function.runs) == ("Alpha", "Alpha", 1)
    cache.set("a", ["Other"])
    assert function() == ["Other"]


def test_setting_the_value_that_was_found_is_no_side_effect(use_backend):
    cache.set("a", 5)
    function = counting(lambda: cache.set("a", cache.get("a"), 60))
    assert (function(), function(), function.runs) == (None, None, 1)


def test_nor_is_a_fill_that_expires_at_once(backend):
    function = counting(lambda: cache.get("a") or cache.set("a", 1, 0))
    assert (function(), function(), function.runs) == (None, None, 1)
    cache.set("a", 2)
    assert function() == 2


def test_a_counter_goes_on_counting(use_backend):
    function = counting(lambda: cache.set("a", cache.get("a", 0) + 1))
    assert ([function() for _ in range(4)], cache.get("a")) == ([None] * 4, 4)


def test_what_happens_once_happens_once(use_backend):
    function = counting(lambda: cache.add("a", 1))
    assert ([function() for _ in range(4)], function.runs) == ([True, False, False, False], 2)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        *((name, ["a"]) for name in ("incr", "decr", "delete", "touch", "incr_version", "ttl", "aincr")),
        *[("set", ["a", 2]), ("aset", ["a", 2]), ("set_many", [{"a": 2}]), ("get", ["a", 0, 1, "client"])],
    ],
)
def test_any_other_use_is_a_side_effect(use_backend, method, arguments):
    use_backend(f"{__name__}.ThirdParty")

    def use():
        bound = getattr(cache, method)
        return (async_to_sync(bound) if method.startswith("a") else bound)(*arguments)

    function = counting(use)
    for _ in range(3):
        cache.set("a", 1), function()
    name = method.removeprefix("a")
    assert function.runs == 3
    assert refusals() == {
        f"it calls {name}() on the key 'a' of the cache 'default', which a hit would not do"
    }


def test_a_secret_in_a_key_is_not_shown(use_backend):
    counting(lambda: cache.set("session." + "x1" * 16, 1))()
    assert "'session.…'" in refusals().pop()


def test_a_backend_without_an_alias_cannot_be_read_again():
    counting(list)()
    own = LocMemCache("own", {})
    function = counting(lambda: own.get("a"))
    assert (function(), own.set("a", 1), function(), reasons()) == (None, None, 1, {"cache_write"})


def test_the_dummy_backend_is_no_input(use_backend):
    use_backend(STOCK + "dummy.DummyCache")
    function = counting(lambda: cache.get_or_set("a", None) or cache.set("a", 1))
    assert (function(), function(), function.runs) == (None, None, 1)


def test_a_fallback_for_a_backends_error_is_not_stored(use_backend, monkeypatch):
    def read():
        try:
            return cache.get("a")
        except OSError:
            return "down"

    use_backend(f"{__name__}.ThirdParty")
    function = counting(read)
    cache.set("a", 1)
    assert function() == 1
    with monkeypatch.context() as patched:
        patched.setattr(LocMemCache, "_has_expired", lambda *args: open("/"))  # noqa: SIM115
        assert function() == "down"
    assert function() == 1


def test_a_queryset_from_the_cache_may_be_used(use_backend):
    cache.set("a", Book.objects.filter(pk=1))
    function = counting(lambda: [book.title for book in cache.get("a")])
    assert (function(), hit(function), function.runs) == (["Alpha"], ["Alpha"], 1)
    rename(), cache.set("a", Book.objects.filter(pk=1))
    assert function() == ["Renamed"]


def test_an_async_function(use_backend):
    runs = []

    @cached("library")
    async def read():
        runs.append(1)
        return await cache.aget("a"), await Book.objects.acount()

    function = async_to_sync(read)
    assert (function(), function(), len(runs)) == ((None, 3), (None, 3), 1)
    cache.set("a", 1)
    assert function() == (1, 3)
    Book.objects.filter(pk=3).delete()
    assert function() == (1, 2)


def test_djangos_own_tag_inside_a_fragment(use_backend):
    page = template("{% load cache %}{% cache 60 name %}{{ books.0.title }}{% endcache %}")

    def render():
        return page.render({"books": Book.objects.order_by("pk")})

    assert [render(), render(), render(), rename(), render()] == ["Alpha"] * 3 + [None, "Alpha"]
    cache.clear()
    assert render() == "Renamed"
