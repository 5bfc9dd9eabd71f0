"""What a result was made from. Queries, querysets, functions, fragments and pages all use this one type."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple, Protocol, TypeVar

T = TypeVar("T")

MAX_SLOTS = 500  # A result that read more rows than this depends on their whole tables.
MAX_QUERIES = 500  # A result that made more queries than this is not revalidated.
EPOCHS_APART = 1 << 40  # No two times of one epoch differ by this much within one call.
UNTIMED = 1 << 127  # The `read_at` of a dependency that was only declared. merge() passes over it.
NEVER_FRESH = 0  # Stands for a time that is not known. Every version is later.


class ConnectionKey(NamedTuple):
    """A connection that was read from. The result holds only for a caller who would see the same there."""

    alias: str
    routed_by: str | None  # The label of the model for which the routers chose the alias, if they did.
    table: str  # One of the tables that were read.
    database: str  # As in CacheKey.
    context: tuple[object, ...] | None  # The session and tenant, or None if a page's own code chose them.


class RecordedQuery(NamedTuple):
    """A query that cached code has made, in a form in which it can be asked again."""

    connection: ConnectionKey
    model: str  # The model's label.
    sql: str
    params: object  # Frozen, since the code that gave them may change them later.
    width: int
    timeout: float
    slots: tuple[int, ...]
    key_digest: bytes
    rows_digest: bytes


class Input(Protocol):
    """Something outside the database that cached code has read. It is hashable, and can be pickled."""

    def is_unchanged(self) -> bool:
        """Read it again, and compare."""

    def describe(self) -> list[str]:
        """Name what was read, for people."""


class Dependencies(NamedTuple):
    slots: tuple[int, ...]  # The rows' slots where the rows are known, and otherwise the tables'.
    table_slots: tuple[int, ...]  # Every write that changes one of `slots` changes one of these too.
    tables: tuple[str, ...] = ()
    read_at: int = UNTIMED  # A time on the store's clock from before the first read.
    expires: float = math.inf  # On this process's monotonic clock.
    connections: tuple[ConnectionKey, ...] = ()
    uncommitted: tuple[str, ...] = ()  # The aliases on which the transaction's own writes were read.
    inputs: tuple[Input, ...] = ()
    # True if `expires` only comes from a namespace's TIMEOUT, so that cached code may set a longer one.
    expires_by_default: bool = False
    # After a write, the queries can be asked again to see whether their rows have changed.
    queries: tuple[RecordedQuery, ...] = ()
    # With `queries`: the slots for which no query answers, such as those of depends_on, clear() and DDL.
    hard_slots: tuple[int, ...] = ()

    def without_queries(self) -> "Dependencies":
        return self._replace(queries=(), hard_slots=()) if self.queries else self


def merge(parts: Sequence[Dependencies], *, has_own_timeout: bool) -> Dependencies:
    """Return the dependencies of a result that was made from all these parts."""
    slots = _union(part.slots for part in parts)
    table_slots = _union(part.table_slots for part in parts)
    expiries = (part.expires for part in parts if not (has_own_timeout and part.expires_by_default))
    queries = _union(part.queries for part in parts)
    hard_slots = _union(part.hard_slots if part.queries else part.slots for part in parts) if queries else ()
    if len(queries) > MAX_QUERIES or len(hard_slots) > MAX_SLOTS:
        queries, hard_slots = (), ()
    return Dependencies(
        slots=slots if len(slots) <= MAX_SLOTS else table_slots,
        table_slots=table_slots,
        tables=tuple(sorted(_union(part.tables for part in parts))),
        read_at=_earliest({part.read_at for part in parts} - {UNTIMED}),
        expires=min(expiries, default=math.inf),
        connections=_union(part.connections for part in parts),
        uncommitted=_union(part.uncommitted for part in parts),
        inputs=_union(part.inputs for part in parts),
        queries=queries,
        hard_slots=hard_slots,
    )


def _union(groups: Iterable[Iterable[T]]) -> tuple[T, ...]:
    """Keep the order in which the items first came."""
    return tuple(dict.fromkeys(chain.from_iterable(groups)))


def _earliest(times: set[int]) -> int:
    if not times:
        return UNTIMED
    # If the store began a new epoch between two reads, the lower time may be the later one.
    return min(times) if max(times) - min(times) <= EPOCHS_APART else NEVER_FRESH
