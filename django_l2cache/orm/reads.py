"""One evaluation of a queryset: whether it may use the cache, and how it loads what the cache lacks."""

from collections.abc import Sequence
from contextvars import ContextVar
from functools import partial
from itertools import chain
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model
from django.db.models.sql.constants import MULTI

from .. import runtime as runtimes
from ..core.entry import Entry
from ..core.reasons import Bypass, Reason
from ..core.scopes import current_bypass
from ..db.state import connection_state
from ..engine import invalidation
from ..engine.reads import Lookup, as_bypass
from ..engine.recorder import current_recorder, is_opted_in, note_read, note_untracked, refuse_recording
from ..runtime import Runtime
from ..runtime.namespaces import Namespace
from ..sql.parameters import encode_all
from ..sql.tokens import split_statements, tokenize
from ..utils.clock import monotonic
from ..utils.interrupts import call_with
from .compilers import stop_intercepting
from .django_internals import Method, Options, Query, QuerySet, Rows, SQLCompiler
from .fast.plans import Plan
from .fast.purity import is_stock_function
from .fast.queries import real_query
from .fast.verification import is_replaying

NO_OPTIONS: Options = {}
prefetch_options: ContextVar[Options] = ContextVar("l2cache_prefetch_options", default=NO_OPTIONS)
# Inside get_or_create(): that a row is absent is for the database to say, as a write will follow.
wants_a_row: ContextVar[bool] = ContextVar("l2cache_wants_a_row", default=False)


def begin(queryset: QuerySet, *, counts_refusal: bool = True) -> "QuerySetRead | None":
    """Start a cached read, unless this queryset is to be evaluated as if there were no cache."""
    if (runtime := runtimes.built) is None:
        if not runtimes.is_ready():
            return None
        runtime = runtimes.current()
    if (namespace := runtime.namespace_of.get(queryset.model)) is None:
        if counts_refusal:
            note_untracked(queryset.model)
        return None
    if is_replaying.get():
        return None
    query = queryset.query
    options = query.l2cache
    if inherited := prefetch_options.get():
        options = {**inherited, **options}
    if "flush" in options:
        if not counts_refusal:
            return None
        flush(queryset)
    try:
        check_wanted(runtime, namespace, query, options)
    except Bypass as why:
        if counts_refusal:
            count_bypass(namespace, queryset.model, why)
        return None
    return QuerySetRead(runtime, namespace, queryset, options)


def check_wanted(runtime: Runtime, namespace: Namespace, query: Query, options: Options) -> None:
    """Raise Bypass if the settings or the caller keep this query from the cache."""
    if not runtime.config.enabled:
        raise Bypass(Reason.DISABLED)
    if why := current_bypass.get():
        raise Bypass(*why)
    if query.select_for_update:
        raise Bypass(Reason.LOCKING)
    if not options.get("use", namespace.options.use_cache or is_opted_in()):
        raise Bypass(Reason.NOCACHE if "use" in options else Reason.NOT_OPTED_IN)


def flush(queryset: QuerySet) -> None:
    runtime = runtimes.current()
    if (namespace := runtime.namespace_of.get(queryset.model)) is not None:
        invalidation.clear_caches(runtime, frozenset({namespace.cache.name}), queryset.db)


def count_bypass(namespace: Namespace, model: type[Model], why: Bypass) -> None:
    stop_intercepting(model)
    namespace.counters.bypass(model, model._meta.label, why)
    refuse_recording(why)


class QuerySetRead:
    entry: Entry | None = None  # The one that it found or stored.
    compiler: SQLCompiler | None = None  # Unless its plan was remembered.
    doubts = 0  # See purity.doubts.
    _sent: list[tuple[str, Sequence[Any]]] | None = None  # What came of a patched execute_sql().

    def __init__(self, runtime: Runtime, namespace: Namespace, queryset: QuerySet, options: Options) -> None:
        self.runtime = runtime
        self.namespace = namespace
        self.queryset = queryset
        self.model: type[Model] = queryset.model
        self.has_own_timeout = "timeout" in options
        self.timeout: float = options.get("timeout", namespace.cache.options.timeout)

    def use(self, connection: BaseDatabaseWrapper) -> None:
        self.connection = connection
        self.state = connection_state(connection)
        self.identity = self.state.identity(self.runtime)

    def note(self, lookup: Lookup) -> None:
        """Make this read a dependency of the cached function, fragment or page that is running."""
        is_routed = not self.queryset._db and "instance" not in self.queryset._hints
        note_read(lookup, self.entry, self.model, is_routed, self.has_own_timeout)

    def load(self, plan: Plan) -> Rows:
        """Ask the database."""
        if not is_stock_function(
            type(self.compiler).execute_sql if self.compiler else SQLCompiler.execute_sql
        ):
            return self._load_through_compiler()
        with self.connection.cursor() as cursor:
            cursor.execute(plan.sql, plan.params)
            rows = cursor.fetchall()
        return tuple([row[: plan.width] for row in rows] if plan.width else rows)

    def load_and_store(self, plan: Plan, lookup: Lookup, *, stores: bool) -> Rows:
        manager, counters = self.state.manager, self.namespace.counters
        before = manager.session, manager.transaction
        # To the cursor this query would look like raw SQL of a cached body.
        began, rows = call_with(current_recorder, None, partial(self._connect_and_load, plan))
        cost = monotonic() - began
        if stores:
            counters.miss(self.model, lookup.key, cost, lookup.footprint.tables)
        else:
            counters.bypass(self.model, lookup.key.model, Bypass(Reason.NEVER_REPEATED))
        try:
            if before != (manager.session, manager.transaction):
                if self.connection.execute_wrappers and before[0].digest != manager.session.digest:
                    self.state.is_set_up_lazily = True
                raise Bypass(Reason.CONNECTION_STATE, "changed while the query ran")
            if not self._ran_unchanged(plan):
                raise Bypass(Reason.CONNECTION_STATE, "has an execute wrapper that changes its queries")
            if stores:
                self.entry = lookup.store(rows, lookup.slots_for(found_rows=bool(rows)), began, cost)
        except Exception as error:
            why = as_bypass(error)
            counters.not_stored(lookup.key.model, why)
            if why.reason not in (Reason.LARGE_RESULT, Reason.UNCOPYABLE):
                refuse_recording(why)
        self.note(lookup)
        return rows

    def _connect_and_load(self, plan: Plan) -> tuple[float, Rows]:
        """Also return when the query began. Connecting is no part of the time that its hits will save."""
        if self.connection.connection is None:
            self.connection.ensure_connection()
        return monotonic(), self.load(plan)

    def _load_through_compiler(self) -> Rows:
        """Let another package's patch of execute_sql() see the query, as django-silk's must."""
        compiler = self.compiler or real_query(self.queryset.query).get_compiler(self.connection.alias)
        self._sent = sent = []

        def noting(execute: Method, sql: str, params: Sequence[Any], *others: object) -> Any:
            sent.append((sql, params))
            return execute(sql, params, *others)

        with self.connection.execute_wrapper(noting):
            execute_sql: Method = compiler.execute_sql
            return tuple(chain.from_iterable(execute_sql(MULTI)))

    def _ran_unchanged(self, plan: Plan) -> bool:
        """A wrapper may add comments, but no more."""
        sql, params = plan.sql, plan.params
        if self._sent is not None:
            alike = [sent for text, sent in self._sent if text == sql]
            if not alike or encode_all(alike[0]) != encode_all(params):
                return False
            params = tuple(alike[0])
        if not self.connection.execute_wrappers:
            return True
        (ran_sql, ran_params), self.state.wrapped_read = self.state.wrapped_read or ("", ()), None
        if ran_params is not params and tuple(ran_params or ()) != params:
            return False
        vendor = self.identity.vendor
        return ran_sql == sql or list(split_statements(tokenize(vendor, ran_sql))) == [tokenize(vendor, sql)]
