"""What an operator does to the caches. Unlike a write, each raises StoreError if others cannot be told."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from django.db import OperationalError

from ..core import slots
from ..core.entry import Entry
from ..core.keys import CacheKey
from ..core.versions import Invalidation
from ..engine import invalidation
from ..engine.writes import announce
from ..runtime import Runtime, current
from ..runtime.namespaces import NamespaceCache
from ..runtime.pause import PAUSED
from ..stores.base import StoreError
from .fields import CLEARED
from .reporter import current_reporter


def sharers_of(namespace: str) -> list[str]:
    """Return the other namespaces that use this one's cache."""
    known = current().namespaces
    return [name for name in known if name != namespace and known[name].cache is known[namespace].cache]


def clear(*namespaces: str) -> list[str]:
    """Clear these namespaces, or all if none is given. Return them with those that share their caches."""
    with _delivered() as runtime:
        caches = frozenset(runtime.namespaces[name].cache.name for name in namespaces or runtime.namespaces)
        invalidation.clear_caches(runtime, caches)
    with suppress(StoreError):  # The entries are outdated already; this only frees their memory sooner.
        current_reporter().post(CLEARED)
    return [name for name, each in runtime.namespaces.items() if each.cache.name in caches]


def invalidate(tables: Collection[str], using: str | None = None) -> None:
    """No tables stand for all."""
    with _delivered() as runtime:
        invalidation.invalidate_tables(runtime, tables or None, using)


def held_as(digest: str) -> Iterator[tuple[NamespaceCache, CacheKey, Entry]]:
    """Find the entry with this digest among those of this process."""
    for cache in current().caches.values():
        for key in cache.keys():  # noqa: SIM118
            if isinstance(entry := cache.peek(key), Entry) and entry.name.hex() == digest:
                yield cache, key, entry


def evict(digest: str) -> None:
    with _delivered() as runtime:
        announce(runtime, None, Invalidation(frozenset({slots.of_entry(bytes.fromhex(digest))})))
    for cache, key, _ in held_as(digest):  # Other processes free their copies at the next read.
        cache.outermost.remove(key)


def pause() -> None:
    """The order must stand before the clear, which is what makes other processes look for it."""
    current_reporter().post(PAUSED)
    clear()
    current().pause.ask()


def resume() -> None:
    current_reporter().post(PAUSED, withdraw=True)
    current().pause.ask()


def reset_statistics() -> None:
    current_reporter().reset_everywhere()


def probe_store(runtime: Runtime) -> None:
    if runtime.store is not None:
        runtime.store.read([cache.slot for cache in runtime.caches.values()])


@contextmanager
def _delivered() -> Iterator[Runtime]:
    runtime = current()
    probe_store(runtime)
    try:
        yield runtime
    except OperationalError as error:  # ON_STORE_ERROR is "raise".
        raise StoreError(str(error)) from error
    probe_store(runtime)  # A store that has lost a write answers no read.
