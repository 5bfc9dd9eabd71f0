"""What a write has changed, and the two steps by which others learn of it."""

from typing import NamedTuple

from django.db import OperationalError
from django.db.backends.base.base import BaseDatabaseWrapper

from ..runtime import Runtime
from ..versions.base import StoreError
from ..versions.marks import Mark


class Change(NamedTuple):
    slots: frozenset[int] = frozenset()
    tables: frozenset[str] = frozenset()
    chains: frozenset[str] = frozenset()

    def joined(self, other: "Change") -> "Change":
        if not self.slots:
            return other
        if other.slots <= self.slots and other.tables <= self.tables:
            return self
        return Change(self.slots | other.slots, self.tables | other.tables, self.chains | other.chains)


NO_CHANGE = Change()


def clearing(runtime: Runtime, chains: frozenset[str]) -> Change:
    return Change(frozenset(runtime.chains[name].slot for name in chains), chains=chains)


class Announcement:
    """Marks a change just before the database may commit it. finish() must follow."""

    __slots__ = ("_alias", "_change", "_mark", "_runtime")

    def __init__(self, runtime: Runtime, connection: BaseDatabaseWrapper, change: Change) -> None:
        self._runtime, self._alias, self._change = runtime, connection.alias, change
        self._mark: Mark | None = None
        if change.slots and runtime.store is not None:
            self._mark = runtime.store.mark(change.slots, connection)
            try:
                self._mark.place()
            except StoreError as error:
                if runtime.config.on_store_error == "raise":
                    raise _refusal(error) from error

    def finish(self, *, is_outcome_known: bool = True) -> None:
        if self._mark is None:
            return
        # For a lost connection the server may commit at any moment, so the mark stays until it lapses.
        if is_outcome_known or self._mark.abandon() is None:
            self._mark.lift()
        self._mark = None
        self._runtime.note_invalidation(self._alias, self._change.tables, self._change.chains)


def announce(
    runtime: Runtime, connection: BaseDatabaseWrapper | None, change: Change, *, may_refuse: bool = True
) -> None:
    """Invalidate in one step what has already changed."""
    if not change.slots or runtime.store is None:
        return
    try:
        runtime.store.invalidate(change.slots, connection)
    except StoreError as error:
        runtime.store.owe()
        if may_refuse and runtime.config.on_store_error == "raise":
            raise _refusal(error) from error
    runtime.note_invalidation(connection.alias if connection else None, change.tables, change.chains)


def _refusal(error: StoreError) -> OperationalError:
    return OperationalError(
        f"django_l2cache refuses this change: its invalidation cannot be recorded, "
        f"and ON_STORE_ERROR is 'raise'. {error}"
    )
