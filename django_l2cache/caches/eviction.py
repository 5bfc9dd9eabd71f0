"""Decorators that bound a cache by entries and by bytes."""

import sys
from collections import OrderedDict
from collections.abc import Hashable
from contextlib import suppress
from typing import Any
from weakref import WeakValueDictionary

from ..utils.clock import monotonic
from . import memory
from .base import Cache, CacheDecorator


class FifoCache(CacheDecorator):
    """Evicts the key that was stored first. Storing a key again keeps its place."""

    def __init__(self, delegate: Cache, size: int = 1024, max_bytes: int = sys.maxsize) -> None:
        super().__init__(delegate)
        self.capacity = size
        self.max_bytes = max_bytes
        self.bytes = 0
        self.evictions = 0
        self._weights: OrderedDict[Hashable, int] = OrderedDict()

    def put(self, key: Hashable, value: Any) -> None:
        self.delegate.put(key, value)
        weight = getattr(value, "nbytes", None) or sys.getsizeof(value)
        self.bytes += weight - self._weights.get(key, 0)
        self._weights[key] = weight
        self._note_stored(key)
        while self._weights and self._is_overfull():
            self._evict(next(iter(self._weights)))

    def remove(self, key: Hashable) -> None:
        self.bytes -= self._weights.pop(key, 0)
        self.delegate.remove(key)

    def clear(self) -> None:
        self._weights.clear()
        self.bytes = 0
        self.delegate.clear()

    def size(self) -> int:
        return len(self._weights)

    def keys(self) -> list[Hashable]:
        """List the keys, next to be evicted first, without changing their order."""
        return list(self._weights)

    def _note_stored(self, key: Hashable) -> None:
        pass

    def _is_overfull(self) -> bool:
        return len(self._weights) > self.capacity or self.bytes > self.max_bytes

    def _evict(self, key: Hashable) -> None:
        self.remove(key)
        self.evictions += 1


class LruCache(FifoCache):
    """Evicts the key that has gone unused for longest."""

    def get(self, key: Hashable) -> Any:
        value = self.delegate.get(key)
        if value is not None:
            try:
                self._weights.move_to_end(key)
            except KeyError:  # A store that outlives the process already had it.
                self.put(key, value)
        return value

    def _note_stored(self, key: Hashable) -> None:
        self._weights.move_to_end(key)


class SoftCache(LruCache):
    """Holds the recent `size` values, and the others until memory is short or `max_bytes` is reached."""

    def __init__(self, delegate: Cache, size: int = 256, max_bytes: int = sys.maxsize) -> None:
        super().__init__(delegate, size, max_bytes)
        self._memory_is_short = False
        self._look_again_at = 0.0

    def _is_overfull(self) -> bool:
        if self.bytes > self.max_bytes:
            return True
        if len(self._weights) <= self.capacity:
            return False
        if (now := monotonic()) >= self._look_again_at:
            self._memory_is_short = memory.memory_is_short()
            self._look_again_at = now + 1
        return self._memory_is_short


class WeakCache(LruCache):
    """Holds the recent `size` values, and the others only while something else does."""

    def __init__(self, delegate: Cache, size: int = 256, max_bytes: int = sys.maxsize) -> None:
        super().__init__(delegate, size, max_bytes)
        self._held_elsewhere: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()

    def get(self, key: Hashable) -> Any:
        value = super().get(key)
        if value is None and (value := self._held_elsewhere.get(key)) is not None:
            self.put(key, value)
        return value

    def put(self, key: Hashable, value: Any) -> None:
        self._held_elsewhere.pop(key, None)
        super().put(key, value)

    def remove(self, key: Hashable) -> None:
        self._held_elsewhere.pop(key, None)
        super().remove(key)

    def clear(self) -> None:
        self._held_elsewhere.clear()
        super().clear()

    def size(self) -> int:
        return super().size() + len(self._held_elsewhere)

    def _evict(self, key: Hashable) -> None:
        value = self.delegate.get(key)
        super()._evict(key)
        with suppress(TypeError):  # Strings, numbers and tuples take no weak references.
            self._held_elsewhere[key] = value
