"""Checks a caller against the connections from which an entry's body read."""

from django.apps import apps
from django.db import connections, router

from ..caches.entry import Entry
from ..orm.admission import admit, context_of
from ..orm.watching.watcher import watcher_of
from ..runtime import Runtime
from ..transactions.recording import Source


def suits_caller(runtime: Runtime, entry: Entry) -> bool:
    """Tell whether the body, run now by this caller, would read what it read then."""
    sources, table_slots = entry.sources
    return all(_would_read_alike(runtime, Source(*source), entry, table_slots) for source in sources)


def _would_read_alike(runtime: Runtime, source: Source, entry: Entry, table_slots: tuple[int, ...]) -> bool:
    alias, replicas = source.alias, runtime.config.replicas
    if source.routed_by is not None and router.routers:
        alias = router.db_for_read(apps.get_model(source.routed_by))
    is_replica_of_source = replicas.get(alias) == replicas.get(source.alias, source.alias)
    if alias not in connections or not (alias == source.alias or is_replica_of_source):
        return False
    watcher = watcher_of(connections[alias])
    admit(runtime, watcher, source.table)
    if not is_replica_of_source and watcher.identity(runtime).entries != source.database:
        return False
    if context_of(runtime, watcher) != source.context:
        return False
    if (transaction := watcher.manager.transaction) is None:
        return True
    if not transaction.flush_on_commit.slots.isdisjoint(entry.slots):
        return False
    if not transaction.has_snapshot:
        return True
    newest, clock = runtime.versions.read(table_slots)
    return newest <= (transaction.clock or 0) <= clock
