from contextlib import suppress
from time import monotonic
from types import SimpleNamespace

from django_l2cache.core.dependencies import Dependencies
from django_l2cache.core.entry import Entry
from django_l2cache.stores.base import StoreError
from tests.support.queries import counted
from tests.support.redis_servers import eventually
from tests.testapp.models import Book

NAME = b"0123456789abcdef"
SLOTS = (7, 20_000)
VERSIONS = "l2:versions"
SHORT = 1  # A TIMEOUT for tests that must sit through it, and through the quiet period that follows.


def at(url):
    return SimpleNamespace(settings=lambda **options: {"REDIS_URL": url, "REDIS_OPTIONS": options})


def entry_for(store, value="rows", slots=SLOTS, lifetime=60.0):
    now = monotonic()
    entry = Entry(
        value, Dependencies(slots, slots, ("table",), store.read(slots).now, now + lifetime), now, 0.25
    )
    entry.freeze()
    return entry


def published(store, name=NAME, **options):
    entry = entry_for(store, **options)
    store.publish([(name, entry, entry.lifetime)])
    return entry


def is_fresh(store, entry):
    with suppress(StoreError):
        fetched = store.fetch(NAME, entry.dependencies.slots, entry.dependencies.read_at, None)
        return max(fetched.versions.values()) <= entry.dependencies.read_at <= fetched.clock
    return False


def problem_of(store):
    try:
        store.read(())
    except StoreError as error:
        return str(error)


def await_service(store, never_fresh=None):
    def is_up():
        was_up = not problem_of(store)
        assert never_fresh is None or not is_fresh(store, never_fresh)
        return was_up

    eventually(is_up, "the store serves again")


def title():
    return Book.objects.filter(pages=100).values_list("title", flat=True).get()


def retitle(text):
    Book.objects.filter(pk=1).update(title=text)


def await_hit(expected):
    """Every answer on the way must be right too."""

    def is_hit():
        result, queries = counted(title)
        assert result == expected
        return not queries

    eventually(is_hit, "hits return")
