from collections.abc import Hashable
from typing import Any

from ..core.entry import Entry
from ..core.frozen import freeze, thaw
from .base import CacheDecorator


class SerializedCache(CacheDecorator):
    """Keeps callers' changes out of the cache. Immutable values need no copy."""

    def get(self, key: Hashable) -> Any:
        return thaw(self.delegate.get(key))

    def put(self, key: Hashable, value: Any) -> None:
        if isinstance(value, Entry):
            # Only its value: the reader thaws that once the entry has proved fresh.
            value.freeze()
        else:
            value, _ = freeze(value)
        self.delegate.put(key, value)
