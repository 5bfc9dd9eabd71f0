"""Collects what the body of a cached function or fragment reads."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from ..reasons import Bypass, Reason

MAX_SLOTS = 500
EPOCHS_APART = 1 << 40  # No two clocks of one epoch differ by this much within one call.


class Source(NamedTuple):
    """A connection that a body read from. Its result holds only for a caller who would read from its like."""

    alias: str
    routed_by: str | None  # The model for which the routers chose it, unless the body did.
    table: str
    database: str
    context: tuple[Any, ...]


class Recording:
    def __init__(self, *, has_own_timeout: bool) -> None:
        self.has_own_timeout = has_own_timeout  # If so, it replaces the TIMEOUT of what the body reads.
        self.slots: set[int] = set()
        self.table_slots: set[int] = set()  # These cover `slots`, should they grow too many.
        self.tables: set[str] = set()
        self.sources: set[Source] = set()
        self.uncommitted: set[str] = set()  # Aliases on which it read what its transaction wrote.
        self.expires = math.inf
        self.clock: int | None = None  # The earliest at which one of its reads was found fresh.
        self.refusal: Bypass | None = None

    def add(
        self,
        slots: Iterable[int],
        table_slots: Iterable[int],
        tables: Iterable[str],
        sources: Iterable[Source],
        expires: float = math.inf,
    ) -> None:
        if len(self.slots) <= MAX_SLOTS:
            self.slots.update(slots)
        self.table_slots.update(table_slots)
        self.tables.update(tables)
        self.sources.update(sources)
        self.expires = min(self.expires, expires)

    def note_clock(self, clock: int) -> None:
        if self.clock is not None and abs(clock - self.clock) > EPOCHS_APART:
            self.refuse(Bypass(Reason.STORE_UNAVAILABLE))
        self.clock = clock if self.clock is None else min(self.clock, clock)

    def refuse(self, why: Bypass) -> None:
        self.refusal = self.refusal or why

    def merge(self, inner: "Recording") -> None:
        self.add(inner.dependencies(), inner.table_slots, inner.tables, inner.sources, inner.expires)
        self.uncommitted |= inner.uncommitted
        if inner.clock is not None:
            self.note_clock(inner.clock)
        if inner.refusal is not None:
            self.refuse(inner.refusal)

    def dependencies(self) -> set[int]:
        return self.slots if len(self.slots) <= MAX_SLOTS else self.table_slots


current_recording: ContextVar[Recording | None] = ContextVar("l2cache_recording", default=None)


@contextmanager
def recording_into(recording: Recording) -> Iterator[None]:
    """Whatever is recorded around this block gets the same, also if the block raises."""
    outer = current_recording.get()
    token = current_recording.set(recording)
    try:
        yield
    finally:
        current_recording.reset(token)
        if outer is not None:
            outer.merge(recording)


def refuse_recording(why: Bypass) -> None:
    """Keep the function that is running, if any, from being stored."""
    if (recording := current_recording.get()) is not None:
        recording.refuse(why)
