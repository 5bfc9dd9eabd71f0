from collections import OrderedDict

from ..core.entry import Entry
from ..core.keys import CacheKey

MAX_ENTRIES = 1000
MAX_BYTES = 16 * 1024 * 1024


class FirstLevelCache:
    """One connection's recent results. The oldest give way."""

    __slots__ = ("_bytes", "entries")

    def __init__(self) -> None:
        self.entries: OrderedDict[CacheKey, Entry] = OrderedDict()
        self._bytes = 0

    def put(self, key: CacheKey, entry: Entry) -> None:
        entries = self.entries
        if replaced := entries.pop(key, None):
            self._bytes -= replaced.nbytes
        entries[key] = entry
        self._bytes += entry.nbytes
        while len(entries) > MAX_ENTRIES or (self._bytes > MAX_BYTES and len(entries) > 1):
            self._bytes -= entries.popitem(last=False)[1].nbytes

    def clear(self) -> None:
        self.entries.clear()
        self._bytes = 0
