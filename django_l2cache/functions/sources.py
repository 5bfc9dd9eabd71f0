"""What a call's result was made from, and the check that a later caller would make it from the same."""

from typing import Any, NamedTuple

from django.apps import apps
from django.db import connections, router

from ..core.entry import Entry
from ..db.manager import TransactionalCacheManager
from ..db.state import ConnectionState, connection_state
from ..engine.admission import check_cacheable, context_of
from ..engine.reads import Lookup
from ..engine.recorder import Source
from ..runtime import Runtime


class Sources(NamedTuple):
    """What an entry keeps for that check."""

    sources: tuple[Source, ...]
    distinct: tuple[Source, ...]  # One for each connection and tenant, which is enough without routers.
    table_slots: tuple[int, ...]  # The entry's own slots may be those of rows.
    uncommitted: frozenset[str]  # The alias whose open transaction alone may use it, if any.
    page: Any = None  # For a page: what was read of its request.


def suits_caller(tenant: tuple[object, ...], lookup: Lookup, entry: Entry) -> bool:
    """`tenant` is the context of the lookup's own connection, which has been admitted already."""
    made_from: Sources = entry.sources
    snapshots: dict[TransactionalCacheManager, int] = {}
    own = None if router.routers else (lookup.manager.connection.alias, lookup.key.database, tenant)
    for source in made_from.distinct if own else made_from.sources:
        if (source.alias, source.database, source.context) == own:
            manager = lookup.manager
        elif (state := connection_like(lookup.runtime, source)) is not None:
            manager = state.manager
        else:
            return False
        if (transaction := manager.transaction) is None:
            continue
        # Such an entry is only in the first level, which the transaction's next write clears.
        is_own = source.alias in made_from.uncommitted
        if not is_own and not transaction.flush_on_commit.slots.isdisjoint(entry.slots):
            return False
        if transaction.has_snapshot:
            snapshots[manager] = transaction.clock or 0
    if snapshots and set(entry.slots).issuperset(made_from.table_slots):
        snapshots.pop(lookup.manager, None)  # The lookup has checked its own.
    if not snapshots:
        return True
    newest, clock = lookup.runtime.versions.read(made_from.table_slots)
    return all(newest <= snapshot <= clock for snapshot in snapshots.values())


def connection_like(runtime: Runtime, source: Source) -> ConnectionState | None:
    """Return the connection on which this caller would make that read, if it would see the same rows."""
    alias, replicas = source.alias, runtime.config.replicas
    if source.routed_by is not None and router.routers:
        alias = router.db_for_read(apps.get_model(source.routed_by))
    is_replica_of_source = replicas.get(alias) == replicas.get(source.alias, source.alias)
    if alias not in connections or not (alias == source.alias or is_replica_of_source):
        return None
    state = connection_state(connections[alias])
    check_cacheable(runtime, state, source.table)
    is_same_database = is_replica_of_source or state.identity(runtime).entries == source.database
    is_same_tenant = source.context is None or context_of(runtime, state) == source.context
    return state if is_same_database and is_same_tenant else None
