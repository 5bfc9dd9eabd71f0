"""Collects what is read by the body of a cached function, fragment or page, and by each queryset."""

import math
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

from ..core.reasons import Bypass, Reason
from ..utils.clock import monotonic

if TYPE_CHECKING:
    from django.db.models import Model, QuerySet

    from ..core.entry import Entry
    from .reads import Lookup

MAX_SLOTS = 500
EPOCHS_APART = 1 << 40  # No two clocks of one epoch differ by this much within one call.


class Source(NamedTuple):
    """A connection that a body read from. Its result holds only for a caller who would read from its like."""

    alias: str
    routed_by: str | None  # The model for which the routers chose it, unless the body did.
    table: str
    database: str
    context: tuple[object, ...] | None  # None if a page's own code chose the tenant.


class Dependency(NamedTuple):
    """What one query or cached result was made from, and when."""

    slots: Collection[int]
    table_slots: Collection[int]  # These cover `slots`, which may be those of rows.
    tables: Collection[str] = ()
    sources: Collection[Source] = ()
    clock: int | None = None  # A time of the store at which it was current.
    uncommitted: Collection[str] = ()  # Aliases on which it read what its transaction wrote.
    expires: float = math.inf
    has_own_timeout: bool = True  # If not, a body's own timeout replaces `expires`.


class Recorder:
    """What one body has read so far."""

    def __init__(self, *, has_own_timeout: bool, opts_in: bool = True) -> None:
        self.has_own_timeout = has_own_timeout
        self.opts_in = opts_in  # Whether its queries are cached in spite of USE_CACHE.
        self.outer: Recorder | None = None
        self.has_ended = False
        self.slots: set[int] = set()
        self.table_slots: set[int] = set()
        self.tables: set[str] = set()
        self.sources: set[Source] = set()
        self.uncommitted: set[str] = set()
        self.expires = math.inf
        self.clock: int | None = None  # The earliest of its dependencies'.
        self.refusal: Bypass | None = None
        self.own_refusal: Bypass | None = None  # One that does not hold for the bodies around it.
        # These two are looked into only if it is to be stored.
        self.empty_queries: list[QuerySet[Any]] = []
        self.reused: list[tuple[Evaluation, list[object]]] = []  # Results from before the body.
        # By id, the querysets from before the body whose use needs no more work, or forbids storing.
        self.known: dict[int, tuple[object, Bypass | None]] = {}

    def begin(self) -> None:
        self.outer = running_recorder()
        current_recorder.set(self)

    def end(self) -> None:
        """Hand what was read to the body around this one. It may be called again."""
        if (outer := self.outer) is not None:
            outer.depend_on(self.total())
            outer.empty_queries += self.empty_queries
            if self.refusal is not None:
                outer.refuse(self.refusal)
        self.has_ended = True
        running_recorder()

    def depend_on(self, dependency: Dependency) -> None:
        slots, table_slots, tables, sources, clock, uncommitted, expires, has_own_timeout = dependency
        if len(self.slots) <= MAX_SLOTS:
            self.slots.update(slots)
        self.table_slots.update(table_slots)
        self.tables.update(tables)
        self.sources.update(sources)
        self.uncommitted.update(uncommitted)
        if expires < self.expires and (has_own_timeout or not self.has_own_timeout):
            self.expires = expires
        if clock is not None and clock != self.clock:
            if self.clock is not None and abs(clock - self.clock) > EPOCHS_APART:
                self.refuse(Bypass(Reason.STORE_UNAVAILABLE))
            if self.clock is None or clock < self.clock:  # No call, at which another thread could get in.
                self.clock = clock

    def refuse(self, why: Bypass) -> None:
        self.refusal = self.refusal or why

    def refuse_alone(self, why: Bypass | None) -> None:
        self.own_refusal = self.own_refusal or why

    def total(self) -> Dependency:
        slots = self.slots if len(self.slots) <= MAX_SLOTS else self.table_slots
        return Dependency(
            slots, self.table_slots, self.tables, self.sources, self.clock, self.uncommitted, self.expires
        )

    def is_within(self, other: "Recorder") -> bool:
        return self is other or (self.outer is not None and self.outer.is_within(other))


class Evaluation:
    """What was read to fill one queryset. A body that uses the queryset later depends on the same."""

    __slots__ = ("attributes", "dependencies", "empty_queries", "is_unknown", "recorder")

    def __init__(self, *, is_unknown: bool = False) -> None:
        self.dependencies: list[Dependency] = []
        self.empty_queries: tuple[QuerySet[Any], ...] = ()
        self.is_unknown = is_unknown  # Whether some read went past the cache.
        self.attributes: set[str] = set()  # The names of those that it gave its instances.
        self.recorder = running_recorder()

    def is_reliable(self) -> bool:
        # What a transaction has read of its own writes may have been rolled back since.
        is_committed = not any(each.uncommitted for each in self.dependencies)
        return bool(self.dependencies or self.empty_queries) and is_committed and not self.is_unknown

    def include(self, other: "Evaluation | None") -> None:
        if other is None or other.is_unknown or len(self.dependencies) > MAX_SLOTS:
            self.is_unknown = True
        elif other is not self:
            self.dependencies += other.dependencies
            self.empty_queries += other.empty_queries
            self.attributes |= other.attributes

    def __reduce__(self) -> tuple[Callable[[], None], tuple[()]]:
        return type(None), ()  # A pickled queryset must need nothing of this package.


current_recorder: ContextVar[Recorder | None] = ContextVar("l2cache_recording", default=None)
current_evaluation: ContextVar[Evaluation | None] = ContextVar("l2cache_evaluation", default=None)


def running_recorder() -> Recorder | None:
    """A task or thread may outlive the body that began it, and must not go on recording for that."""
    recorder = current_recorder.get()
    while recorder is not None and recorder.has_ended:
        current_recorder.set(recorder := recorder.outer)
    return recorder


def outward_from(recorder: Recorder | None) -> Iterator[Recorder]:
    """Yield this body, and then each that is around it."""
    while recorder is not None:
        yield recorder
        recorder = recorder.outer


def is_opted_in() -> bool:
    """Tell whether the running body has its queries cached in spite of USE_CACHE."""
    return (recorder := running_recorder()) is not None and recorder.opts_in


def note(dependency: Dependency) -> None:
    if (recorder := running_recorder()) is not None:
        recorder.depend_on(dependency)
    if (evaluation := current_evaluation.get()) is not None:
        evaluation.dependencies.append(dependency)


def note_read(
    lookup: "Lookup", entry: "Entry | None", model: "type[Model]", is_routed: bool, has_own_timeout: bool
) -> None:
    """Note a query that was answered. `entry` is the one that it found or stored."""
    if current_recorder.get() is None and current_evaluation.get() is None:
        return
    footprint, key, alias = lookup.footprint, lookup.key, lookup.manager.connection.alias
    source = Source(
        alias, key.model if is_routed else None, model._meta.db_table, key.database, key.context[1:]
    )
    if entry is None:
        slots, expires = footprint.slots, monotonic() + lookup.timeout
    else:
        slots, expires = entry.slots, entry.created + min(entry.lifetime, lookup.timeout)
    uncommitted = (alias,) if lookup.is_own else ()
    clock = lookup.fresh_at()
    note(
        Dependency(
            slots, footprint.slots, footprint.tables, (source,), clock, uncommitted, expires, has_own_timeout
        )
    )


def note_empty(queryset: "QuerySet[Any]") -> None:
    """Note a query that sent no SQL. What made it empty, such as a list of keys, may come from its tables."""
    if (recorder := running_recorder()) is not None:
        recorder.empty_queries.append(queryset)
    if (evaluation := current_evaluation.get()) is not None:
        evaluation.empty_queries += (queryset,)


def note_untracked(model: "type[Model] | None") -> None:
    if model is not None and (current_recorder.get() or current_evaluation.get()):
        refuse_recording(Bypass(Reason.NO_NAMESPACE, model._meta.label))


def refuse_recording(why: Bypass) -> None:
    """Keep the body that is running, if any, from being stored."""
    if (recorder := running_recorder()) is not None:
        recorder.refuse(why)
    if (evaluation := current_evaluation.get()) is not None:
        evaluation.is_unknown = True
