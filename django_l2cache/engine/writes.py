"""What a write has changed, and the two steps by which others learn of it."""

from typing import TYPE_CHECKING, NamedTuple

from django.db import OperationalError
from django.db.backends.base.base import BaseDatabaseWrapper

from ..runtime import Runtime
from ..stores.base import Mark, StoreError
from ..utils.clock import monotonic
from .renewer import renewer

if TYPE_CHECKING:
    from ..stores.leases.lease import Lease


class Invalidation(NamedTuple):
    slots: frozenset[int] = frozenset()
    tables: frozenset[str] = frozenset()
    caches: frozenset[str] = frozenset()
    alters_schema: bool = False

    def joined(self, other: "Invalidation") -> "Invalidation":
        if not self.slots:
            return other
        if other.slots <= self.slots and other.tables <= self.tables:
            return self
        return Invalidation(
            self.slots | other.slots,
            self.tables | other.tables,
            self.caches | other.caches,
            self.alters_schema or other.alters_schema,
        )


NO_INVALIDATION = Invalidation()


def clearing(runtime: Runtime, caches: frozenset[str]) -> Invalidation:
    return Invalidation(frozenset(runtime.caches[name].slot for name in caches), caches=caches)


class PendingWrite:
    """
    Tells others of a write: begin() just before the database may commit it, and finish() afterwards.

    An exception may cut either short. Calling finish() again then makes up for it.
    """

    __slots__ = ("__weakref__", "_change", "_connection", "_lease", "_mark", "_runtime", "began_at")

    def __init__(self, runtime: Runtime, connection: BaseDatabaseWrapper, invalidation: Invalidation) -> None:
        self._runtime, self._connection, self._change = runtime, connection, invalidation
        self._mark: Mark | None = None
        self._lease: Lease | None = None

    def begin(self) -> None:
        runtime, invalidation = self._runtime, self._change
        if runtime.store is None or not (invalidation.slots or invalidation.tables):
            return
        try:
            self._mark = mark = runtime.store.mark(invalidation.slots, self._connection)
            self._lease = runtime.leases.of(self._connection)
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
                self._lease.renew_if_due(None)

    def finish(self, *, is_outcome_known: bool = True) -> None:
        if (mark := self._mark) is None:
            return
        renewer.drop(self)
        # For a lost connection the server may commit at any moment, so the mark stays until it lapses.
        if mark.slots and (is_outcome_known or mark.abandon() is None):
            mark.lift()
        self._mark = None
        if self._lease is not None and is_outcome_known:
            self._lease.make_up_for_failure()
        self._runtime.note_invalidation(self._connection.alias, self._change)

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


def _refusal(error: StoreError) -> OperationalError:
    return OperationalError(
        f"django_l2cache refuses this change: its invalidation cannot be recorded, "
        f"and ON_STORE_ERROR is 'raise'. {error}"
    )
