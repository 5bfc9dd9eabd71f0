"""
What a version store answers, and what a write tells it.

A store has one clock. A write advances the clock, and gives the new time to some slots as their version.
Each epoch of a store counts from a random point, so that a time from another epoch fits nowhere in this one.
"""

from typing import NamedTuple

# The version of a slot whose writer is committing. It is later than every time on the clock.
MARKED = 1 << 128


class Versions(NamedTuple):
    """A store's answer about some slots."""

    last_change: int  # The highest version among the slots.
    now: int  # The store's clock.

    def unchanged_since(self, time: int) -> bool:
        # A time later than `now` is from another epoch of the store, so it proves nothing.
        return self.last_change <= time <= self.now


class Invalidation(NamedTuple):
    """The slots that a write outdates. The other fields let this process account for it."""

    slots: frozenset[int] = frozenset()
    tables: frozenset[str] = frozenset()
    caches: frozenset[str] = frozenset()  # The names of the namespaces' caches that it clears.
    alters_schema: bool = False

    def joined(self, other: "Invalidation") -> "Invalidation":
        if not self.slots:
            return other
        if other.slots <= self.slots and other.tables <= self.tables:
            return self
        return Invalidation(
            self.slots | other.slots,
            self.tables | other.tables,
            self.caches | other.caches,
            self.alters_schema or other.alters_schema,
        )


NO_INVALIDATION = Invalidation()
WHOLE_DATABASE = "*"  # Among an invalidation's tables, it stands for all of them.
