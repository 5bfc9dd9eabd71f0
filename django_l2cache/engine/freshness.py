"""
The one rule by which an entry may be served.

An entry is fresh if none of its slots has changed since before it was read. A caller may have it if, besides,
each connection that it was read from would give that caller the same rows.
"""

from enum import Enum, auto
from typing import Protocol

from django.apps import apps
from django.db import connections, router

from ..core.dependencies import NEVER_FRESH, ConnectionKey
from ..core.entry import Entry
from ..core.keys import CacheKey
from ..db.state import ConnectionState, connection_state
from ..runtime import Runtime
from ..stores.base import StoreView
from ..utils.clock import monotonic
from .admission import check_cacheable, context_of


class Verdict(Enum):
    FRESH = auto()
    EXPIRED = auto()  # The entry's lifetime is over, or an input from outside the database has changed.
    OUTDATED = auto()  # One of the entry's slots has changed.
    NOT_FOR_CALLER = auto()  # Other callers may still have the entry.


FRESH, EXPIRED, OUTDATED, NOT_FOR_CALLER = Verdict
# A verdict, and for a fresh entry the latest time on the store's clock at which it is known to hold.
Judgement = tuple[Verdict, int]


class Caller(Protocol):
    """Who is asking for the entry."""

    runtime: Runtime
    state: ConnectionState
    view: StoreView
    key: CacheKey
    context: tuple[object, ...]  # The session and the tenant of the connection in `state`.
    timeout: float


def judge(entry: Entry, caller: Caller, *, is_local: bool = False) -> Judgement:
    """`is_local` says that the entry comes from the first level of the caller's connection."""
    dependencies, now = entry.dependencies, monotonic()
    if now >= dependencies.expires:
        return EXPIRED, 0
    if now - entry.created >= caller.timeout:
        return NOT_FOR_CALLER, 0
    verdict, current_at = _judge_on_connection(entry, caller.runtime, caller.state, caller.view, is_local)
    if verdict is not FRESH or not (dependencies.connections or dependencies.inputs):
        return verdict, current_at

    # Cached code may have read from other connections too, and from outside the database.
    if (others := other_connections(entry, caller)) is None:
        return NOT_FOR_CALLER, 0
    for state in others:
        view = caller.view.through(state, dependencies.tables)
        verdict, _ = _judge_on_connection(entry, caller.runtime, state, view, False)
        if verdict is not FRESH:
            return verdict, 0
    if not all(each.is_unchanged() for each in dependencies.inputs):
        return EXPIRED, 0
    return FRESH, current_at


def _judge_on_connection(
    entry: Entry, runtime: Runtime, state: ConnectionState, view: StoreView, is_local: bool
) -> Judgement:
    dependencies = entry.dependencies
    versions = view.versions_of(entry)
    if not versions.unchanged_since(dependencies.read_at):
        # The entry may also be newer than the store's answer, if another thread has just stored it.
        is_outdated = versions.last_change > dependencies.read_at
        return OUTDATED if is_outdated else NOT_FOR_CALLER, 0
    if (transaction := state.manager.transaction) is None:
        return FRESH, versions.now

    # Versions change only at the commit, so they do not show the transaction's own writes. An entry that was
    # made from such writes is only in the first level, which the transaction's next write clears.
    has_written = has_uncommitted_write(state, view, dependencies.slots)
    if has_written and state.connection.alias not in dependencies.uncommitted:
        return NOT_FOR_CALLER, 0

    # A transaction with a snapshot must not see what others have committed since the snapshot began.
    if transaction.has_snapshot:
        # Unless the store sees writes, an insert changes only its table's version and not the new row's.
        slots = dependencies.slots + (() if runtime.version_store.sees_writes else dependencies.table_slots)
        if not view.versions(slots).unchanged_since(transaction.clock or NEVER_FRESH):
            return NOT_FOR_CALLER, 0
        if not is_local and view.may_be_newer_than_snapshot(entry):
            return NOT_FOR_CALLER, 0
    return FRESH, versions.now


def has_uncommitted_write(state: ConnectionState, view: StoreView, slots: tuple[int, ...]) -> bool:
    """Tell whether the connection's open transaction has written something that changes these slots."""
    if (transaction := state.manager.transaction) is None:
        return False
    return not (transaction.flush_on_commit.slots.isdisjoint(slots) and view.uncommitted.isdisjoint(slots))


def other_connections(entry: Entry, caller: Caller) -> set[ConnectionState] | None:
    """Return where else the caller would make the entry's reads, or None if it would see other rows there."""
    # The caller's own connection has been checked already, unless a router might now choose another.
    own = None if router.routers else (caller.state.connection.alias, caller.key.database, caller.context)
    others = set()
    for key in entry.dependencies.connections:
        if (key.alias, key.database, key.context) != own:
            if (state := connection_like(caller.runtime, key)) is None:
                return None
            others.add(state)
    return others - {caller.state}


def connection_like(runtime: Runtime, key: ConnectionKey) -> ConnectionState | None:
    """Return the connection on which this caller would make that read, if it would see the same rows."""
    alias, replicas = key.alias, runtime.config.replicas
    if key.routed_by is not None and router.routers:
        alias = router.db_for_read(apps.get_model(key.routed_by))
    is_replica_of_same = replicas.get(alias) == replicas.get(key.alias, key.alias)
    if alias not in connections or not (alias == key.alias or is_replica_of_same):
        return None
    state = connection_state(connections[alias])
    check_cacheable(runtime, state, key.table)
    is_same_database = is_replica_of_same or state.identity(runtime.config).entry_name == key.database
    is_same_tenant = key.context is None or context_of(runtime, state) == key.context
    return state if is_same_database and is_same_tenant else None
