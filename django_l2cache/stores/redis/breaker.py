"""Keeps callers away from a Redis that has failed, and makes up for the outage when it is back."""

import atexit
import logging
from collections.abc import Callable
from functools import partial
from threading import Event, Lock

from ...utils.clock import monotonic
from ...utils.forks import repair_after_fork
from ...utils.interrupts import reraise_interrupt
from ...utils.threads import start_thread
from .node import Fault

logger = logging.getLogger("django_l2cache")

PROBE_EVERY = 0.25
PROBE_WHILE_WANTED = 60.0  # Seconds after the last caller, unless a write was lost.


class Breaker:
    """`recover` must tell the store that changes may have been lost, or raise Fault."""

    def __init__(self, recover: Callable[[], None]) -> None:
        self.is_open = False
        self._has_lost_write = False
        self.cause = ""
        self._recover = recover
        self._is_slow = False  # Whether the last attempt took long to fail.
        self._trips = 0
        self._wanted_at = 0.0
        self.after_fork()
        repair_after_fork(self)

    def after_fork(self) -> None:
        self._lock = Lock()
        self._stop: Event | None = None  # Set to end the prober; None while there is none.

    def trip(self, fault: Fault | None) -> None:
        """Note a fault, or with None a lost change."""
        with self._lock:
            was_open, self.is_open = self.is_open, True
            self._trips += 1
            if fault is not None:
                self.cause, self._is_slow = str(fault), fault.is_timeout
            elif not self._has_lost_write:
                atexit.register(self._recover_at_exit)
                self._has_lost_write = True
        if not was_open:
            logger.warning("Redis is away, so reads go to the database. %s", self.cause)
        self._keep_probing()

    def admits(self, *, is_write: bool) -> bool:
        """A write tries again if failures are quick: its process may exit before the next probe."""
        if is_write and not self._is_slow:
            self._attempt()
        if self.is_open:
            self._keep_probing()
        return not self.is_open

    def close(self) -> None:
        """Give up, even if Redis has not heard of a lost write."""
        atexit.unregister(self._recover_at_exit)
        with self._lock:
            if self._stop is not None:
                self._stop.set()
            self._stop, self._has_lost_write = None, False

    def _attempt(self) -> None:
        trips, began = self._trips, monotonic()
        try:
            self._recover()
        except Exception as error:  # Whatever it is, the prober must live on.
            reraise_interrupt(error)
            is_timeout = isinstance(error, Fault) and error.is_timeout
            # A name server that does not answer is slow without being a timeout.
            self.cause, self._is_slow = str(error), is_timeout or monotonic() - began > PROBE_EVERY
            return
        with self._lock:
            self._is_slow = False
            # A change that was lost meanwhile is not made up for.
            if trips != self._trips or not self.is_open:
                return
            self.is_open = self._has_lost_write = False
            atexit.unregister(self._recover_at_exit)
        logger.warning("Redis is back. Nothing from before the outage will be served.")

    def _keep_probing(self) -> None:
        self._wanted_at = monotonic()
        with self._lock:
            if self._stop is None:
                stop = Event()
                if start_thread(partial(self._probe, stop), "l2cache-redis"):
                    self._stop = stop

    def _probe(self, stop: Event) -> None:
        while not stop.wait(PROBE_EVERY):
            if self.is_open:
                self._attempt()
            with self._lock:
                is_wanted = self._has_lost_write or monotonic() - self._wanted_at < PROBE_WHILE_WANTED
                if self._stop is not stop:  # The thread's start was interrupted, so another will be started.
                    return
                if not (self.is_open and is_wanted):
                    self._stop = None
                    return

    def _recover_at_exit(self) -> None:
        self._attempt()
        if self._has_lost_write:
            logger.error(
                "This process exits with an invalidation that Redis has not received. %s", self.cause
            )
