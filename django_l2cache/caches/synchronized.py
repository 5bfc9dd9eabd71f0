from collections.abc import Hashable
from threading import Lock
from typing import Any

from ..utils.forks import repair_after_fork
from .base import Cache, CacheDecorator


class SynchronizedCache(CacheDecorator):
    """Lets one thread at a time into the layers below."""

    def __init__(self, delegate: Cache) -> None:
        super().__init__(delegate)
        self.lock = Lock()
        repair_after_fork(self)

    def get(self, key: Hashable) -> Any:
        with self.lock:
            return self.delegate.get(key)

    def put(self, key: Hashable, value: Any) -> None:
        with self.lock:
            self.delegate.put(key, value)

    def remove(self, key: Hashable) -> None:
        with self.lock:
            self.delegate.remove(key)

    def clear(self) -> None:
        with self.lock:
            self.delegate.clear()

    def size(self) -> int:
        with self.lock:
            return self.delegate.size()

    def after_fork(self) -> None:
        if self.lock.locked():  # Another thread was half-way through a change.
            self.lock = Lock()
            self.clear()
