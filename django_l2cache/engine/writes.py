"""
The write protocol: the two steps by which other connections learn of a write.

A commit and a change of versions cannot be one atomic step. So just before the commit the writer marks its
slots, and nothing that depends on a marked slot is served or stored. Just after the commit it changes the
versions and lifts the marks. If the writer dies in between, its marks lapse, which changes the versions too.
"""

from collections.abc import Sequence

from django.db import OperationalError
from django.db.backends.base.base import BaseDatabaseWrapper

from ..core.versions import Invalidation
from ..db.manager import Transaction
from ..db.staging import StagedEntry
from ..db.state import ConnectionState
from ..runtime import Runtime, current
from ..stores.base import Mark, StoreError
from ..stores.leases.writing import WriteLease
from ..utils.clock import monotonic
from ..utils.renewer import renewer
from .reads import publish


def lease_before_locking(runtime: Runtime, state: ConnectionState, transaction: Transaction) -> None:
    """A wait for another store must come before a transaction's row locks, which others may need."""
    if transaction.lease_keeper is None and (lease := runtime.leases.of(state.connection)) is not None:
        lease.writing.keep_for(state, transaction)


class PendingWrite:
    """
    Tells others of a write: begin() just before the database may commit it, and finish() afterwards.

    An exception may cut either short. Calling finish() again then makes up for it.
    """

    __slots__ = ("__weakref__", "_invalidation", "_connection", "_lease", "_mark", "_runtime", "began_at")

    def __init__(self, runtime: Runtime, connection: BaseDatabaseWrapper, invalidation: Invalidation) -> None:
        self._runtime, self._connection, self._invalidation = runtime, connection, invalidation
        self._mark: Mark | None = None
        self._lease: WriteLease | None = None

    def begin(self) -> None:
        runtime, invalidation = self._runtime, self._invalidation
        if runtime.store is None or not (invalidation.slots or invalidation.tables):
            return
        try:
            self._mark = mark = runtime.store.mark(invalidation.slots, self._connection)
            lease = runtime.leases.of(self._connection)
            self._lease = lease.writing if lease else None
            is_registered = self._lease is None or self._lease.await_turn(self._connection)
            self.began_at = monotonic()
            renewer.keep(self)
            if invalidation.slots:
                mark.place()
            if not is_registered:
                raise StoreError("The lease in the database cannot be renewed.")
        except StoreError as error:
            if runtime.config.on_store_error == "raise":
                self._withdraw()
                raise _refusal(error) from error
        except BaseException:
            self._withdraw()
            raise

    def renew(self) -> None:
        if (mark := self._mark) is not None:
            mark.renew()
            if self._lease is not None:
                self._lease.renew()

    def finish(self, *, is_outcome_known: bool = True, has_committed: bool = False) -> None:
        if (mark := self._mark) is None:
            return
        renewer.drop(self)
        # For a lost connection the server may commit at any moment, so the mark stays until it lapses.
        if mark.slots and (is_outcome_known or mark.abandon() is None):
            mark.lift()
        self._mark = None
        if self._lease is not None:
            self._lease.confirm(self._connection if is_outcome_known else None, has_committed=has_committed)
        self._runtime.note_invalidation(self._connection.alias, self._invalidation)

    def _withdraw(self) -> None:
        renewer.drop(self)
        if self._mark is not None and self._mark.abandon() is not None:
            self._mark.lift()
        self._mark = None


def announce(
    runtime: Runtime,
    connection: BaseDatabaseWrapper | None,
    invalidation: Invalidation,
    *,
    may_refuse: bool = True,
) -> None:
    """Invalidate in one step what has already changed."""
    if not invalidation.slots or runtime.store is None:
        return
    if may_refuse and connection is not None:  # On request, as after a write from outside.
        runtime.leases.tell_rivals(connection)
    try:
        runtime.store.invalidate(invalidation.slots, connection)
    except StoreError as error:
        runtime.store.record_lost_write()
        if may_refuse and runtime.config.on_store_error == "raise":
            raise _refusal(error) from error
    except BaseException:
        # An interruption has left it open whether the store has the invalidation.
        runtime.store.record_lost_write()
        raise
    runtime.note_invalidation(connection.alias if connection else None, invalidation)


class StoreListener:
    """Takes the steps of a connection's transaction that involve the version store."""

    def past_clock(self, *, may_ask: bool) -> int:
        if (store := current().store) is None:
            return 0
        clock = store.past_clock()
        return store.read(()).now if may_ask and not clock else clock  # A process's first look at Redis.

    def invalidate(self, connection: BaseDatabaseWrapper, invalidation: Invalidation) -> None:
        announce(current(), connection, invalidation, may_refuse=False)

    def publish(self, staged: Sequence[StagedEntry]) -> None:
        publish(current(), staged)


def _refusal(error: StoreError) -> OperationalError:
    return OperationalError(
        f"django_l2cache refuses this change: its invalidation cannot be recorded, "
        f"and ON_STORE_ERROR is 'raise'. {error}"
    )
