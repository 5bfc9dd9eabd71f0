from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from threading import get_ident
from typing import Any

from ..utils.clock import monotonic
from ..utils.forks import repair_after_fork
from .base import Cache, CacheDecorator


class Latch:
    """As an Event, but each step is one call, so that an interruption leaves no lock held."""

    def __init__(self) -> None:
        self._is_set = False
        self._token: SimpleQueue[None] = SimpleQueue()  # Passed from one waiter to the next.

    def is_set(self) -> bool:
        return self._is_set

    def set(self) -> None:
        self._is_set = True
        self._token.put(None)

    def wait(self, timeout: float) -> bool:
        if not self._is_set:
            with suppress(Empty):
                self._token.put(self._token.get(timeout=timeout))
        return self._is_set


@dataclass(slots=True, eq=False)
class Load:
    """One caller's load of one key, for which others wait."""

    done: Latch = field(default_factory=Latch)
    thread: int = field(default_factory=get_ident)
    began_at: float = field(default_factory=monotonic)
    value: Any = None


class BlockingCache(CacheDecorator):
    """
    Lets one caller load a missing key while others wait, for at most `timeout` seconds.

    A claim covers one load and is separate from put(). A transaction puts only at commit, and a
    claim held until then deadlocks two transactions that miss two keys in opposite order.
    """

    def __init__(self, delegate: Cache, timeout: float = 5) -> None:
        super().__init__(delegate)
        self.timeout = timeout
        self._loads: dict[Hashable, Load] = {}
        repair_after_fork(self)

    def claim(self, key: Hashable) -> tuple[Load, bool]:
        """Return the key's load, and whether the caller owns it and so must release it."""
        mine = Load()
        load = self._loads.setdefault(key, mine)
        return load, load is mine

    def release(self, key: Hashable, value: Any = None, load: Load | None = None) -> None:
        """End a load, by default the key's present one, and hand its value to those who wait."""
        if (load := load or self._loads.get(key)) is not None:
            if self._loads.get(key) is load:
                self._loads.pop(key, None)
            load.value = value
            load.done.set()

    def release_own(self, key: Hashable) -> None:
        """End this thread's load of the key, if a claim that was interrupted has begun one."""
        if (load := self._loads.get(key)) is not None and load.thread == get_ident():
            self.release(key, None, load)

    def after_fork(self) -> None:
        self._loads = {}
