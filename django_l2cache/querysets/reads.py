"""One evaluation of a queryset: its rows come from the cache if they can, or else from the database."""

import math
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

from django.db import Error

from ..caches.entry import Entry
from ..caches.frozen import thaw
from ..conf.namespaces import Namespace
from ..connections.admission import admit, admit_load, context_of
from ..connections.watcher import watcher_of
from ..reasons import Bypass, Reason
from ..runtime import Runtime
from ..sql.tokens import split_statements, tokenize
from ..transactions.keys import CacheKey
from ..transactions.lookup import Lookup, as_bypass
from ..transactions.recording import Source, current_recording, refuse_recording
from ..transactions.scopes import raise_if_bypassed
from ..utils.clock import monotonic
from .footprints import Statement, analyse

Rows = Sequence[Sequence[Any]]
# What cache() and nocache() said. A plain dictionary, so that a pickled query needs nothing of this package.
Options = dict[str, Any]

NO_OPTIONS: Options = {}
prefetch_options: ContextVar[Options] = ContextVar("l2cache_prefetch_options", default=NO_OPTIONS)
has_nocache_part: ContextVar[bool] = ContextVar("l2cache_has_nocache_part", default=False)


def check_wanted(runtime: Runtime, namespace: Namespace, query: Any, options: Options) -> None:
    """Raise Bypass if the settings or the caller keep this query from the cache."""
    if not runtime.config.enabled:
        raise Bypass(Reason.DISABLED)
    raise_if_bypassed()
    if query.select_for_update:
        raise Bypass(Reason.LOCKING)
    if not options.get("use", namespace.options.use_cache or current_recording.get() is not None):
        raise Bypass(Reason.NOCACHE if "use" in options else Reason.NOT_OPTED_IN)


class Read:
    entry: Entry | None = None  # The one that it found or stored.
    plan: object = None

    def __init__(self, runtime: Runtime, namespace: Namespace, queryset: Any, options: Options) -> None:
        self.runtime = runtime
        self.namespace = namespace
        self.queryset = queryset
        self.model = queryset.model
        self.has_own_timeout = "timeout" in options
        self.timeout: float = options.get("timeout", namespace.chain.options.timeout)
        if has_nocache_part.get():
            has_nocache_part.set(False)

    def use(self, connection: Any) -> None:
        self.connection = connection
        self.watcher = watcher_of(connection)
        self.identity = self.watcher.identity(self.runtime)

    def analyse(self, sql: str, params: Sequence[Any]) -> Statement:
        return analyse(self.runtime, self.identity, self.namespace, sql, len(params))

    def key(self, statement: Statement, params: Sequence[Any], width: int) -> CacheKey:
        if has_nocache_part.get():
            raise Bypass(Reason.NOCACHE)
        database = self.watcher.identity(self.runtime).entries  # It may have connected since use().
        context = (width, *context_of(self.runtime, self.watcher))
        return CacheKey(
            database, self.model._meta.label, statement.sql, statement.key_params(params), context
        )

    def rows(self, sql: str, params: Sequence[Any], width: int, statement: Statement | None = None) -> Rows:
        """Return the rows of the query. `width` is the number of columns to keep, or 0 for all."""
        lookup = None
        try:
            try:
                statement = statement or self.analyse(sql, params)
                admit(self.runtime, self.watcher, self.model._meta.db_table)
                key = self.key(statement, params, width)
                manager = self.watcher.manager
                kind = self.runtime.versions.lookup_class
                lookup = kind(self.runtime, manager, self.namespace, key, statement.footprint, self.timeout)
                if (entry := lookup.find() or lookup.wait()) is not None:
                    rows: Rows = thaw(entry.value)
                    self.entry = entry
                    self.namespace.counters.hit(self.model, key, entry, lookup.is_local)
                    if current_recording.get() is not None:
                        self._record(lookup)
                    return rows
                admit_load(self.runtime, self.watcher, statement.footprint.tables)
            except Error:
                raise
            except Exception as error:
                count_bypass(self.namespace, self.model, as_bypass(error))
            else:
                return self._load_and_store(lookup, sql, params, width)
        except BaseException:
            refuse_recording(Bypass(Reason.CONNECTION_STATE, "has raised an error"))  # The body may catch it.
            raise
        finally:
            if lookup is not None:
                lookup.close()
        return self._load(sql, params, width)

    def _load(self, sql: str, params: Sequence[Any], width: int) -> Rows:
        with self.connection.cursor() as cursor:
            cursor.execute(sql, params)
            rows = cursor.fetchall()
        return tuple([row[:width] for row in rows] if width else rows)

    def _load_and_store(self, lookup: Lookup, sql: str, params: Sequence[Any], width: int) -> Rows:
        manager, counters = self.watcher.manager, self.namespace.counters
        before, began = (manager.session, manager.transaction), monotonic()
        token = current_recording.set(None)  # To the cursor this query would look like raw SQL.
        try:
            rows = self._load(sql, params, width)
        finally:
            current_recording.reset(token)
        cost = monotonic() - began
        counters.miss(self.model, lookup.key, cost, lookup.footprint.tables)
        try:
            if before != (manager.session, manager.transaction):
                if self.connection.execute_wrappers and before[0].digest != manager.session.digest:
                    self.watcher.is_set_up_lazily = True
                raise Bypass(Reason.CONNECTION_STATE, "changed while the query ran")
            if self.connection.execute_wrappers and not self._ran_unchanged(sql, params):
                raise Bypass(Reason.CONNECTION_STATE, "has an execute wrapper that changes its queries")
            self.entry = lookup.store(rows, lookup.slots_for(found_rows=bool(rows)), began, cost)
        except Exception as error:
            why = as_bypass(error)
            counters.not_stored(lookup.key.model, why)
            if why.reason not in (Reason.LARGE_RESULT, Reason.UNCOPYABLE):
                refuse_recording(why)
        self._record(lookup)
        return rows

    def _ran_unchanged(self, sql: str, params: Sequence[Any]) -> bool:
        """A wrapper may add comments, but no more."""
        (ran_sql, ran_params), self.watcher.wrapped_read = self.watcher.wrapped_read or ("", ()), None
        if ran_params is not params and list(ran_params or ()) != list(params):
            return False
        vendor = self.identity.vendor
        return ran_sql == sql or list(split_statements(tokenize(vendor, ran_sql))) == [tokenize(vendor, sql)]

    def _record(self, lookup: Lookup) -> None:
        """Make this read a dependency of the cached function that is running."""
        if (recording := current_recording.get()) is None:
            return
        if lookup.is_own:
            recording.uncommitted.add(self.connection.alias)
        entry, footprint = self.entry, lookup.footprint
        expires = entry.created + min(entry.lifetime, self.timeout) if entry else monotonic() + self.timeout
        if recording.has_own_timeout and not self.has_own_timeout:
            expires = math.inf
        queryset, key = self.queryset, lookup.key
        is_routed = not queryset._db and "instance" not in queryset._hints
        routed_by = key.model if is_routed else None
        source = Source(
            self.connection.alias, routed_by, self.model._meta.db_table, key.database, key.context[1:]
        )
        slots = entry.slots if entry else footprint.slots
        recording.add(slots, footprint.slots, footprint.tables, [source], expires)
        recording.note_clock(lookup.fresh_at())


def count_bypass(namespace: Namespace, model: Any, why: Bypass) -> None:
    namespace.counters.bypass(model, model._meta.label, why)
    refuse_recording(why)
