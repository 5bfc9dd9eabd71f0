from collections.abc import Hashable
from typing import Any

from ..utils.clock import monotonic
from .base import Cache, CacheDecorator


class ScheduledCache(CacheDecorator):
    """Clears everything at the first use after each `interval` seconds."""

    def __init__(self, delegate: Cache, interval: float) -> None:
        super().__init__(delegate)
        self.interval = interval
        self.cleared_at = monotonic()

    def get(self, key: Hashable) -> Any:
        self.clear_if_due()
        return self.delegate.get(key)

    def put(self, key: Hashable, value: Any) -> None:
        self.clear_if_due()
        self.delegate.put(key, value)

    def clear(self) -> None:
        self.cleared_at = monotonic()
        self.delegate.clear()

    def size(self) -> int:
        self.clear_if_due()
        return self.delegate.size()

    def clear_if_due(self) -> None:
        if monotonic() - self.cleared_at >= self.interval:
            self.clear()
