"""
The protocol that all version stores speak.

A store has one clock. A change advances it and gives the new time to some slots. A result is fresh
while `newest <= the clock from before it was read <= the clock now`, where `newest` is the highest version
among its slots. Each epoch of a store counts from a random point, so other epochs' times fail that test.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from contextlib import suppress
from threading import RLock
from typing import TYPE_CHECKING

from ..core.reasons import Notice

if TYPE_CHECKING:
    from django.db.backends.base.base import BaseDatabaseWrapper

    from ..db.staging import Loaded
    from ..engine.reads import Lookup
    from .counts import SharedCounts

logger = logging.getLogger("django_l2cache")

# Stands for the version of a slot whose writer is committing: newer than every clock.
MARKED = 1 << 128

# A mark belongs to the period in which it was placed, and lapses at the end of the next one.
MARK_PERIOD = 5


class StoreError(Exception):
    """The version store cannot be used just now."""


class VersionStore(ABC):
    kind: str
    location: str  # Fit to show: no password.
    lookup_class: "type[Lookup]"  # How a read checks its entry against this store.
    is_local = False  # Whether reading or changing a version is too cheap to be worth avoiding.
    sees_writes = False  # Whether it learns of writes from the database, and not from those who make them.

    @abstractmethod
    def read(self, slots: Sequence[int]) -> tuple[int, int]:
        """Return the newest version among the slots, and the clock."""

    @abstractmethod
    def change(
        self,
        slots: Collection[int],
        *,
        mark: bool = False,
        lift: int | None = None,
        receipt: list[int] | None = None,
    ) -> int:
        """
        Give the slots a new version, and return the current period.

        `mark` places a mark on them, and `lift` takes off one that was placed in that period. `receipt` is
        left with the period of the mark that now stands, or empty, even if an exception interrupts the call.
        """

    @abstractmethod
    def record_lost_write(self) -> None:
        """Note that a change was lost. Nothing is served until a new epoch has made up for it."""

    @abstractmethod
    def age(self, slots: Sequence[int]) -> float:
        """Return the seconds since any of the slots changed, on the store's own clock."""

    @abstractmethod
    def past_clock(self) -> int:
        """Return a time that the clock has reached, without a round trip; 0 if none is known."""

    @abstractmethod
    def identity(self) -> str:
        """Name the store so that only processes that share its versions get the same name."""

    @abstractmethod
    def shared_counts(self, project: str) -> "SharedCounts":
        """Return the place where the processes of this store share their figures."""

    def mark(self, slots: Collection[int], connection: "BaseDatabaseWrapper") -> "Mark":
        """Return the mark, not yet placed, for a write that this connection is about to commit."""
        return Mark(self, slots)

    def invalidate(self, slots: Collection[int], connection: "BaseDatabaseWrapper | None") -> None:
        """Change the slots in one step. `connection` is to the database that they concern, if any."""
        self.change(slots)

    def share_entries(self, batch: "Sequence[Loaded]") -> None:  # noqa: B027
        """Offer new entries to other processes, if the store keeps copies."""

    def notices(self) -> list[Notice]:
        """Say what keeps the store from caching as it should. It may ask the database."""
        return []


class Mark:
    """While it stands, nothing is served or stored for its slots. Each step may be cut short, or repeated."""

    __slots__ = ("_is_kept", "_lock", "_receipt", "_store", "slots")

    def __init__(self, store: VersionStore, slots: Collection[int]) -> None:
        self._store = store
        self._lock = RLock()  # Keeps a renewal, which another thread makes, apart from the lifting.
        self._receipt: list[int] = []
        self._is_kept = True
        self.slots = slots

    def place(self) -> None:
        self._store.change(self.slots, mark=True, receipt=self._receipt)

    def renew(self) -> None:
        if self._lock.acquire(blocking=False):
            try:
                with suppress(StoreError):
                    if self._is_kept and self._receipt:
                        self._store.change(
                            self.slots, mark=True, lift=self._receipt[0], receipt=self._receipt
                        )
            finally:
                self._lock.release()

    def lift(self) -> None:
        """Change the versions again, now that the write has ended."""
        try:
            self._store.change(self.slots, lift=self.abandon(), receipt=self._receipt)
        except StoreError as error:
            self._receipt.clear()
            logger.warning("An invalidation is owed to the version store: %s", error)
            self._store.record_lost_write()

    def abandon(self) -> int | None:
        """Leave the mark to lapse, and return its period if it stands."""
        self._is_kept = False
        with self._lock:
            return self._receipt[0] if self._receipt else None
