"""A writer's mark."""

import logging
from collections.abc import Collection
from contextlib import suppress
from threading import RLock

from .base import StoreError, VersionStore

logger = logging.getLogger("django_l2cache")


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
            self._store.owe()

    def abandon(self) -> int | None:
        """Leave the mark to lapse, and return its period if it stands."""
        self._is_kept = False
        with self._lock:
            return self._receipt[0] if self._receipt else None
