"""Keeps what was worked out from SQL, querysets and pages. All memos together stay within one budget."""

from collections.abc import Callable
from typing import Generic, TypeVar

V = TypeVar("V")
Key = object  # Anything hashable. To mypy, a tuple that holds a class is not Hashable.

MIN_BUDGET, MAX_BUDGET = 4 << 20, 256 << 20
ITEM_BYTES = 200
# Each memo's share of the budget. They add up to 1.
QUERYSETS, SELECTS, STATEMENTS, PAGES = 0.65, 0.15, 0.1, 0.1

_budget = MIN_BUDGET


def set_budget(cache_bytes: int) -> None:
    """Give the memos half of what the namespaces' caches may hold together."""
    global _budget
    _budget = min(max(cache_bytes // 2, MIN_BUDGET), MAX_BUDGET)


class Memo(Generic[V]):
    """Two generations. What is used moves to the young one, and when that is full the old one is dropped."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._young = _Young(self._revive)
        # Returns the value or None. A key in the young generation is found without running Python code.
        self.get: Callable[[Key], V | None] = self._young.__getitem__
        self.clear()

    def clear(self, **signal_arguments: object) -> None:
        self._young.clear()
        self._young_items: dict[Key, tuple[V, int]] = {}  # Each value with its bytes.
        self._old_items: dict[Key, tuple[V, int]] = {}
        self._young_bytes = 0

    def keep(self, key: Key, value: V, nbytes: int = 0) -> V:
        """`nbytes` is what the key and the value take, if that may be much."""
        if self.has_room_for(nbytes):
            self._add(key, value, nbytes + ITEM_BYTES)
        return value

    def has_room_for(self, nbytes: int) -> bool:
        return nbytes <= self.limit() // 32

    def limit(self) -> int:
        return int(_budget * self._share)

    def _revive(self, key: Key) -> V | None:
        if (item := self._old_items.pop(key, None)) is None:
            return None
        self._add(key, *item)
        return item[0]

    def _add(self, key: Key, value: V, nbytes: int) -> None:
        self._young_bytes += nbytes
        if self._young_bytes > self.limit() // 2:
            self._old_items, self._young_items, self._young_bytes = self._young_items, {}, nbytes
            self._young.clear()
        self._young_items[key] = value, nbytes
        self._young[key] = value


class _Young(dict[Key, V | None]):
    def __init__(self, revive: Callable[[Key], V | None]) -> None:
        self._revive = revive

    def __missing__(self, key: Key) -> V | None:
        return self._revive(key)


def has_seen(memo: Memo[object], key: Key) -> bool:
    """Tell whether this was asked before. Only the key's hash is kept."""
    if memo.get(number := hash(key)):
        return True
    memo.keep(number, True)
    return False
