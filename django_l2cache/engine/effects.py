"""Turns the writes of a statement into the versions that they change."""

from collections.abc import Collection, Iterable, Sequence

from ..core import names as database_names
from ..core import slots
from ..core.reasons import Bypass
from ..core.versions import NO_INVALIDATION, WHOLE_DATABASE, Invalidation, Versions
from ..db.identity import Identity, databases_of
from ..db.schema import Effect, Schema
from ..db.state import ConnectionState
from ..runtime import Runtime
from ..sql.assignments import DATABASE
from ..sql.parameters import encode, row_key
from ..sql.parsing import ParsedSQL
from ..sql.tokens import Name
from ..sql.writes import INSERT, Write
from .catalog import current_schema

MAX_ROWS = 256
SEEN_BY_DATABASE = frozenset({slots.COUNT})  # No real slot: something was written, and the store learns what.


def of_caches(runtime: Runtime, caches: frozenset[str]) -> Invalidation:
    return Invalidation(frozenset(runtime.caches[name].slot for name in caches), caches=caches)


def of_databases(names: Collection[str], *, with_schema: bool = True) -> Invalidation:
    if not names:
        return NO_INVALIDATION
    found = {slots.of_database(name) for name in names}
    found.update(slots.of_schema(name) for name in names if with_schema)
    return Invalidation(frozenset(found), frozenset({WHOLE_DATABASE}), alters_schema=with_schema)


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
    return of_caches(runtime, flushed).joined(Invalidation(frozenset(found), names))


def of_statement(
    runtime: Runtime, state: ConnectionState, statement: ParsedSQL, params: object, schema_versions: Versions
) -> Effect:
    if runtime.store is None:
        return Effect(NO_INVALIDATION)
    if runtime.store.sees_writes and not statement.writes_anything:
        named = {write.table[-1] for write in statement.writes}
        return Effect(Invalidation(SEEN_BY_DATABASE, frozenset(named & runtime.tables.dependants.keys())))
    identity = state.identity(runtime.config)
    may_switch = statement.assignments and any(each.name == DATABASE for each in statement.assignments)
    is_elsewhere = may_switch or DATABASE in state.manager.session.lasting
    with_schema = statement.writes_anything or bool(is_elsewhere)
    schema = None if with_schema else current_schema(runtime, state, schema_versions)
    if schema is None:
        names = {
            identity.version_name,
            *(database_names.named(identity.vendor, n) for n in statement.databases),
        }
        names |= _databases_named(identity, [write.table for write in statement.writes])
        if is_elsewhere:
            names |= databases_of(identity.vendor)
        return Effect(of_databases(names, with_schema=with_schema), identity.vendor == "mysql")
    values = params if isinstance(params, list | tuple) and len(params) == statement.placeholders else None
    invalidation, skips_transaction = NO_INVALIDATION, False
    for write in statement.writes:
        rows = [] if write.events == INSERT else _rows(runtime, write, values)
        key = (write.table, write.events, statement.calls, rows is None)
        if (effect := schema.effects.get(key)) is None:
            effect = _of_write(runtime, identity, schema, write, statement.calls, any_row=rows is None)
            schema.effects[key] = effect
        part, table = effect.invalidation, write.table[-1]
        if rows and table in part.tables:
            row_slots = [slots.of_row(identity.version_name, table, row) for row in rows]
            part = part._replace(slots=part.slots.union(row_slots))
        invalidation = invalidation.joined(part)
        skips_transaction |= effect.skips_transaction
    return Effect(invalidation, skips_transaction)


def _of_write(
    runtime: Runtime, identity: Identity, schema: Schema, write: Write, calls: Iterable[Name], any_row: bool
) -> Effect:
    table, database = write.table[-1], identity.version_name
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
    return Effect(invalidation.joined(of_databases(whole, with_schema=False)), skips_transaction)


def _databases_named(identity: Identity, tables: Iterable[Name]) -> set[str]:
    """Return the other databases in which these tables may be. Their cascades are not known here."""
    qualifiers = {name[0] for name in tables if len(name) > 1}
    if identity.vendor == "mysql":
        return {database_names.named("mysql", name) for name in qualifiers} - {identity.version_name}
    if identity.vendor == "sqlite" and qualifiers - {"main", "temp"}:
        return databases_of("sqlite") - {identity.version_name}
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
