"""What a namespace has done in this process. Updates take no lock, so a count may be slightly low."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from .. import signals
from ..caches.entry import Entry
from ..reasons import Bypass
from ..utils.forks import repair_after_fork

MAX_DETAILS = 200

# Called when a namespace counts something for the first time since its creation, a reset or a fork.
on_first_count: list[Callable[[], None]] = []


@dataclass(kw_only=True)
class Outcomes:
    hits: int = 0
    local_hits: int = 0
    misses: int = 0

    @property
    def requests(self) -> int:
        return self.hits + self.local_hits + self.misses

    @property
    def hit_ratio(self) -> float:
        return (self.hits + self.local_hits) / self.requests if self.requests else 0.0


@dataclass(slots=True)
class Shape:
    """The reads that differ only in their parameters."""

    model: str
    hits: int = 0
    misses: int = 0
    seconds_saved: float = 0.0

    @property
    def requests(self) -> int:
        return self.hits + self.misses


class Counters:
    def __init__(self, namespace: str) -> None:
        self.namespace = namespace
        self.reset()
        repair_after_fork(self)

    def reset(self) -> None:
        self.hits = self.local_hits = self.misses = self.invalidations = 0
        self.seconds_saved = 0.0
        self.bypasses: Counter[str] = Counter()
        self.uncached: Counter[tuple[str, str, str]] = Counter()  # By reason, detail and model.
        self.invalidated_by: Counter[str] = Counter()
        self.tables_read: set[str] = set()
        self.shapes: dict[str, Shape] = {}  # By SQL.
        self._has_counted = False

    def after_fork(self) -> None:
        self.reset()  # Or a sum over workers would count the parent's reads once for each.

    def hit(self, sender: Any, key: Any, entry: Entry, local: bool) -> None:
        if local:
            self.local_hits += 1
        else:
            self.hits += 1
        entry.hits += 1
        self.seconds_saved += entry.cost
        shape = self.shapes.get(key.sql) or self._new_shape(key)
        shape.hits += 1
        shape.seconds_saved += entry.cost
        if signals.cache_hit.receivers:
            signals.cache_hit.send_robust(sender, namespace=self.namespace, key=key, local=local)

    def miss(self, sender: Any, key: Any, duration: float, tables: Iterable[str]) -> None:
        self.misses += 1
        self.tables_read.update(tables)
        (self.shapes.get(key.sql) or self._new_shape(key)).misses += 1
        if signals.cache_miss.receivers:
            signals.cache_miss.send_robust(sender, namespace=self.namespace, key=key, duration=duration)

    def bypass(self, sender: Any, label: str, why: Bypass) -> None:
        self.bypasses[why.reason.value] += 1
        self.not_stored(label, why)
        if signals.cache_bypass.receivers:
            details = {"name": label, "reason": why.reason.value, "description": str(why)}
            signals.cache_bypass.send_robust(sender, namespace=self.namespace, **details)

    def not_stored(self, label: str, why: Bypass) -> None:
        self._note_counting()
        detail = (why.reason.value, why.detail, label)
        if detail in self.uncached or len(self.uncached) < MAX_DETAILS:
            self.uncached[detail] += 1

    def invalidated(self, tables: Iterable[str]) -> None:
        self._note_counting()
        self.invalidations += 1
        for table in tables:
            self.invalidated_by[table] += 1

    def _note_counting(self) -> None:
        if not self._has_counted:
            self._has_counted = True
            for callback in on_first_count:
                callback()

    def _new_shape(self, key: Any) -> Shape:
        self._note_counting()  # The first hit or miss has a new shape, so hit() need not check.
        if len(self.shapes) >= MAX_DETAILS:
            busiest = sorted(self.shapes.copy().items(), key=lambda item: -item[1].requests)
            self.shapes = dict(busiest[: MAX_DETAILS // 2])
        return self.shapes.setdefault(key.sql, Shape(key.model))
