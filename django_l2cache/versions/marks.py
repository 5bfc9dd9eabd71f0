"""A writer's mark, and the thread that keeps it from lapsing while a slow statement runs."""

import logging
from collections.abc import Collection
from contextlib import suppress
from threading import Lock, Thread
from time import sleep
from weakref import ref

from ..utils.clock import monotonic
from ..utils.forks import repair_after_fork
from .base import MARK_PERIOD, StoreError, VersionStore

logger = logging.getLogger("django_l2cache")

RENEW_EVERY = MARK_PERIOD / 5
IDLE_ROUNDS = 10


class Mark:
    """While it stands, nothing is served or stored for its slots."""

    __slots__ = ("__weakref__", "_lock", "_period", "_store", "placed_at", "slots")

    def __init__(self, store: VersionStore, slots: Collection[int]) -> None:
        self._store = store
        self._lock = Lock()
        self._period: int | None = None
        self.slots = slots
        self.placed_at = monotonic()

    def place(self) -> None:
        self._period = self._store.change(self.slots, mark=True)
        _keeper.keep(self)

    def renew(self) -> None:
        with self._lock, suppress(StoreError):
            if self._period is not None:
                self._period = self._store.change(self.slots, mark=True, lift=self._period)

    def lift(self) -> None:
        """Change the versions again, now that the write has ended."""
        try:
            self._store.change(self.slots, lift=self.abandon())
        except StoreError as error:
            logger.warning("An invalidation is owed to the version store: %s", error)
            self._store.owe()

    def abandon(self) -> int | None:
        """Leave the mark to lapse, as when the database may yet commit for a lost connection."""
        _keeper.marks.pop(id(self), None)
        with self._lock:
            period, self._period = self._period, None
        return period


class Keeper:
    def __init__(self) -> None:
        self.after_fork()
        repair_after_fork(self)

    def after_fork(self) -> None:
        self.marks: dict[int, ref[Mark]] = {}  # Weakly, so that one whose writer is gone lapses.
        self._lock = Lock()
        self._is_running = False

    def keep(self, mark: Mark) -> None:
        with self._lock:
            self.marks[id(mark)] = ref(mark)
            if not self._is_running:
                with suppress(RuntimeError):  # No new threads while the interpreter exits.
                    Thread(target=self._run, name="l2cache-marks", daemon=True).start()
                    self._is_running = True

    def _run(self) -> None:
        idle_rounds = 0
        while True:
            sleep(RENEW_EVERY)
            with self._lock:
                idle_rounds = 0 if self.marks else idle_rounds + 1
                if idle_rounds >= IDLE_ROUNDS:
                    self._is_running = False
                    return
            self._renew_marks()

    def _renew_marks(self) -> None:
        with self._lock:
            found = {key: reference() for key, reference in self.marks.copy().items()}
            for key in [key for key, mark in found.items() if mark is None]:
                self.marks.pop(key, None)
        for mark in found.values():
            if mark is not None and monotonic() - mark.placed_at >= RENEW_EVERY:
                mark.renew()


_keeper = Keeper()
