"""Turns the writes of a statement into the versions that they change."""

from collections.abc import Collection, Iterable, Sequence

from ..core import names as database_names
from ..core import slots
from ..core.reasons import Bypass
from ..core.versions import NO_INVALIDATION, WHOLE_DATABASE, Invalidation, Versions
from ..db.identity import Identity, databases_of
from ..db.schema import Schema
from ..db.state import ConnectionState
from ..runtime import Runtime
from ..sql.assignments import DATABASE
from ..sql.parameters import encode, row_key
from ..sql.parsing import ParsedSQL
from ..sql.tokens import Name
from ..sql.writes import INSERT, Write
from .catalog import current_schema
from .writes import clearing

MAX_ROWS = 256
SEEN_BY_DATABASE = frozenset({slots.COUNT})  # No real slot: something was written, and the store learns what.


def of_databases(names: Collection[str], *, with_schema: bool = True) -> Invalidation:
    found = {slots.of_database(name) for name in names}
    found.update(slots.of_schema(name) for name in names if with_schema)
    return (
        Invalidation(frozenset(found), frozenset({WHOLE_DATABASE}), alters_schema=with_schema)
        if found
        else NO_INVALIDATION
    )


def of_tables(
    runtime: Runtime, database: str, tables: Iterable[str], *, any_row: bool = True
) -> Invalidation:
    dependants = runtime.tables.dependants
    is_local = runtime.store is not None and runtime.store.is_local
    # A local store costs so little that it hears of every table: another release may be caching this one.
    names = frozenset(table for table in tables if table in dependants or is_local)
    found = {slots.of_table(database, table) for table in names}
    found.update(slots.of_unknown_rows(database, table) for table in names if any_row)
    caches = {runtime.namespaces[name].cache for table in names for name in dependants.get(table, ())}
    flushed = frozenset(cache.name for cache in caches if cache.options.flush_scope == "namespace")
    return clearing(runtime, flushed).joined(Invalidation(frozenset(found), names))


def of_statement(
    runtime: Runtime, state: ConnectionState, parsed: ParsedSQL, params: object, schema_versions: Versions
) -> tuple[Invalidation, bool]:
    """Return what the statement changes, and whether some of it may be in a table without transactions."""
    if runtime.store is None:
        return NO_INVALIDATION, False
    if runtime.store.sees_writes and not parsed.writes_anything:
        named = {write.table[-1] for write in parsed.writes}
        return Invalidation(SEEN_BY_DATABASE, frozenset(named & runtime.tables.dependants.keys())), False
    identity = state.identity(runtime.config)
    may_switch = parsed.assignments and any(each.name == DATABASE for each in parsed.assignments)
    is_elsewhere = may_switch or DATABASE in state.manager.session.lasting
    schema = (
        None if parsed.writes_anything or is_elsewhere else current_schema(runtime, state, schema_versions)
    )
    if schema is None:
        names = {identity.versions, *(database_names.named(identity.vendor, n) for n in parsed.databases)}
        names |= _databases_named(identity, [write.table for write in parsed.writes])
        if is_elsewhere:
            names |= databases_of(identity.vendor)
        with_schema = parsed.writes_anything or bool(is_elsewhere)
        return of_databases(names, with_schema=with_schema), identity.vendor == "mysql"
    known = params if isinstance(params, list | tuple) and len(params) == parsed.placeholders else None
    invalidation, skips_transaction = NO_INVALIDATION, False
    for write in parsed.writes:
        rows = [] if write.events == INSERT else _rows(runtime, write, known)
        key = (write.table, write.events, parsed.calls, rows is None)
        if (found := schema.changes.get(key)) is None:
            found = _of_write(runtime, identity, schema, write, parsed.calls, any_row=rows is None)
            schema.changes[key] = found
        part, table = found[0], write.table[-1]
        if rows and table in part.tables:
            row_slots = [slots.of_row(identity.versions, table, row) for row in rows]
            part = Invalidation(part.slots.union(row_slots), *part[1:])
        invalidation, skips_transaction = invalidation.joined(part), skips_transaction or found[1]
    return invalidation, skips_transaction


def _of_write(
    runtime: Runtime,
    identity: Identity,
    schema: Schema,
    write: Write,
    calls: Iterable[Name],
    *,
    any_row: bool,
) -> tuple[Invalidation, bool]:
    table, database = write.table[-1], identity.versions
    reach = schema.reach_of(table, write.events, calls)
    reached = {name[-1] for name in reach.tables}
    whole = _databases_named(identity, [write.table, *reach.tables])
    if reach.is_unknown or schema.is_elsewhere(write.table):
        # On MySQL, code can write to the server's other databases.
        whole |= {database, *(databases_of("mysql") if identity.vendor == "mysql" else ())}
    invalidation = of_tables(runtime, database, [table] if write.events else [], any_row=any_row)
    invalidation = invalidation.joined(of_tables(runtime, database, reached))
    is_plain = not whole and schema.tables_with["no transactions"].isdisjoint({table, *reached})
    skips_transaction = identity.vendor == "mysql" and not is_plain
    return invalidation.joined(of_databases(whole, with_schema=False)), skips_transaction


def _databases_named(identity: Identity, tables: Iterable[Name]) -> set[str]:
    """Return the other databases in which these tables may be. Their cascades are not known here."""
    qualifiers = {name[0] for name in tables if len(name) > 1}
    if identity.vendor == "mysql":
        return {database_names.named("mysql", name) for name in qualifiers} - {identity.versions}
    if identity.vendor == "sqlite" and qualifiers - {"main", "temp"}:
        return databases_of("sqlite") - {identity.versions}
    return set()


def _rows(runtime: Runtime, write: Write, params: Sequence[object] | None) -> list[int] | None:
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
