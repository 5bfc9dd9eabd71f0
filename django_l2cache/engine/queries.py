"""Answers a SELECT from the cache or from the database. It needs a connection and SQL, and no queryset."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from django.db import Error
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model

from ..core.dependencies import ConnectionKey, Dependencies, RecordedQuery
from ..core.entry import Entry
from ..core.frozen import Pickled, digest_of_rows, freeze, thaw
from ..core.keys import CacheKey
from ..core.reasons import Bypass, Reason
from ..core.slots import RARE
from ..db.state import connection_state
from ..runtime import Runtime
from ..runtime.namespaces import Namespace
from ..runtime.sampling import is_sampling
from ..sql.comparing import Rows, proves_difference
from ..sql.tokens import Name, split_statements, tokenize
from ..utils.clock import monotonic
from ..utils.interrupts import call_with, suppress_faults
from . import audit
from .admission import check_cacheable, check_functions, check_not_overloaded, check_storable_load, context_of
from .faults import as_bypass
from .reads import CachedRead
from .recorder import current_recorder, mark_uncacheable, record, running_code
from .repeats import Repeats, repeats_of
from .selects import analyse

__all__ = ["QueryRunner", "Rows", "SQLQuery"]


class SQLQuery:
    """A SELECT with its parameters. It keeps what its first read works out, to spare later reads the work."""

    sql: str
    params: tuple[Any, ...]
    width: int  # How many of the columns belong to the result, or 0 for all.
    key: CacheKey | None = None
    expected: Dependencies  # The slots and tables that it reads.
    repeats: Repeats
    unlisted_functions: tuple[Name, ...] = ()
    listed_functions: frozenset[str] = frozenset()

    def __init__(self, sql: str, params: Sequence[Any], width: int = 0) -> None:
        self.sql, self.params, self.width = sql, tuple(params), width


class QueryRunner:
    """Runs one caller's query. Call use() with the connection, and then run()."""

    entry: Entry | None = None  # The one that run() has found or stored.
    has_own_timeout = False  # Whether the caller has given `timeout`.
    needs_rows = False  # Whether only the database may say that there are no rows.
    is_audited = False  # Whether run() has compared a hit with the database's answer.
    is_routed = False  # Whether the routers have chosen the connection.

    def __init__(self, runtime: Runtime, namespace: Namespace, model: type[Model]) -> None:
        self.runtime, self.namespace, self.model = runtime, namespace, model
        self.timeout = namespace.cache.options.timeout

    def use(self, connection: BaseDatabaseWrapper) -> None:
        self.connection = connection
        self.state = connection_state(connection)
        self.identity = self.state.identity(self.runtime.config)

    def run(self, query: SQLQuery) -> Rows:
        """Return the query's rows: from the first level, the namespace's cache or the database."""
        read = None
        try:
            try:
                read = self._begin(query)
                if (entry := read.find() or read.wait()) is not None:
                    rows = self._take(query, read, entry)
                    read.close()
                    if not self.is_audited:
                        return rows
                else:
                    check_storable_load(self.runtime, self.state, query.expected.tables)
                    check_functions(self.runtime, self.state, query.unlisted_functions)  # DDL may add one.
                    check_not_overloaded(self.runtime, self.state, query.listed_functions)
            except Error:
                raise
            except Exception as error:
                self.count_bypass(as_bypass(error))
                if read is not None:
                    read.close()
                    read = None
            if read is None:
                return self.load(query)
            if entry is not None:
                return self._audit(query, read, entry, rows)
            rows = self._load_and_store(query, read)
            read.close()
            return rows
        except BaseException:  # Not `finally`, which an interruption could cut short.
            if read is not None:
                read.close()
            # Cached code may catch the error, and return something that tells of it.
            mark_uncacheable(Bypass(Reason.CONNECTION_STATE, "has raised an error"))
            raise

    def cache_key(self, query: SQLQuery) -> CacheKey:
        """Return all that decides the rows, or raise Bypass if they must come from the database."""
        runtime, identity = self.runtime, self.identity
        context = (query.width, *context_of(runtime, self.state))
        key = query.key
        if key is None or key.context != context or key.database != identity.entry_name:
            select = analyse(runtime, identity, self.namespace, query.sql, len(query.params))
            if select.unlisted_functions:
                check_functions(runtime, self.state, select.unlisted_functions)
                query.unlisted_functions = select.unlisted_functions
            query.listed_functions = select.listed_functions
            params = select.key_params(query.params)
            query.expected, query.repeats = select.dependencies(params), repeats_of(self.namespace, query.sql)
            query.key = key = CacheKey(
                identity.entry_name, self.model._meta.label, query.sql, params, context
            )
        return key

    def load(self, query: SQLQuery) -> Rows:
        """Ask the database."""
        with self.connection.cursor() as cursor:
            cursor.execute(query.sql, query.params)
            rows = cursor.fetchall()
        return tuple([row[: query.width] for row in rows] if query.width else rows)

    def check_ran_unchanged(self, sql: str, params: tuple[Any, ...]) -> None:
        """Raise Bypass if an execute wrapper has done more to the query than add comments."""
        if not self.connection.execute_wrappers:
            return
        (ran_sql, ran_params), self.state.wrapped_read = self.state.wrapped_read or ("", ()), None
        vendor = self.identity.vendor
        has_same_params = ran_params is params or tuple(ran_params or ()) == params
        if not has_same_params or (
            ran_sql != sql and list(split_statements(tokenize(vendor, ran_sql))) != [tokenize(vendor, sql)]
        ):
            raise Bypass(Reason.CONNECTION_STATE, "has an execute wrapper that changes its queries")

    def digest_of(self, rows: Rows) -> bytes:
        """Return the digest of the rows that run() has returned. An entry keeps its own for later callers."""
        if (entry := self.entry) is None:
            return digest_of_rows(rows)
        entry.rows_digest = entry.rows_digest or digest_of_rows(rows)
        return entry.rows_digest

    def count_bypass(self, why: Bypass) -> None:
        self.namespace.counters.bypass(self.model, self.model._meta.label, why)
        mark_uncacheable(why)

    def _begin(self, query: SQLQuery) -> CachedRead:
        runtime = self.runtime
        if query.key is None:  # The SQL is refused first, since check_cacheable() may ask the database.
            analyse(runtime, self.identity, self.namespace, query.sql, len(query.params))
        self.identity = check_cacheable(runtime, self.state, self.model._meta.db_table)
        key, accepts = self.cache_key(query), _has_rows if self.needs_rows else None
        return CachedRead(
            runtime, self.state, self.namespace, key, key.context[1:], query.expected, self.timeout, accepts
        )

    def _take(self, query: SQLQuery, read: CachedRead, entry: Entry) -> Rows:
        """Count the hit and return its rows. If `is_audited` is then set, the database is to be asked too."""
        rows: Rows = thaw(entry.value) if type(entry.value) is Pickled else entry.value
        query.repeats.misses = 0
        if audit.is_auditing_code.get():  # The hit of the code around this query has been counted for it.
            self.is_audited = True
            return rows
        self.namespace.counters.hit(self.model, read.key, entry, read.is_local)
        # This repeats audit.is_due(), to spare every hit of a query that call.
        audits = self.runtime.audits
        audits.countdown -= 1
        if audits.countdown <= 0 and audits.is_due():
            self.is_audited = True
            return rows
        self.entry = entry
        if current_recorder.get() is not None:
            self._record(query, read, rows, entry)
        return rows

    def _audit(self, query: SQLQuery, read: CachedRead, entry: Entry, cached: Rows) -> Rows:
        session = self.state.manager.session
        # The read has been counted as a hit, so the advice must not see it reach the database as well.
        load = partial(call_with, is_sampling, False, partial(self.load, query))
        rows: Rows = call_with(current_recorder, None, load)
        is_same = False
        with suppress_faults(Exception):
            is_same = digest_of_rows(rows) == digest_of_rows(cached)
        if not is_same:  # The entry's slots may not cover the new rows, as when a row has gone.
            mark_uncacheable(Bypass(Reason.CONNECTION_STATE, "gave the audit other rows than the cache held"))

        def differs() -> bool:
            self.check_ran_unchanged(query.sql, query.params)
            if is_same or session is not self.state.manager.session:
                return False
            check_storable_load(self.runtime, self.state, query.expected.tables)
            keys = {table: key.column for table, key in self.runtime.tables.primary_keys.items()}
            return proves_difference(self.identity.vendor, query.sql, cached, rows, keys)

        audit.conclude(read, entry, self.model, differs)
        read.close()
        if current_recorder.get() is not None:
            self._record(query, read, rows, entry)
        return rows

    def _load_and_store(self, query: SQLQuery, read: CachedRead) -> Rows:
        manager, counters, expected = self.state.manager, self.namespace.counters, read.expected
        is_worth_storing = query.repeats.is_worth_storing(read.key, expected)
        session, transaction = manager.session, manager.transaction
        # With a recorder, the cursor would take this query for the cached code's own raw SQL.
        began, rows = call_with(current_recorder, None, partial(self._connect_and_load, query))
        cost = monotonic() - began
        if is_worth_storing:
            counters.miss(self.model, read.key, cost, expected.tables)
        else:
            counters.bypass(self.model, read.key.model, Bypass(Reason.NEVER_REPEATED))
        # An insert does not change the version of the row that it adds, unless the store sees writes.
        slots = expected.slots if rows or self.runtime.version_store.sees_writes else expected.table_slots
        try:
            if session is not manager.session or transaction is not manager.transaction:
                if self.connection.execute_wrappers and session.digest != manager.session.digest:
                    self.state.suspect_wrappers()
                raise Bypass(Reason.CONNECTION_STATE, "changed while the query ran")
            self.check_ran_unchanged(query.sql, query.params)
            if is_worth_storing:
                dependencies = Dependencies(
                    slots, expected.table_slots, expected.tables, read.read_at, uncommitted=_uncommitted(read)
                )
                self.entry = read.store(rows, dependencies, began=began, cost=cost)
        except Exception as error:
            why = as_bypass(error)
            counters.not_stored(read.key.model, why)
            if why.reason not in (Reason.LARGE_RESULT, Reason.UNCOPYABLE):  # The rows are still right.
                mark_uncacheable(why)
        if current_recorder.get() is not None:
            entry = self.entry or Entry(None, expected._replace(slots=slots), began, cost)
            self._record(query, read, rows, entry)
        return rows

    def _connect_and_load(self, query: SQLQuery) -> tuple[float, Rows]:
        """Also return when the query began. Connecting is no part of the time that its hits will save."""
        if self.connection.connection is None:
            self.connection.ensure_connection()
        return monotonic(), self.load(query)

    def _record(self, query: SQLQuery, read: CachedRead, rows: Rows, entry: Entry) -> None:
        """Make this read a dependency of the cached code or the queryset that is being recorded."""
        key, stored = read.key, entry.dependencies
        routed_by, table = key.model if self.is_routed else None, self.model._meta.db_table
        connection = ConnectionKey(self.connection.alias, routed_by, table, key.database, read.context)
        queries: tuple[RecordedQuery, ...] = ()
        if running_code():
            with suppress_faults(Exception):  # If a value cannot be pickled, the query is not asked again.
                queries = (
                    RecordedQuery(
                        connection=connection,
                        model=key.model,
                        sql=query.sql,
                        params=freeze(query.params)[0],
                        width=query.width,
                        timeout=self.timeout,
                        slots=stored.slots,
                        key_digest=entry.name or read.name,
                        rows_digest=self.digest_of(rows),
                    ),
                )
        record(
            Dependencies(
                stored.slots,
                stored.table_slots,
                stored.tables,
                read.read_at,
                expires=min(stored.expires, entry.created + self.timeout),
                connections=(connection,),
                uncommitted=_uncommitted(read),
                expires_by_default=not self.has_own_timeout,
                queries=queries,
                # The slots of the whole database and of the namespaces are in the range of rare changes.
                hard_slots=tuple([slot for slot in stored.table_slots if slot in RARE]) if queries else (),
            )
        )


def _uncommitted(read: CachedRead) -> tuple[str, ...]:
    return (read.state.connection.alias,) if read.reads_own_writes else ()


def _has_rows(entry: Entry) -> bool:
    return bool(thaw(entry.value))
