"""Invalidates on request: at once, or at the commit of the caller's transaction."""

from collections import defaultdict
from collections.abc import Collection

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper

from ..core.reasons import Bypass, Reason
from ..core.versions import Invalidation
from ..db.state import ConnectionState, connection_state
from ..runtime import Runtime
from . import effects
from .recorder import mark_uncacheable
from .writes import announce


def invalidate_tables(runtime: Runtime, tables: Collection[str] | None, using: str | None) -> None:
    """Without `tables` all tables are meant, and without `using` all databases."""
    by_database: dict[str, list[ConnectionState]] = defaultdict(list)
    for connection in connections.all() if using is None else [connections[using]]:
        state = connection_state(connection)
        by_database[state.identity(runtime.config).version_name].append(state)
    for database, states in by_database.items():
        if tables is None:
            invalidation = effects.of_databases([database])
        else:
            invalidation = effects.of_tables(runtime, database, tables)
        _apply(runtime, states[0].connection, states, invalidation)


def clear_caches(runtime: Runtime, caches: frozenset[str], using: str | None = None) -> None:
    found = connections.all(initialized_only=True) if using is None else [connections[using]]
    states = [connection_state(connection) for connection in found]
    _apply(runtime, None, states, effects.of_caches(runtime, caches))


def _apply(
    runtime: Runtime,
    connection: BaseDatabaseWrapper | None,
    states: list[ConnectionState],
    invalidation: Invalidation,
) -> None:
    mark_uncacheable(Bypass(Reason.BODY_WRITES))
    is_delayed = False
    for state in states:
        transaction = state.transaction_for()
        is_delayed |= transaction is not None and not transaction.may_have_ended
        state.manager.delay(invalidation)
    if not is_delayed:
        announce(runtime, connection, invalidation)
