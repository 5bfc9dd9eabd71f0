"""Invalidates on request: at once, or at the commit of the caller's transaction."""

from collections import defaultdict
from collections.abc import Collection

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper

from ..reasons import Bypass, Reason
from ..runtime import Runtime
from ..transactions.changes import Change, announce, clearing
from ..transactions.recording import refuse_recording
from . import effects
from .watcher import Watcher, watcher_of


def invalidate_tables(runtime: Runtime, tables: Collection[str] | None, using: str | None) -> None:
    """None stands for all tables, and for all databases."""
    by_database: dict[str, list[Watcher]] = defaultdict(list)
    for connection in connections.all() if using is None else [connections[using]]:
        watcher = watcher_of(connection)
        by_database[watcher.identity(runtime).versions].append(watcher)
    for database, watchers in by_database.items():
        change = (
            effects.of_databases([database])
            if tables is None
            else effects.of_tables(runtime, database, tables)
        )
        _apply(runtime, watchers[0].connection, watchers, change)


def clear_chains(runtime: Runtime, chains: frozenset[str], using: str | None = None) -> None:
    found = connections.all(initialized_only=True) if using is None else [connections[using]]
    watchers = [watcher_of(connection) for connection in found]
    _apply(runtime, None, watchers, clearing(runtime, chains))


def _apply(
    runtime: Runtime, connection: BaseDatabaseWrapper | None, watchers: list[Watcher], change: Change
) -> None:
    refuse_recording(Bypass(Reason.BODY_WRITES))
    is_delayed = False
    for watcher in watchers:
        transaction = watcher.transaction_for()
        is_delayed |= transaction is not None and not transaction.may_have_ended
        watcher.manager.delay(change)
    if not is_delayed:
        announce(runtime, connection, change)
