"""What a write has changed, and the two steps by which others learn of it."""

from typing import TYPE_CHECKING, NamedTuple

from django.db import OperationalError
from django.db.backends.base.base import BaseDatabaseWrapper

from ..runtime import Runtime
from ..utils.clock import monotonic
from ..versions.base import Mark, StoreError
from .keeper import keeper

if TYPE_CHECKING:
    from ..leases.lease import Lease


class Change(NamedTuple):
    slots: frozenset[int] = frozenset()
    tables: frozenset[str] = frozenset()
    chains: frozenset[str] = frozenset()
    alters_schema: bool = False

    def joined(self, other: "Change") -> "Change":
        if not self.slots:
            return other
        if other.slots <= self.slots and other.tables <= self.tables:
            return self
        return Change(
            self.slots | other.slots,
            self.tables | other.tables,
            self.chains | other.chains,
            self.alters_schema or other.alters_schema,
        )


NO_CHANGE = Change()


def clearing(runtime: Runtime, chains: frozenset[str]) -> Change:
    return Change(frozenset(runtime.chains[name].slot for name in chains), chains=chains)


class Announcement:
    """
    Tells others of a write: begin() just before the database may commit it, and finish() afterwards.

    An exception may cut either short. Calling finish() again then makes up for it.
    """

    __slots__ = ("__weakref__", "_change", "_connection", "_lease", "_mark", "_runtime", "began_at")

    def __init__(self, runtime: Runtime, connection: BaseDatabaseWrapper, change: Change) -> None:
        self._runtime, self._connection, self._change = runtime, connection, change
        self._mark: Mark | None = None
        self._lease: Lease | None = None

    def begin(self) -> None:
        runtime, change = self._runtime, self._change
        if runtime.store is None or not (change.slots or change.tables):
            return
        try:
            self._mark = mark = runtime.store.mark(change.slots, self._connection)
            self._lease = runtime.leases.of(self._connection)
            is_registered = self._lease is None or self._lease.await_turn(self._connection)
            self.began_at = monotonic()
            keeper.keep(self)
            if change.slots:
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
                self._lease.renew_if_due(None)

    def finish(self, *, is_outcome_known: bool = True) -> None:
        if (mark := self._mark) is None:
            return
        keeper.drop(self)
        # For a lost connection the server may commit at any moment, so the mark stays until it lapses.
        if mark.slots and (is_outcome_known or mark.abandon() is None):
            mark.lift()
        self._mark = None
        if self._lease is not None and is_outcome_known:
            self._lease.make_up_for_failure()
        self._runtime.note_invalidation(self._connection.alias, self._change)

    def _withdraw(self) -> None:
        keeper.drop(self)
        if self._mark is not None and self._mark.abandon() is not None:
            self._mark.lift()
        self._mark = None


def announce(
    runtime: Runtime, connection: BaseDatabaseWrapper | None, change: Change, *, may_refuse: bool = True
) -> None:
    """Invalidate in one step what has already changed."""
    if not change.slots or runtime.store is None:
        return
    if may_refuse and connection is not None:  # On request, as after a write from outside.
        runtime.leases.tell_rivals(connection)
    try:
        runtime.store.invalidate(change.slots, connection)
    except StoreError as error:
        runtime.store.owe()
        if may_refuse and runtime.config.on_store_error == "raise":
            raise _refusal(error) from error
    except BaseException:
        runtime.store.owe()  # An interruption has left it open whether the store has the change.
        raise
    runtime.note_invalidation(connection.alias if connection else None, change)


def _refusal(error: StoreError) -> OperationalError:
    return OperationalError(
        f"django_l2cache refuses this change: its invalidation cannot be recorded, "
        f"and ON_STORE_ERROR is 'raise'. {error}"
    )
