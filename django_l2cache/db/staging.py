"""Holds a transaction's reads until it commits."""

from typing import NamedTuple

from ..caches import Cache
from ..core.entry import Entry
from ..core.keys import CacheKey
from .first_level import MAX_BYTES, MAX_ENTRIES


class StagedEntry(NamedTuple):
    cache: Cache  # Where it goes at the commit.
    key: CacheKey
    entry: Entry


class TransactionalCache:
    """Staged entries, in the order of their reads. When it is full, further ones are not staged."""

    __slots__ = ("_bytes", "add_on_commit")

    def __init__(self) -> None:
        self.add_on_commit: list[StagedEntry] = []
        self._bytes = 0

    def stage(self, staged: StagedEntry) -> None:
        if len(self.add_on_commit) < MAX_ENTRIES and self._bytes < MAX_BYTES:
            self.add_on_commit.append(staged)
            self._bytes += staged.entry.nbytes

    def keep_first(self, count: int) -> None:
        self._bytes -= sum(staged.entry.nbytes for staged in self.add_on_commit[count:])
        del self.add_on_commit[count:]
