"""What a namespace has done in this process. Updates take no lock, so a count may be slightly low."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from .. import signals
from ..core import mismatches
from ..core.entry import Entry
from ..core.keys import CacheKey
from ..core.mismatches import Cause
from ..core.reasons import Bypass
from ..utils.forks import repair_after_fork

logger = logging.getLogger("django_l2cache")

MAX_DETAILS = 200
# When queries must be forgotten, a rare one that saves much time ranks with a frequent one.
READS_PER_SECOND_SAVED = 1000

PAGE = "page "  # With its path, the name of one page.
PAGES = "pages"  # All pages together, where a query has its model's label.

# Called when a namespace counts something for the first time since its creation, a reset or a fork.
on_first_count: list[Callable[[], None]] = []


def names_pages(label: str) -> bool:
    """Tell whether a label is that of a page, or of several, and not of a model, function or fragment."""
    return label.startswith(PAGE) or label in (PAGES, f"other {PAGES}")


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
class ReadCounts:
    """The reads of one model, or those of one query whatever its parameters."""

    hits: int = 0
    misses: int = 0
    seconds_saved: float = 0.0
    bypasses: int = 0  # Only pages count these.

    @property
    def reads(self) -> int:
        return self.hits + self.misses + self.bypasses

    @property
    def weight(self) -> float:
        return self.reads + self.seconds_saved * READS_PER_SECOND_SAVED

    @property
    def hit_ratio(self) -> float:
        return self.hits / self.reads if self.reads else 0.0


class QueryCounts(NamedTuple):
    model: str  # Its label; PAGES for a page; empty for a function or fragment.
    own: ReadCounts
    of_model: ReadCounts


class Counters:
    def __init__(self, namespace: str) -> None:
        self.namespace = namespace
        self.reset()
        repair_after_fork(self)

    def reset(self) -> None:
        self.hits = self.local_hits = self.misses = self.invalidations = 0
        self.audits = self.mismatches = self.revalidations = 0
        self.mismatched: Counter[tuple[str, str]] = Counter()  # By cause, and model or name of the code.
        self.bypasses: Counter[str] = Counter()
        self.unstored: Counter[str] = Counter()  # Misses whose result was not kept, by reason.
        self.uncached: Counter[tuple[str, str, str]] = Counter()  # Both kinds, by reason, detail and model.
        self.invalidated_by: Counter[str] = Counter()
        self.tables_read: dict[str, set[str]] = {}  # By the model whose queries read them.
        self.queries: dict[str, QueryCounts] = {}  # The busiest, by SQL.
        self.models: dict[str, ReadCounts] = {}  # By label.
        self._has_counted = False

    @property
    def seconds_saved(self) -> float:
        return sum(counts.seconds_saved for counts in list(self.models.values()))

    def after_fork(self) -> None:
        self.reset()  # Or a sum over workers would count the parent's reads once for each.

    def hit(self, sender: object, key: CacheKey, entry: Entry, local: bool) -> None:
        if local:
            self.local_hits += 1
        else:
            self.hits += 1
        entry.hits += 1
        _, own, of_model = self.queries.get(key.sql) or self._new_query(key)
        own.hits += 1
        own.seconds_saved += entry.cost
        of_model.hits += 1
        of_model.seconds_saved += entry.cost
        if signals.cache_hit.receivers:
            signals.cache_hit.send_robust(sender, namespace=self.namespace, key=key, local=local)

    def miss(self, sender: object, key: CacheKey, duration: float, tables: Iterable[str]) -> None:
        self.misses += 1
        model, own, of_model = self.queries.get(key.sql) or self._new_query(key)
        self.tables_read.setdefault(model, set()).update(tables)
        own.misses += 1
        of_model.misses += 1
        if signals.cache_miss.receivers:
            signals.cache_miss.send_robust(sender, namespace=self.namespace, key=key, duration=duration)

    def bypass(self, sender: object, label: str, why: Bypass) -> None:
        self.bypasses[why.reason.value] += 1
        self._note_case(label, why)
        if names_pages(label):
            _, own, of_model = self.queries.get(label) or self._new_query(CacheKey("", PAGES, label, ()))
            own.bypasses += 1
            of_model.bypasses += 1
        if signals.cache_bypass.receivers:
            details = {"name": label, "reason": why.reason.value, "description": str(why)}
            signals.cache_bypass.send_robust(sender, namespace=self.namespace, **details)

    def not_stored(self, label: str, why: Bypass) -> None:
        self.unstored[why.reason.value] += 1
        self._note_case(label, why)

    def audited(self) -> None:
        self._note_counting()
        self.audits += 1

    def mismatch(self, sender: object, key: CacheKey, cause: Cause) -> None:
        self.mismatches += 1
        case = (cause.value, key.model or key.sql)
        if case in self.mismatched or len(self.mismatched) < MAX_DETAILS:
            self.mismatched[case] += 1
        texts = {"description": mismatches.DESCRIPTIONS[cause], "remedy": mismatches.REMEDIES[cause]}
        logger.warning("A cached answer for %r was wrong. %s %s", case[1], *texts.values())
        signals.cache_mismatch.send_robust(
            sender, namespace=self.namespace, key=key, cause=cause.value, **texts
        )

    def invalidated(self, tables: Iterable[str]) -> None:
        self._note_counting()
        self.invalidations += 1
        for table in tables:
            self.invalidated_by[table] += 1

    def _note_case(self, label: str, why: Bypass) -> None:
        self._note_counting()
        case = (why.reason.value, why.detail, label)
        if case in self.uncached or len(self.uncached) < MAX_DETAILS:
            self.uncached[case] += 1

    def _note_counting(self) -> None:
        if not self._has_counted:
            self._has_counted = True
            for callback in on_first_count:
                callback()

    def _new_query(self, key: CacheKey) -> QueryCounts:
        self._note_counting()  # The first hit or miss is of a new query, so hit() need not check.
        if len(self.queries) >= MAX_DETAILS:
            busiest = sorted(self.queries.copy().items(), key=lambda item: -item[1].own.weight)
            self.queries = dict(busiest[: MAX_DETAILS // 2])
        model = key.model or (PAGES if key.sql.startswith(PAGE) else "")
        query = QueryCounts(model, ReadCounts(), self.models.setdefault(model, ReadCounts()))
        return self.queries.setdefault(key.sql, query)
