from dataclasses import dataclass
from typing import Any

from .frozen import freeze

# What an entry costs besides its value and its key's parameters: itself, the key, two dictionary items.
OVERHEAD = 700


@dataclass(slots=True, weakref_slot=True, eq=False)
class Entry:
    """A result, with what a reader needs to prove it fresh."""

    value: Any
    slots: tuple[int, ...]  # The versions that it depends on.
    clock: int  # The version store's clock from before it was read.
    created: float  # On this process's monotonic clock.
    lifetime: float
    tables: tuple[str, ...]
    cost: float  # Seconds that it took to load.
    nbytes: int = OVERHEAD
    hits: int = 0
    is_frozen: bool = False
    name: bytes = b""  # Its key's digest.
    sources: Any = None  # For a function: the connections that its body read from.
    instances: Any = None  # For a READ_ONLY namespace: what callers share.

    def freeze(self) -> None:
        if not self.is_frozen:
            self.value, weight = freeze(self.value)
            self.nbytes += weight
            self.is_frozen = True
