"""Turns the writes of a statement into the versions that they change."""

from collections.abc import Iterable, Sequence
from typing import Any

from ..reasons import Bypass
from ..runtime import WHOLE_DATABASE, Runtime
from ..sql.scripts import Script
from ..sql.writes import INSERT, Write
from ..transactions.changes import NO_CHANGE, Change, clearing
from ..versions import names as database_names
from ..versions import slots
from .catalog import Catalog
from .identity import Identity, databases_of
from .parameters import encode, row_key

MAX_ROWS = 256


def of_databases(names: Iterable[str], *, with_schema: bool = True) -> Change:
    found = {slots.of_database(name) for name in names}
    found.update(slots.of_schema(name) for name in names if with_schema)
    return Change(frozenset(found), frozenset({WHOLE_DATABASE})) if found else NO_CHANGE


def of_tables(runtime: Runtime, database: str, tables: Iterable[str], *, any_row: bool = True) -> Change:
    dependants = runtime.tables.dependants
    is_local = runtime.store is not None and runtime.store.is_local
    # A local store costs so little that it hears of every table: another release may be caching this one.
    names = frozenset(table for table in tables if table in dependants or is_local)
    found = {slots.of_table(database, table) for table in names}
    found.update(slots.of_unknown_rows(database, table) for table in names if any_row)
    chains = {runtime.namespaces[name].chain for table in names for name in dependants.get(table, ())}
    flushed = frozenset(chain.name for chain in chains if chain.options.flush_scope == "namespace")
    return clearing(runtime, flushed).joined(Change(frozenset(found), names))


def of_script(
    runtime: Runtime, identity: Identity, catalog: Catalog | None, script: Script, params: Any
) -> Change:
    change = NO_CHANGE
    if script.writes_anything or catalog is None:
        others = [database_names.named(identity.vendor, name) for name in script.databases]
        change = of_databases([identity.versions, *others], with_schema=script.writes_anything)
    if not isinstance(params, list | tuple) or len(params) != script.placeholders:
        params = None
    for write in script.writes:
        if len(write.table) > 1:
            change = change.joined(_of_qualifier(identity, write.table[0]))
        if catalog is not None:
            change = change.joined(_of_write(runtime, identity.versions, catalog, write, params))
    return change


def _of_qualifier(identity: Identity, qualifier: str) -> Change:
    """Cover a table that may be in another database, whose cascades are not known here."""
    others: set[str] = set()
    if identity.vendor == "mysql":
        others = {database_names.named("mysql", qualifier)}
    elif identity.vendor == "sqlite" and qualifier not in ("main", "temp"):
        others = databases_of("sqlite")
    return of_databases(others - {identity.versions}, with_schema=False)


def _of_write(runtime: Runtime, database: str, catalog: Catalog, write: Write, params: Any) -> Change:
    table = write.table[-1]
    rows = [] if write.events == INSERT else _rows(runtime, write, params)
    key = (table, write.events, rows is None)
    if (change := catalog.changes.get(key)) is None:
        if table in catalog.tables_with["view"]:
            change = of_databases([database], with_schema=False)
        else:
            change = of_tables(runtime, database, [table], any_row=rows is None)
            change = change.joined(of_tables(runtime, database, catalog.reached_from(table, write.events)))
        catalog.changes[key] = change
    if rows and table in change.tables:
        row_slots = [slots.of_row(database, table, row) for row in rows]
        return Change(change.slots.union(row_slots), change.tables, change.chains)
    return change


def _rows(runtime: Runtime, write: Write, params: Sequence[Any] | None) -> list[int] | None:
    """Return the primary keys of the only rows that the write can change, if they are certain."""
    key = runtime.tables.primary_keys.get(write.table[-1])
    places = write.confined.get(key.column) if key else None
    if key is None or params is None or not places or len(places) > MAX_ROWS:
        return None
    try:
        rows = [row_key(encode(params[place]), is_uuid=key.is_uuid) for place in places]
    except Bypass:
        return None
    return None if None in rows else rows  # type: ignore[return-value]
