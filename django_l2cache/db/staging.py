"""Holds a transaction's reads until it commits, and publishes entries."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from ..core.entry import Entry
from ..core.keys import CacheKey
from ..runtime import Runtime
from ..runtime.namespaces import NamespaceCache
from ..utils.interrupts import reraise_interrupt
from .first_level import MAX_BYTES, MAX_ENTRIES

logger = logging.getLogger("django_l2cache")


class Loaded(NamedTuple):
    cache: NamespaceCache
    key: CacheKey
    entry: Entry


class TransactionalCache:
    """Staged entries, in the order of their reads. When it is full, further ones are not staged."""

    __slots__ = ("_bytes", "add_on_commit")

    def __init__(self) -> None:
        self.add_on_commit: list[Loaded] = []
        self._bytes = 0

    def stage(self, loaded: Loaded) -> None:
        if len(self.add_on_commit) < MAX_ENTRIES and self._bytes < MAX_BYTES:
            self.add_on_commit.append(loaded)
            self._bytes += loaded.entry.nbytes

    def keep_first(self, count: int) -> None:
        self._bytes -= sum(loaded.entry.nbytes for loaded in self.add_on_commit[count:])
        del self.add_on_commit[count:]


def publish(runtime: Runtime, batch: Sequence[Loaded]) -> None:
    """Entries keep the clock from before their read, so one that a write has overtaken is never served."""
    for cache, key, entry in batch:
        try:
            cache.outermost.put(key, entry)
        except Exception as error:
            reraise_interrupt(error)
            logger.exception("The cache %r could not store an entry.", cache.name)
    runtime.versions.share_entries(batch)
