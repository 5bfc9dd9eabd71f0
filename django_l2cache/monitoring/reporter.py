"""The thread that adds this process's counts to the shared ones, and obeys operators' orders."""

import atexit
import logging
import os
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from threading import Event, RLock
from typing import NoReturn

from django.core.signals import setting_changed

from ..core.entry import Entry
from ..runtime import Runtime, counters, current
from ..runtime.namespaces import NamespaceCache
from ..runtime.pause import PAUSED
from ..stores.base import MARKED, StoreError
from ..stores.counts import Counts, Field, SharedCounts
from ..utils import patches
from ..utils.clock import monotonic
from ..utils.forks import repair_after_fork, was_forked
from ..utils.patches import Feature, patch
from ..utils.threads import start_thread
from .description import settings_digest
from .fields import CLEARED, GONE_AFTER, RESET, SINCE, TAG, counted, growth, held, surplus

logger = logging.getLogger("django_l2cache")

HEARTBEAT = GONE_AFTER / 3
SPARE_FIELDS = 300
TICK = 1  # Seconds between checkpoints.
KEPT_CHECKPOINTS = 15


def process_name() -> str:
    return f"{socket.gethostname()}:{os.getpid()}"


class Reporter:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.after_fork()
        repair_after_fork(self)

    @cached_property
    def shared(self) -> SharedCounts:
        return self.runtime.shared_counts()

    @cached_property
    def tag(self) -> str:
        return TAG + settings_digest(self.runtime)

    def after_fork(self) -> None:
        self._lock = RLock()  # Also keeps threads apart at the file, whose lock covers a whole process.
        self._stopped = Event()
        self._is_running = False
        self._counting_since = monotonic()
        self._orders: Counts | None = None
        # A forked child has new counters, but its parent's caches.
        self._reported: Counts = {
            ("total", name, "evictions"): cache.bounds.evictions
            for name, cache in self.runtime.caches.items()
        }
        # A process hears of a reset only at its next report. These tell it what it had counted before.
        self._checkpoints: deque[tuple[float, Counts]] = deque(maxlen=KEPT_CHECKPOINTS)
        self._carried_over: Counts = {}  # What it has counted between a reset and hearing of it.
        self._held: Counts = {}
        self._seen = 0.0
        self._prune_above = 0
        self._has_counted = False

    def start(self) -> None:
        # No lock, as a query calls this. A second thread would only report more often.
        if not self._is_running:
            self._has_counted = True
            if was_forked():
                patches.install(Feature.FORKED)
            self._is_running = start_thread(self._run, "l2cache-monitoring")

    def stop(self) -> None:
        self._stopped.set()

    def report(self, *, is_last: bool = False) -> None:
        """Raise StoreError if the store is away. The counts then go with the next report."""
        if not self._has_counted:
            return
        with self._lock, self.shared.visit():
            beginnings = (SINCE, (self.tag, *SINCE))
            orders, now = self._read_and_obey(*beginnings)
            counts, holding = counted(self.runtime), held(self.runtime, process_name())
            added = growth(self._reported, counts, now, self.tag)
            for field, amount in self._carried_over.items():
                added[field] += amount
            if not (added or is_last or holding != self._held or now - self._seen >= HEARTBEAT):
                return
            presence = {**holding, ("seen", process_name()): now}
            began = now - (monotonic() - self._counting_since)
            times: Counts = {field: began for field in beginnings if field not in orders}
            times[self.tag, "seen"] = now
            if is_last:
                size = self.shared.update(added, times, presence)
            else:
                size = self.shared.update(added, presence | times, ())
            self._start_from(counts)
            self._held, self._seen = holding, now
            if size > self._prune_above:
                self._prune_above = self.shared.update({}, {}, surplus(*self.shared.read())) + SPARE_FIELDS

    def take_checkpoint(self) -> None:
        with self._lock:
            self._checkpoints.append((monotonic(), counted(self.runtime)))

    def reset_everywhere(self) -> None:
        with self._lock:
            stored, now = self.shared.read()
            counts = [field for field in stored if field[0] not in ("seen", "held", *CLEARED)]
            self.shared.update({}, {SINCE: now, RESET: now}, counts)
            self.reset_here()
            self._read_and_obey()

    def reset_here(self) -> None:
        with self._lock:
            for namespace in self.runtime.namespaces.values():
                namespace.counters.reset()
            for cache in self.runtime.caches.values():
                cache.bounds.evictions = cache.logging.requests = cache.logging.hits = 0
            self.runtime.sampler.reset()
            self._start_from({})

    def post(self, order: Field, *, withdraw: bool = False) -> None:
        """Leave an order for all processes among the shared figures, or take it back."""
        with self._lock:
            if withdraw:
                self.shared.update({}, {}, [order])
            else:
                self.shared.update({}, {order: self.shared.read(order)[1]}, ())

    def _start_from(self, counts: Counts) -> None:
        self._reported, self._carried_over = counts, {}
        self._checkpoints.clear()

    def _read_and_obey(self, *others: Field) -> tuple[Counts, float]:
        asked_at = monotonic()
        orders, now = self.shared.read(RESET, CLEARED, PAUSED, *others)
        self.runtime.pause.obey(orders, asked_at)
        posted_at = {field: asked_at - (now - time) for field, time in orders.items()}
        if self._orders is None:  # What was posted before this process counted does not concern it.
            self._orders = {each: orders[each] for each in orders if posted_at[each] < self._counting_since}
        news = {field for field, time in orders.items() if time != self._orders.get(field)}
        self._orders = orders
        if RESET in news:
            earlier = [counts for taken_at, counts in self._checkpoints if taken_at <= posted_at[RESET]]
            since_reset = growth([self._reported, *earlier][-1], counted(self.runtime), now, self.tag)
            self.reset_here()
            self._carried_over, self._counting_since = since_reset, posted_at[RESET]
        if CLEARED in news:
            for cache in self.runtime.caches.values():
                self._free_cleared(cache)
        return orders, now

    def _free_cleared(self, cache: NamespaceCache) -> None:
        cleared, _ = self.runtime.version_store.read((cache.slot,))
        for key in cache.keys() if cleared != MARKED else ():
            if isinstance(entry := cache.peek(key), Entry) and entry.dependencies.read_at < cleared:
                cache.outermost.remove(key)

    def _run(self) -> None:
        reported_at = monotonic()
        while not self._stopped.wait(min(TICK, self.shared.interval)):
            try:
                self.take_checkpoint()
                if monotonic() - reported_at >= self.shared.interval:
                    reported_at = monotonic()
                    self.report()
                if self.runtime.pause.is_in_doubt:
                    self.runtime.pause.ask()
            except StoreError as error:
                logger.debug("The cache's figures could not be shared: %s", error)
            except Exception:
                logger.exception("The cache's figures could not be shared.")


_reporter: Reporter | None = None


def current_reporter() -> Reporter:
    """Return the reporter for the present settings."""
    global _reporter
    runtime = current()
    if (reporter := _reporter) is None or reporter.runtime is not runtime:
        if reporter is not None:
            reporter.stop()
        reporter = _reporter = Reporter(runtime)
    return reporter


def install() -> None:
    if start not in counters.on_first_count:
        counters.on_first_count.append(start)
    setting_changed.connect(stop_if_outdated)


def start() -> None:
    current_reporter().start()


def stop_if_outdated(*, setting: str, **kwargs: object) -> None:
    global _reporter
    if setting == "L2CACHE" and _reporter is not None:
        _reporter.stop()
        _reporter = None


@atexit.register
def _report_at_exit() -> None:
    if _reporter is not None:
        with suppress(StoreError):
            _reporter.report(is_last=True)


@patch(os, "_exit", feature=Feature.FORKED)
def report_before_exit(exit_at_once: Callable[[int], NoReturn]) -> Callable[[int], NoReturn]:
    """The forked children of Celery, RQ and multiprocessing skip atexit, and would lose their last counts."""

    def report_and_exit(status: int) -> NoReturn:
        try:
            _report_at_exit()
        finally:
            exit_at_once(status)

    return report_and_exit
