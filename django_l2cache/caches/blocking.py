from collections.abc import Hashable
from dataclasses import dataclass, field
from threading import Event
from typing import Any

from ..utils.forks import repair_after_fork
from .base import Cache, CacheDecorator


@dataclass(slots=True, eq=False)
class Load:
    """One caller's load of one key, for which others wait."""

    done: Event = field(default_factory=Event)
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

    def release(self, key: Hashable, value: Any = None) -> None:
        """End the caller's load, and hand its value to those who wait."""
        if load := self._loads.pop(key, None):
            load.value = value
            load.done.set()

    def after_fork(self) -> None:
        self._loads = {}
