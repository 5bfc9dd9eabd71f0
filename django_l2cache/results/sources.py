"""What a call's result was made from, and the check that a later caller would make it from the same."""

from typing import Any, NamedTuple

from django.apps import apps
from django.db import connections, router

from ..caches.entry import Entry
from ..connections.admission import admit, context_of
from ..connections.watcher import Watcher, watcher_of
from ..runtime import Runtime
from ..transactions.lookup import Lookup
from ..transactions.recording import Source


class Origin(NamedTuple):
    sources: tuple[Source, ...]
    table_slots: tuple[int, ...]  # The entry's own slots may be those of rows.
    facts: frozenset[bytes]  # Of its instance arguments.
    uncommitted: frozenset[str]  # The alias whose open transaction alone may use it, if any.


def suits_caller(facts: frozenset[bytes], lookup: Lookup, entry: Entry) -> bool:
    origin: Origin = entry.sources
    if not origin.facts <= facts:
        return False
    snapshots: dict[Any, int] = {}
    for source in origin.sources:
        if (watcher := _connection_like(lookup.runtime, source)) is None:
            return False
        if (transaction := watcher.manager.transaction) is None:
            continue
        # Such an entry is only in the first level, which the transaction's next write clears.
        is_own = source.alias in origin.uncommitted
        if not is_own and not transaction.flush_on_commit.slots.isdisjoint(entry.slots):
            return False
        if transaction.has_snapshot:
            snapshots[watcher.manager] = transaction.clock or 0
    if snapshots and set(entry.slots).issuperset(origin.table_slots):
        snapshots.pop(lookup.manager, None)  # The lookup has checked its own.
    if not snapshots:
        return True
    newest, clock = lookup.runtime.versions.read(origin.table_slots)
    return all(newest <= snapshot <= clock for snapshot in snapshots.values())


def _connection_like(runtime: Runtime, source: Source) -> Watcher | None:
    """Return the connection on which this caller would make that read, if it would see the same rows."""
    alias, replicas = source.alias, runtime.config.replicas
    if source.routed_by is not None and router.routers:
        alias = router.db_for_read(apps.get_model(source.routed_by))
    is_replica_of_source = replicas.get(alias) == replicas.get(source.alias, source.alias)
    if alias not in connections or not (alias == source.alias or is_replica_of_source):
        return None
    watcher = watcher_of(connections[alias])
    admit(runtime, watcher, source.table)
    is_same_database = is_replica_of_source or watcher.identity(runtime).entries == source.database
    return watcher if is_same_database and context_of(runtime, watcher) == source.context else None
