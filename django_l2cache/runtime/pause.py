"""
Learns whether an operator has paused the cache, at no cost to hits and without polling.

Pausing posts an order among the shared figures, and then clears every cache. So each process's next read is a
miss, and only a miss that finds its cache newly cleared asks for the order. A paused process asks again
as its reads come, about once a second.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue

from ..core.reasons import Bypass, Reason
from ..stores.base import StoreView
from ..stores.counts import Counts, SharedCounts, StoreError
from ..utils.clock import monotonic
from ..utils.threads import start_thread

# The field holds the time of the order. A reset by any release spares the fields that begin with "cleared".
PAUSED = ("cleared", "paused")

# In seconds: how long a read waits for the answer, and how soon another may wait after an answer or none.
PATIENCE = 1.0
ASK_AGAIN_AFTER, RETRY_AFTER = 1.0, 10.0


class Pause:
    is_on = False
    is_in_doubt = False  # A cache was cleared too soon after the last answer, so the reporter is to ask.

    def __init__(self, shared_counts: Callable[[], SharedCounts]) -> None:
        self._shared_counts = shared_counts
        self._cleared_at: dict[int, int] = {}  # The version of each cache's slot at the last miss.
        self._answered_at = self._may_wait_at = 0.0

    def check_at_miss(self, view: StoreView, cache_slot: int) -> None:
        """Raise Bypass if the cache has been paused since the last miss."""
        cleared_at = view.versions((cache_slot,)).last_change
        if cleared_at != self._cleared_at.get(cache_slot):
            self.is_in_doubt = True
            self._cleared_at[cache_slot] = cleared_at
            self.check()

    def check(self) -> None:
        """Raise Bypass if the cache is paused."""
        if (now := monotonic()) >= self._may_wait_at:
            self._may_wait_at = now + RETRY_AFTER
            # Another thread asks, since the caller's connection may be in a transaction or an old snapshot.
            answered: SimpleQueue[None] = SimpleQueue()
            if start_thread(partial(self._ask_for_reader, answered), "l2cache-pause"):
                with suppress(Empty):
                    answered.get(timeout=PATIENCE)
        if self.is_on:
            raise Bypass(Reason.PAUSED)

    def ask(self) -> None:
        """Raise StoreError if the figures cannot be read. The process then carries on as it was."""
        self.is_in_doubt, asked_at = False, monotonic()
        self.obey(self._shared_counts().read(PAUSED)[0], asked_at)

    def obey(self, orders: Counts, asked_at: float) -> None:
        if asked_at >= self._answered_at:  # A slow answer must not undo a later one.
            self._answered_at, self.is_on = asked_at, PAUSED in orders

    def _ask_for_reader(self, answered: SimpleQueue[None]) -> None:
        try:
            with suppress(StoreError):
                self.ask()
                self._may_wait_at = self._answered_at + ASK_AGAIN_AFTER
        finally:
            answered.put(None)
