from collections.abc import Hashable
from typing import Any

from .base import Cache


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
