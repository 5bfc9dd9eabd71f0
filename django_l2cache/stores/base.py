"""The interface behind which each version store plugs in. core/versions.py says what a version is."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from contextlib import suppress
from threading import RLock

from django.db.backends.base.base import BaseDatabaseWrapper

from ..core.entry import Entry
from ..core.reasons import Notice
from ..core.versions import MARKED, Versions
from ..db.state import ConnectionState
from .counts import SharedCounts, StoreError

__all__ = ["MARKED", "MARK_PERIOD", "Mark", "StoreError", "StoreView", "VersionStore"]

logger = logging.getLogger("django_l2cache")

# A mark belongs to the period in which it was placed, and lapses at the end of the next one. In seconds.
MARK_PERIOD = 5


class StoreView(ABC):
    """
    The versions as one connection may see them during one read. Each method may raise StoreError.

    A view only answers. The reader decides from the answers what is fresh.
    """

    # The slots that the store itself knows the connection's open transaction to have written.
    uncommitted: frozenset[int] = frozenset()
    is_loading_elsewhere = False  # Whether a process on another host has claimed the key.

    @abstractmethod
    def versions(self, slots: Sequence[int]) -> Versions: ...

    def versions_of(self, entry: Entry) -> Versions:
        """Answer for an entry that this process holds."""
        return self.versions(entry.dependencies.slots)

    def versions_before_load(self, slots: Sequence[int], tables: Sequence[str]) -> Versions:
        """Answer for a result that is about to be loaded. Raise Bypass if a table cannot be followed."""
        return self.versions(slots)

    def shared_entry(self, name: bytes, slots: Sequence[int]) -> Entry | None:
        """Return the entry that another process has shared under this name. It may be outdated."""
        return None

    def share(self, entry: Entry) -> None:  # noqa: B027
        """Offer the entry that this read has loaded to other processes."""

    def through(self, other: ConnectionState, tables: tuple[str, ...]) -> "StoreView":
        """Return the view of another connection that the same result was read from."""
        return self

    def may_be_newer_than_snapshot(self, entry: Entry) -> bool:
        """Tell whether the entry may hold commits that the transaction's snapshot hides from this view."""
        return False

    def has_seen_write(self) -> bool:
        """Tell whether the store knows the connection to have written since this view was made."""
        return False

    def forget(self) -> None:  # noqa: B027
        """The reader has waited, so the next answer must come from the store again."""

    def close(self) -> None:  # noqa: B027
        """Give up any claim on the key. It may be called again."""


class VersionStore(ABC):
    kind: str
    location: str  # The location is shown to people, so it holds no password.
    is_local = False  # Whether reading or changing a version is too cheap to be worth avoiding.
    # Whether the database itself reports writes. The store then also learns the keys of inserted rows, what
    # triggers write, and the tables behind views, and a replica's versions are as old as its rows.
    sees_writes = False

    @abstractmethod
    def view(self, state: ConnectionState, tables: tuple[str, ...], claim_for: float | None) -> StoreView:
        """
        Begin a read of these tables on this connection.

        With `claim_for`, a miss claims its key for so many seconds, so that other hosts wait for it.
        """

    @abstractmethod
    def read(self, slots: Sequence[int]) -> Versions:
        """Return the versions as they are now, for a caller who is not reading a result."""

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
        """Note that an invalidation was lost. Nothing is served until a new epoch has made up for it."""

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
    def shared_counts(self, project: str) -> SharedCounts:
        """Return the place where the processes of this store share their figures."""

    def mark(self, slots: Collection[int], connection: BaseDatabaseWrapper) -> "Mark":
        """Return the mark, not yet placed, for a write that this connection is about to commit."""
        return Mark(self, slots)

    def invalidate(self, slots: Collection[int], connection: BaseDatabaseWrapper | None) -> None:
        """Change the slots in one step. `connection` is to the database that they concern, if any."""
        self.change(slots)

    def share_entries(self, entries: Sequence[Entry]) -> None:  # noqa: B027
        """Offer a committed transaction's entries to other processes, if the store keeps copies."""

    def notices(self) -> list[Notice]:
        """Say what keeps the store from caching as it should. It may ask the database."""
        return []


class Mark:
    """Keeps its slots from being served or stored during a commit. Each step may be cut short or redone."""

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
            logger.warning("An invalidation has not reached the version store: %s", error)
            self._store.record_lost_write()

    def abandon(self) -> int | None:
        """Leave the mark to lapse, and return its period if it stands."""
        self._is_kept = False
        with self._lock:
            return self._receipt[0] if self._receipt else None
