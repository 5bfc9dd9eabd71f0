"""The lease for writing: makes rivals stop serving before a write can be committed."""

import logging
from collections.abc import Callable
from functools import partial
from time import sleep

from django.db.backends.base.base import BaseDatabaseWrapper

from ...db.manager import Transaction
from ...db.state import ConnectionState
from ...utils.clock import monotonic
from ...utils.forks import repair_after_fork
from ...utils.interrupts import reraise_interrupt, suppress_faults
from ...utils.renewer import renewer
from .access import NoTable, ReadOnly, Refused, Work
from .lease import LOOK_EVERY, TRUST, Holder, Look
from .table import RENEW_AFTER, WRITE_LIFE, LeaseTable

logger = logging.getLogger("django_l2cache")

Use = Callable[[Work[Look]], Look]  # Does some work on the lease table.

WAIT = TRUST + 0.1
COVERS = 3.0  # Seconds after a look in which the lease surely stands. Shorter than GRACE.
SPARE = 4.0  # For so much longer the lease is likely to stand, so a failed look refuses no write.
RETRY_AFTER = 2.0
LONG_PAUSE = 10.0  # After a refusal, or the failure of a look that was only a precaution.
KEEP_EVERY = 4.0  # Between two looks in the background, each of which takes a side connection.
# A process that has had to wait keeps its lease for so long after a write, to spare the next one a wait.
LINGER = 30.0


class Keeper:
    """Renews a lease in the background for as long as someone holds this object."""

    def __init__(self, renew: Callable[[], None]) -> None:
        self.renew, self.began_at = renew, monotonic()
        renewer.keep(self)


class WriteLease:
    def __init__(self, holder: Holder) -> None:
        self._holder = holder
        self._held = ("", 0)  # The row's id and the lease's end, as the last look found them.
        self._writes_from = 0.0  # When the last wait for a rival ends, or 0 if there has been none lately.
        self._has_written = False
        self._failure: type[Exception] | None = None  # Why the last attempt to take the lease failed.
        self.expire()
        repair_after_fork(self)

    def after_fork(self) -> None:
        self._keeper: Keeper | None = None  # The child's renewer does not know the parent's keeper.

    def expire(self) -> None:
        self._look_at = self._prepare_at = 0.0  # When a write, or a new transaction, next looks at the table.
        self._retry_at = 0.0  # When the background next tries, after a failure.
        self._covered_until = self._kept_until = 0.0  # See COVERS and LINGER.
        # A failure inside a transaction must not put off the attempt that follows its commit.
        self._confirm_at = {False: 0.0, True: 0.0}
        self._keeper = None

    def await_turn(self, connection: BaseDatabaseWrapper | None) -> bool:
        """Return when no rival is serving hits, or False if an outage keeps the lease from being taken."""
        self._has_written, now, access = True, monotonic(), self._holder.access
        if now >= self._look_at:
            is_at_hand = connection is not None and access.is_at_hand(connection)
            if is_at_hand or now >= self._covered_until:
                self._take(partial(access.use, connection))
        if self._writes_from:
            self._wait()
        return now < self._covered_until + SPARE or self._failure in (Refused, ReadOnly)

    def confirm(self, connection: BaseDatabaseWrapper | None, *, has_committed: bool = False) -> None:
        """
        Call this after a write. If the lease may not have stood throughout, take it now.

        The process may have been paused, or have had no connection for the lease until its commit freed one.
        Rivals that have served in between stop now, and drop their entries before they serve again.
        """
        if (now := monotonic()) >= self._covered_until and now >= self._confirm_at[has_committed]:
            self._take(partial(self._holder.access.use, connection, has_committed=has_committed))
            self._confirm_at[has_committed] = self._look_at if self._failure else 0.0
        if self._writes_from or self._failure not in (None, ReadOnly):
            self._kept_until = now + LINGER
            self._keeper = self._keeper or Keeper(self._linger)
            self._wait()

    def prepare_for_transaction(self, connection: BaseDatabaseWrapper, lead: float) -> None:
        """A process that has written before takes its lease, and waits, before it can hold any lock."""
        if self._has_written and monotonic() + lead >= max(self._look_at, self._prepare_at):
            self._prepare_at, access = monotonic() + LONG_PAUSE, self._holder.access
            with suppress_faults(Exception):  # The transaction may only read. A write would try again.
                self._take_or_raise(
                    partial(access.use, connection), partial(access.use_for_reader, connection)
                )
                self._prepare_at = 0.0
        if self._writes_from:
            self._wait()

    def keep_for(self, state: ConnectionState, transaction: Transaction) -> None:
        """Take the lease before the transaction locks a row, and keep it until the transaction ends."""
        self.await_turn(state.connection)
        transaction.lease_keeper = Keeper(lambda: self.renew() if state.manager.transaction else None)

    def renew(self) -> None:
        """Keep the lease from lapsing. The renewer's thread calls this."""
        if monotonic() >= max(self._look_at, self._retry_at, self._covered_until - COVERS + KEEP_EVERY):
            self._take(partial(self._holder.access.use, None))

    def _linger(self) -> None:
        """After a write, keep a lease that was waited for, or go on trying for one that was not to be had."""
        is_owed = self._failure not in (None, Refused)  # Rivals keep the old rows until the outage is over.
        is_wanted = is_owed or ((self._writes_from or self._failure) and monotonic() < self._kept_until)
        if is_wanted and not self._holder.is_replaced():
            self.renew()
        else:
            self._keeper = None
            if self._writes_from < monotonic():
                self._writes_from = 0.0

    def _wait(self) -> None:
        if (remaining := self._writes_from - monotonic()) > 0:
            sleep(remaining)

    def _take(self, use: Use) -> None:
        try:
            self._take_or_raise(use, use)
        except Exception as error:
            reraise_interrupt(error)
            if self._failure is None:
                logger.warning("Other version stores may not hear of this process's writes: %s", error)
            self._failure = type(error)
            self._retry_at = monotonic() + (LONG_PAUSE if self._failure is Refused else RETRY_AFTER)
            # A server that is read-only refuses the write too. The first one that it takes needs the lease.
            if self._failure is not ReadOnly:
                self._look_at = self._retry_at

    def _take_or_raise(self, use: Use, use_to_stamp: Use) -> None:
        began = monotonic()
        with suppress_faults(NoTable):
            self._look(use, use_to_stamp)
        self._failure = None
        self._look_at, self._covered_until = began + LOOK_EVERY, began + COVERS

    def _look(self, use: Use, use_to_stamp: Use) -> None:
        name = self._holder.find_name()
        look = use(partial(self._holder.look, name, None))
        held_id, held_until = self._held
        held_until = min(held_until, look.own.writes_until) if held_id == name.id else 0
        if look.own.writes_until < look.now + WRITE_LIFE - RENEW_AFTER:
            look = use_to_stamp(partial(self._holder.stamp_and_look, LeaseTable.stamp_for_writing, look))
            if look.own.writes_until < look.now + RENEW_AFTER:
                raise TimeoutError("the stamp was committed too late")
        # If the lease is new, a rival may still trust a look from before it.
        if held_until <= look.now and any(row.reads_until > look.now for row in look.rivals):
            self._writes_from = monotonic() + WAIT
        self._held = (name.id, look.own.writes_until)
