import logging
from collections.abc import Hashable
from typing import Any

from .base import Cache, CacheDecorator

logger = logging.getLogger("django_l2cache")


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
