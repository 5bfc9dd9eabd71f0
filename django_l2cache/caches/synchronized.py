from collections.abc import Callable, Hashable
from threading import RLock
from typing import Any, TypeVar, TypeVarTuple

from ..utils.forks import repair_after_fork
from ..utils.interrupts import interrupt_behind
from ..utils.locks import is_held
from .base import Cache, CacheDecorator

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class SynchronizedCache(CacheDecorator):
    """Lets one thread at a time into the layers below."""

    def __init__(self, delegate: Cache) -> None:
        super().__init__(delegate)
        self.lock = RLock()
        repair_after_fork(self)

    def get(self, key: Hashable) -> Any:
        try:  # As locked() does. Every hit comes this way.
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
