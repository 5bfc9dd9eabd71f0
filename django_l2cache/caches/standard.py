"""The base store and the three decorators that a namespace has by default, innermost first."""

import logging
from collections.abc import Callable, Hashable
from threading import RLock
from typing import Any, TypeVar, TypeVarTuple

from ..core.entry import Entry
from ..core.frozen import Pickled, freeze, thaw
from ..utils.forks import repair_after_fork
from ..utils.interrupts import interrupt_behind
from ..utils.locks import is_held
from .base import Cache, CacheDecorator

logger = logging.getLogger("django_l2cache")

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class PerpetualCache(Cache):
    """The base store: keeps everything until it is told otherwise."""

    def __init__(self, id: str) -> None:
        self.id = id
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable) -> Any:
        return self._values.get(key)

    def put(self, key: Hashable, value: Any) -> None:
        self._values[key] = value

    def remove(self, key: Hashable) -> None:
        self._values.pop(key, None)

    def clear(self) -> None:
        self._values.clear()

    def size(self) -> int:
        return len(self._values)


class SerializedCache(CacheDecorator):
    """Keeps callers' changes out of the cache. Immutable values need no copy."""

    def get(self, key: Hashable) -> Any:
        value = self.delegate.get(key)
        return thaw(value) if type(value) is Pickled else value

    def put(self, key: Hashable, value: Any) -> None:
        if isinstance(value, Entry):
            # Only an entry's value is frozen. The reader thaws that once the entry has proved fresh.
            value.freeze()
        else:
            value, _ = freeze(value)
        self.delegate.put(key, value)


class LoggingCache(CacheDecorator):
    """Counts requests and hits, and logs their ratio at debug level."""

    def __init__(self, delegate: Cache) -> None:
        super().__init__(delegate)
        self.requests = 0
        self.hits = 0

    def get(self, key: Hashable) -> Any:
        value = self.delegate.get(key)
        self.requests += 1
        if value is not None:
            self.hits += 1
        if logger.isEnabledFor(logging.DEBUG):
            logger.debug("Cache hit ratio [%s]: %.3f", self.id, self.hits / self.requests)
        return value

    def retract_hit(self) -> None:
        """Count a value that its reader found to be stale as a miss."""
        self.hits -= 1


class SynchronizedCache(CacheDecorator):
    """Lets one thread at a time into the layers below."""

    def __init__(self, delegate: Cache) -> None:
        super().__init__(delegate)
        self.lock = RLock()
        repair_after_fork(self)

    def get(self, key: Hashable) -> Any:
        try:  # This repeats locked(), to spare every hit a call.
            with self.lock:
                return self.delegate.get(key)
        except BaseException:
            self._let_go()
            raise

    def put(self, key: Hashable, value: Any) -> None:
        self._change(self.delegate.put, key, value)

    def remove(self, key: Hashable) -> None:
        self._change(self.delegate.remove, key)

    def clear(self) -> None:
        self._change(self.delegate.clear)

    def size(self) -> int:
        return self.locked(self.delegate.size)

    def locked(self, action: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        try:
            with self.lock:
                return action(*arguments)
        except BaseException:
            self._let_go()
            raise

    def after_fork(self) -> None:
        was_free, self.lock = self.lock.acquire(blocking=False), RLock()
        if not was_free:  # Another thread was half-way through a change.
            self.clear()

    def _change(self, action: Callable[[*Arguments], None], *arguments: *Arguments) -> None:
        try:
            self.locked(action, *arguments)
        except BaseException as error:
            if interrupt_behind(error):  # The layers' accounts of what they hold may now disagree.
                self.locked(self.delegate.clear)
            raise

    def _let_go(self) -> None:
        if is_held(self.lock):  # An interruption has struck just inside the `with`.
            self.lock.release()
