"""Holds all that is remembered about queries, within a number of bytes."""

from sys import getsizeof
from typing import Any, TypeVar

from ... import runtime as runtimes
from ..django_internals import Key

V = TypeVar("V")

MIN_BYTES, MAX_BYTES = 4 << 20, 256 << 20
ITEM_BYTES = 200


class Memory:
    """Two generations. What is used moves to the young one, and when that is full the old one is dropped."""

    def __init__(self) -> None:
        self.clear()

    def clear(self, **signal_arguments: object) -> None:
        self._young: dict[Key, tuple[Any, int]] = {}
        self._old: dict[Key, tuple[Any, int]] = {}
        self._young_bytes = 0
        self._limit = 0  # Worked out once the settings have been read.

    def get(self, key: Key) -> Any:
        if (item := self._young.get(key)) is None:
            if (item := self._old.pop(key, None)) is None:
                return None
            self._add(key, item)
        return item[0]

    def keep(self, key: Key, value: V, nbytes: int = 0) -> V:
        """`nbytes` is what the key and the value take, if that may be much."""
        if self.has_room_for(nbytes):
            self._add(key, (value, nbytes + ITEM_BYTES))
        return value

    def has_room_for(self, nbytes: int) -> bool:
        return nbytes <= self.limit() // 32

    def has_seen(self, key: Key) -> bool:
        """Tell whether this was asked before. Only the key's hash is kept."""
        if self.get(number := hash(key)):
            return True
        self._add(number, (True, ITEM_BYTES))
        return False

    def limit(self) -> int:
        """Return half of what the caches may hold together."""
        if not self._limit and (runtime := runtimes.built) is not None:
            allowed = sum(cache.options.max_bytes for cache in runtime.caches.values())
            self._limit = min(max(allowed // 2, MIN_BYTES), MAX_BYTES)
        return self._limit or MIN_BYTES

    def _add(self, key: Key, item: tuple[Any, int]) -> None:
        self._young_bytes += item[1]
        if self._young_bytes > self.limit() // 2:
            self._old, self._young, self._young_bytes = self._young, {}, item[1]
        self._young[key] = item


def bytes_of(value: object) -> int:
    """Weigh a key or a query's parameters."""
    if type(value) is tuple or type(value) is list:
        return getsizeof(value) + sum(map(bytes_of, value))
    return 0 if isinstance(value, type) else getsizeof(value)


memory = Memory()
