from collections.abc import Hashable
from typing import TypeVar

V = TypeVar("V")

MAX_WEIGHT = 4_000_000
MIN_WEIGHT = 1000


class Memo(dict[Hashable, V]):
    """Remembers what was worked out from SQL texts, and starts again when they weigh too much."""

    _weight = 0

    def keep(self, key: Hashable, value: V, text_length: int) -> V:
        if text_length <= MAX_WEIGHT // 16:
            self._weight += max(text_length, MIN_WEIGHT)
            if self._weight > MAX_WEIGHT:
                self.clear()
                self._weight = text_length
            self[key] = value
        return value
