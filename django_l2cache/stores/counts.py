"""Where the processes of one version store add up their figures."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress

Field = tuple[str, ...]
Counts = dict[Field, float]


class StoreError(Exception):
    """The version store cannot be used just now."""


class SharedCounts(ABC):
    """Numbers by name, which all processes add to. Its methods raise StoreError."""

    interval: float  # Seconds between a process's reports.

    @abstractmethod
    def read(self, *fields: Field) -> tuple[Counts, float]:
        """Return these fields, or all if none are named, and the time on the store's clock."""

    @abstractmethod
    def update(self, add: Counts, put: Counts, drop: Iterable[Field]) -> int:
        """Make the changes in one step, and return the number of fields."""

    def visit(self) -> AbstractContextManager[None]:
        """Surround several calls, which may then share a connection."""
        return nullcontext()


class NoSharedCounts(SharedCounts):
    """Stands in where there is no place for the figures."""

    interval = 3600

    def __init__(self, cause: str) -> None:
        self._cause = cause

    def read(self, *fields: Field) -> tuple[Counts, float]:
        raise StoreError(self._cause)

    def update(self, add: Counts, put: Counts, drop: Iterable[Field]) -> int:
        raise StoreError(self._cause)


def encoded(field: Field) -> str:
    return json.dumps(field)


def decoded(pairs: Iterable[tuple[str | bytes, str | bytes | float]]) -> Counts:
    """Keep the pairs that are well formed."""
    counts: Counts = {}
    for name, number in pairs:
        with suppress(ValueError, TypeError):
            field = tuple(json.loads(name))
            if set(map(type, field)) == {str} and 0 <= float(number) < math.inf:
                counts[field] = float(number)
    return counts
