"""Collects what the body of a cached function or fragment reads."""

import math
from collections.abc import Iterable
from contextvars import ContextVar
from typing import Any

from ..reasons import Bypass

MAX_SLOTS = 500


class Recording:
    def __init__(self) -> None:
        self.slots: set[int] = set()
        self.table_slots: set[int] = set()  # These cover `slots`, should they grow too many.
        self.tables: set[str] = set()
        self.sources: set[Any] = set()  # How each read chose its connection, and that one's state.
        self.expires = math.inf
        self.refusal: Bypass | None = None

    def add(
        self, slots: Iterable[int], table_slots: Iterable[int], tables: Iterable[str], expires: float
    ) -> None:
        if len(self.slots) <= MAX_SLOTS:
            self.slots.update(slots)
        self.table_slots.update(table_slots)
        self.tables.update(tables)
        self.expires = min(self.expires, expires)

    def dependencies(self) -> set[int]:
        return self.slots if len(self.slots) <= MAX_SLOTS else self.table_slots


current_recording: ContextVar[Recording | None] = ContextVar("l2cache_recording", default=None)


def refuse_recording(why: Bypass) -> None:
    """Keep the function that is running, if any, from being stored."""
    if (recording := current_recording.get()) is not None and recording.refusal is None:
        recording.refusal = why
