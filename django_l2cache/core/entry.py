from dataclasses import dataclass
from typing import Any

from .dependencies import Dependencies
from .frozen import freeze

# Bytes that an entry costs besides its value and its key's parameters: itself, its dependencies, the key,
# and two dictionary items.
OVERHEAD = 850


@dataclass(slots=True, weakref_slot=True, eq=False)
class Entry:
    """A result, with what a reader needs to prove it fresh. Times are on this process's monotonic clock."""

    value: Any
    dependencies: Dependencies
    created: float  # When the load began.
    cost: float  # The seconds that the load took, which each hit saves.
    finished: float = 0.0  # When the load's last query had ended.
    name: bytes = b""  # The key's digest, by which other processes know the entry.
    rows_digest: bytes = b""  # Of a query's rows, once cached code has read them.
    nbytes: int = OVERHEAD
    hits: int = 0
    is_frozen: bool = False
    variant: object = None  # If callers with one key may need different results: which of them it suits.
    instances: object = None  # In a READ_ONLY namespace: the objects that its callers share.

    @property
    def lifetime(self) -> float:
        return self.dependencies.expires - self.created

    def freeze(self) -> None:
        if not self.is_frozen:
            self.value, weight = freeze(self.value)
            self.nbytes += weight
            self.is_frozen = True
