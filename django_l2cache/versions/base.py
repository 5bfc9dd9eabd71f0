"""
The protocol that both stores speak.

A store has one clock. A change advances it and gives the new time to some slots. A result is fresh
while `newest <= the clock from before it was read <= the clock now`, where `newest` is the highest version
among its slots. Each epoch of a store counts from a random point, so other epochs' times fail that test.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

# Stands for the version of a slot whose writer is committing: newer than every clock.
MARKED = 1 << 128

# A mark belongs to the period in which it was placed, and lapses at the end of the next one.
MARK_PERIOD = 5


class StoreError(Exception):
    """The version store cannot be used just now."""


class VersionStore(ABC):
    kind: str
    location: str  # Fit to show: no password.

    @abstractmethod
    def read(self, slots: Sequence[int]) -> tuple[int, int]:
        """Return the newest version among the slots, and the clock."""

    @abstractmethod
    def change(self, slots: Collection[int], *, mark: bool = False, lift: int | None = None) -> int:
        """
        Give the slots a new version, and return the current period.

        `mark` places a mark on them, and `lift` takes off one that was placed in that period.
        """

    @abstractmethod
    def owe(self) -> None:
        """Note that a change was lost. Nothing is served until a new epoch has made up for it."""

    @abstractmethod
    def age(self, slots: Sequence[int]) -> float:
        """Return the seconds since any of the slots changed, on the store's own clock."""

    @abstractmethod
    def past_clock(self) -> int:
        """Return a time that the clock has reached, without a round trip; 0 if none is known."""
