"""The lease for reading: decides whether a process may serve hits."""

import logging
from functools import partial
from time import sleep
from typing import NamedTuple

from django.db.backends.base.base import BaseDatabaseWrapper

from ...core import slots
from ...core.reasons import Bypass, Reason
from ...utils.clock import monotonic
from ...utils.interrupts import reraise_interrupt, suppress_faults
from ..base import StoreError
from .access import NoTable
from .lease import GRACE, LOOK_EVERY, REMEDY, TRUST, Holder, Look
from .table import KEPT_FOR, READ_LIFE, RENEW_AFTER, WRITE_LIFE, LeaseTable

logger = logging.getLogger("django_l2cache")

MARGIN = 2_000  # Milliseconds of a lease that must be left for a look to be trusted.
LONGEST_WAIT = 2.0  # For another thread's look.
RETRY_STAMP_AFTER = 5.0
JUMP = 5_000  # Milliseconds. A smaller step of the database's clock ends no lease that a writer relies on.

UNSURE = (Reason.STORE_UNAVAILABLE, "")


class Verdict(NamedTuple):
    holds_until: float  # For the calls that begin before this.
    refusal: tuple[Reason, str] | None


class History(NamedTuple):
    """What the looks so far have found. Times are on the database's clock."""

    looked_at: int = 0
    offset: float = 0.0
    had_row: bool = False
    rival_wrote_at: int = 0  # The latest time at which a rival may have written.
    settled: int = 0  # When this process last dropped the store's entries.

    def add(self, look: Look) -> "History":
        is_gap_known = look.now - self.looked_at < KEPT_FOR - WRITE_LIFE
        is_steady = is_gap_known and abs(look.offset - self.offset) < JUMP
        if (self.looked_at and not is_steady) or (self.had_row and not look.has_row):
            # A rival's lease may have been lost, pruned or cut short, and the rival may not know that yet.
            return History(look.now, look.offset, look.has_row, look.now + GRACE, 0)
        wrote_at = max((min(row.writes_until, look.now) for row in look.rivals), default=0)
        return History(look.now, look.offset, look.has_row, max(wrote_at, self.rival_wrote_at), self.settled)


class ReadLease:
    def __init__(self, holder: Holder) -> None:
        self._holder = holder
        self._history = History()
        self._verdict = Verdict(0.0, None)
        self._has_table = True  # Without the table no store has a lease, so a failed look stops nothing.
        self._looking_until = 0.0  # Not a lock, which an interruption or a fork could leave held.
        self.expire()

    def expire(self) -> None:
        self.serves_until = 0.0  # Until then, a hit need not call check_cacheable().
        self._look_at = self._stamp_at = 0.0

    def check_cacheable(self, connection: BaseDatabaseWrapper) -> None:
        """Raise Bypass unless no rival's write can have been committed without this store knowing."""
        called_at = monotonic()
        while self._verdict.holds_until <= called_at and monotonic() < self._looking_until:
            sleep(0.005)
        verdict = self._verdict
        if monotonic() >= self._look_at:
            verdict = self._renew(connection)
        elif verdict.holds_until <= called_at:
            # No writer waits for a store without a lease, so each of its reads needs a look of its own.
            if self._looking_until or not self._holder.access.is_at_hand(connection):
                raise Bypass(*UNSURE)
            verdict = self._judge(connection)
        if verdict.refusal is not None:
            raise Bypass(*verdict.refusal)

    def prepare_for_transaction(self, connection: BaseDatabaseWrapper, lead: float) -> None:
        """Look now if a look would soon be due, since inside the transaction it takes a side connection."""
        if self._verdict.holds_until and monotonic() + lead >= self._look_at:
            self._renew(connection)

    def _renew(self, connection: BaseDatabaseWrapper) -> Verdict:
        try:
            self._looking_until = self._look_at = monotonic() + LONGEST_WAIT
            return self._judge(connection)
        finally:
            self._looking_until, self._look_at = 0.0, min(self._look_at, monotonic() + LOOK_EVERY)

    def _judge(self, connection: BaseDatabaseWrapper) -> Verdict:
        """A look holds for the call that makes it, however long it takes."""
        began, refusal, has_lease = monotonic(), None, True
        try:
            look = self._look(connection)
            if writers := look.list_writers():
                refusal = (Reason.OTHER_STORE, "; ".join(writers))
            has_lease = look.own.reads_until > look.now + MARGIN
        except NoTable:
            self._has_table = False
        except Exception as error:
            reraise_interrupt(error)
            refusal, began = UNSURE if self._has_table else None, monotonic()
            if refusal not in (None, self._verdict.refusal) and not isinstance(error, StoreError):
                logger.warning("Nothing is cached until the leases can be read: %s", error)
        verdict = Verdict(began + TRUST if has_lease or refusal else began, refusal)
        _log_change(self._verdict, verdict)
        self._verdict, self._look_at = verdict, began + LOOK_EVERY
        self.serves_until = self._look_at if has_lease and not refusal else 0.0
        return verdict

    def _look(self, connection: BaseDatabaseWrapper) -> Look:
        """Unless a rival is writing, also renew the lease, and drop entries that a rival has outdated."""
        holder, history = self._holder, self._history
        look = holder.access.use(connection, partial(holder.look, holder.find_name(), history.looked_at))
        history, self._has_table = history.add(look), True
        settled = max(history.settled, look.own.settled if look.own.settled <= look.now else 0)
        whole, is_due = (slots.of_database(holder.database),), monotonic() >= self._stamp_at
        if not look.list_writers():
            # This raises for a store that is away, and renews any copy of a version that others have changed.
            holder.store.read(whole)
            if is_due and look.may_write and look.own.reads_until < look.now + READ_LIFE - RENEW_AFTER:
                self._stamp_at = monotonic() + RETRY_STAMP_AFTER
                stamp = partial(holder.stamp_and_look, LeaseTable.stamp_for_reading, look)
                with suppress_faults(Exception):  # As under a backup's locks. Reads go on without a lease.
                    look = holder.access.use_for_reader(connection, stamp)
                    history, self._stamp_at = history.add(look), 0.0
        if history.rival_wrote_at > settled and not look.list_writers():
            holder.store.invalidate(whole, None)
            history = history._replace(settled=look.now)
            if look.may_write:
                with suppress_faults(Exception):  # The store's other processes then drop its entries again.
                    holder.access.use_for_reader(connection, lambda table: table.settle(look.name, look.now))
        self._history = history
        return look


def _log_change(before: Verdict, after: Verdict) -> None:
    had_rival, has_rival = (each.refusal not in (None, UNSURE) for each in (before, after))
    if after.refusal and has_rival and not had_rival:
        logger.warning("Nothing is cached, because %s. %s", Bypass(*after.refusal), REMEDY)
    elif had_rival and after.refusal is None:
        logger.warning("No other version store writes to the database any more, so caching resumes.")
