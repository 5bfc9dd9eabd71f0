"""What an operator does to the caches. Unlike a write, each raises StoreError if others cannot be told."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from django.db import OperationalError
from django.db.models import Model

from .. import api
from ..runtime import current
from ..stores.base import StoreError
from .reporter import current_reporter


def clear(namespace: str | None) -> None:
    with _delivered():
        api.clear(namespace)
    with suppress(StoreError):  # The entries are outdated already; this only frees their memory sooner.
        current_reporter().post_cleared()


def invalidate(models_or_tables: Sequence[type[Model] | str], using: str | None = None) -> None:
    with _delivered():
        api.invalidate(*models_or_tables, using=using)


def evict(digest: bytes) -> None:
    with _delivered():
        api.evict(digest)
    for cache in current().caches.values():  # Other processes free their copies at the next read.
        keys = cache.keys()
        for key in keys:
            if getattr(cache.peek(key), "name", None) == digest:
                cache.outermost.remove(key)


def reset_statistics() -> None:
    current_reporter().reset_everywhere()


@contextmanager
def _delivered() -> Iterator[None]:
    runtime = current()
    slots = [cache.slot for cache in runtime.caches.values()]
    runtime.versions.read(slots)
    try:
        yield
    except OperationalError as error:  # ON_STORE_ERROR is "raise".
        raise StoreError(str(error)) from error
    runtime.versions.read(slots)  # A store that is owed a change answers no read.
