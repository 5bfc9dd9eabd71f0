"""Works out once, from the text of a SELECT, on which versions its results depend."""

from collections.abc import Callable, Sequence
from sys import getsizeof
from typing import Any, NamedTuple, cast

from ..conf.key_columns import key_columns, slots_of_keys
from ..core import names as database_names
from ..core import slots
from ..core.dependencies import Dependencies
from ..core.reasons import Bypass, Reason
from ..db.identity import Identity
from ..runtime import Runtime
from ..runtime.namespaces import Namespace
from ..sql.parameters import encode_all, row_key
from ..sql.selects import Select, read_select
from ..sql.tokens import Name
from ..utils.memo import SELECTS, Memo

MAX_SQL_LENGTH = 250_000
MAX_PARAMETERS = 20_000
MAX_KEYS = 256  # A longer IN list depends on its whole table.
ANALYSIS_BYTES = 1500

# From a query's encoded parameters to the slots of the rows that they name, or None if they name none.
RowSlots = Callable[[tuple[Any, ...]], tuple[int, ...] | None]

memo: Memo[object] = Memo(SELECTS)


class CacheableSelect(NamedTuple):
    tables: tuple[str, ...]
    table_slots: tuple[int, ...]
    row_slots: RowSlots | None
    unordered: tuple[slice, ...]  # The runs of parameters that make up an IN list.
    unlisted_functions: tuple[Name, ...]  # PostgreSQL's catalog must vouch for each of them.
    listed_functions: frozenset[str]  # The project must have overloaded none of them.

    def key_params(self, params: Sequence[Any]) -> tuple[Any, ...]:
        encoded = encode_all(params)
        if not self.unordered:
            return encoded
        # The order of an IN list means nothing, and that of a set differs between processes.
        ordered = list(encoded)
        for run in self.unordered:
            try:
                ordered[run] = sorted(ordered[run])
            except TypeError:
                ordered[run] = sorted(ordered[run], key=repr)
        return tuple(ordered)

    def dependencies(self, key_params: tuple[Any, ...]) -> Dependencies:
        of_rows = self.row_slots(key_params) if self.row_slots else None
        return Dependencies(of_rows or self.table_slots, self.table_slots, self.tables)


def analyse(
    runtime: Runtime, identity: Identity, namespace: Namespace, sql: str, count: int
) -> CacheableSelect:
    """Raise Bypass if this SQL, with `count` parameters, must go to the database."""
    if len(sql) > MAX_SQL_LENGTH or count > MAX_PARAMETERS:
        raise Bypass(Reason.LARGE_QUERY)
    if (found := memo.get(key := (identity.entry_name, namespace.token, sql, count))) is None:
        try:
            found = _analyse(runtime, identity, namespace, sql, count)
        except Bypass as why:
            found = why.copy()  # The copy has no traceback, which would hold frames.
        memo.keep(key, found, getsizeof(sql) + ANALYSIS_BYTES)
    if isinstance(found, Bypass):
        raise found.copy()
    return cast(CacheableSelect, found)


def takes_no_lock(runtime: Runtime, vendor: str, sql: str) -> bool:
    """Tell whether this is a plain SELECT that calls only functions which are known to do nothing else."""
    if len(sql) > MAX_SQL_LENGTH:
        return False
    if (verdict := memo.get(key := (takes_no_lock, vendor, sql))) is None:
        try:
            verdict = bool(read_select(vendor, sql, runtime.config.trusted_functions))
        except Bypass:
            verdict = False
        memo.keep(key, verdict, getsizeof(sql))
    return bool(verdict)


def _analyse(
    runtime: Runtime, identity: Identity, namespace: Namespace, sql: str, count: int
) -> CacheableSelect:
    select = read_select(identity.vendor, sql, runtime.config.trusted_functions, asks_catalog=True)
    # The database store may ignore a namesake off the search path only while no query names its schema.
    runtime.tables.named_with_schema.update(name[-1] for name in select.tables if len(name) > 1)
    has_places = select.placeholders == count  # If not, one stands inside a string or a comment.
    found = {namespace.cache.slot, slots.of_database(identity.version_name)}
    for name in select.tables:
        found |= slots_of_table(runtime, _database_of(name, identity), name[-1])
    row_slots = _row_slots(runtime, identity.version_name, select, found) if has_places else None
    tables = tuple(sorted({name[-1] for name in select.tables}))
    unordered = select.unordered if has_places else ()
    return CacheableSelect(
        tables, tuple(found), row_slots, unordered, select.unlisted_functions, select.listed_functions
    )


def slots_of_table(runtime: Runtime, database: str, table: str) -> set[int]:
    """Return the versions that change with the table's rows, or raise Bypass if none can be relied on."""
    tables = runtime.tables
    if table not in tables.namespaces:
        raise Bypass(Reason.UNTRACKED_TABLE, table)
    # A store that sees writes finds the tables behind a view in the catalog.
    if table not in tables.managed and table not in tables.sources and not runtime.version_store.sees_writes:
        raise Bypass(Reason.UNMANAGED_MODEL, table)
    caches = {runtime.namespaces[name].cache.slot for name in tables.namespaces[table]}
    sources = {slots.of_table(database, source) for source in tables.with_sources([table])}
    return {slots.of_database(database), *caches, *sources}


def _database_of(name: Name, identity: Identity) -> str:
    if len(name) == 1 or identity.vendor == "postgresql" or name[0] == "main":
        return identity.version_name
    if identity.vendor == "mysql":
        return database_names.named("mysql", name[0])
    raise Bypass(Reason.UNTRACKED_TABLE, ".".join(name))


def _row_slots(runtime: Runtime, database: str, select: Select, table_slots: set[int]) -> RowSlots | None:
    """Where the query confines a table by a key, stand the versions of its values in for the table's."""
    tables, others, chosen = runtime.tables, set(table_slots), []
    for table, columns in select.confined.items():
        keys, max_values = _keys_with_versions(runtime, select, table)
        usable = [column for column in columns if column in keys and len(columns[column]) <= max_values]
        own, rest = slots.of_table(database, table), [name[-1] for name in select.tables if name[-1] != table]
        is_read_otherwise = any(slots.of_table(database, each) == own for each in tables.with_sources(rest))
        if usable and table not in tables.sources and not is_read_otherwise:
            primary = next(iter(keys))
            column = primary if primary in usable else min(usable, key=lambda column: len(columns[column]))
            chosen.append((table, column, columns[column], keys[column]))
            others = others - {own} | {slots.of_unknown_rows(database, table)}

    def row_slots(params: tuple[Any, ...]) -> tuple[int, ...] | None:
        found = [*others]
        for table, column, places, is_uuid in chosen:
            numbers = [row_key(params[place], is_uuid=is_uuid) for place in places]
            if None in numbers:
                return None
            found += slots_of_keys(tables, database, table, column, cast("list[int]", numbers))
        return tuple(found)

    return row_slots if chosen else None


def _keys_with_versions(runtime: Runtime, select: Select, table: str) -> tuple[dict[str, bool], int]:
    """Return the columns whose values have versions, as key_columns() does, and a limit on the values."""
    if runtime.version_store.sees_writes:
        return key_columns(runtime.tables).get(table, {}), MAX_KEYS
    # The other stores do not learn an inserted row's key. So a result may depend on a row's version only if
    # it shows that the row exists: it asks for one primary key, and is not empty.
    key = runtime.tables.primary_keys.get(table)
    return {key.column: key.is_uuid} if key and table == select.row_table else {}, 1
