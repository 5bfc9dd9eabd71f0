"""What the cache adds to every queryset: its methods, its key, and whether a read may use the cache."""

from abc import ABC
from collections.abc import Sequence
from contextvars import ContextVar
from datetime import timedelta
from enum import Enum, auto
from itertools import chain
from typing import Any, Self, TypeVar, cast

from django.db.models import Model
from django.db.models.sql.constants import MULTI

from .. import runtime as runtimes
from ..conf import values
from ..core.keys import CacheKey
from ..core.reasons import Bypass, Reason
from ..core.scopes import current_bypass
from ..engine import invalidation
from ..engine.queries import QueryRunner, SQLQuery
from ..engine.recorder import is_opted_in, mark_uncacheable, record_empty, record_untracked
from ..runtime import Runtime
from ..runtime.namespaces import Namespace
from ..sql.parameters import encode_all
from .compilers import CompiledQuery, stop_intercepting
from .django_internals import Method, Options, Query, QuerySet, Rows, SQLCompiler, is_djangos

Q = TypeVar("Q")

NO_OPTIONS: Options = {}
prefetch_options: ContextVar[Options] = ContextVar("l2cache_prefetch_options", default=NO_OPTIONS)
# Inside get_or_create(): that a row is absent is for the database to say, as a write will follow.
wants_a_row: ContextVar[bool] = ContextVar("l2cache_wants_a_row", default=False)
# While a fast path is being checked, querysets behave as if there were no cache, and nothing is counted.
is_replaying: ContextVar[bool] = ContextVar("l2cache_is_replaying", default=False)
# The classes of compiler whose patched execute_sql() has changed a query. A hit would not run that patch.
rewriting_compilers: set[type] = set()
REWRITTEN = Reason.CONNECTION_STATE, "has a patch of execute_sql() that changes its queries"


class Default(Enum):
    TIMEOUT = auto()


def checked_timeout(timeout: object) -> float:
    try:
        return values.lifetime(timeout)
    except values.Invalid as error:
        raise ValueError(f"The timeout cannot be {timeout!r}. Use {error}.") from None


class CachedQuerySetMixin(ABC):  # noqa: B024
    """Every queryset and every manager gets the public methods. Inherit only for typing."""

    def cache(self, timeout: float | timedelta | Default | None = Default.TIMEOUT) -> Self:
        """Opt in, prefetches included. `timeout` replaces the namespace's TIMEOUT."""
        if timeout is Default.TIMEOUT:
            return marked(self, use=True)
        return marked(self, use=True, timeout=checked_timeout(timeout))

    def nocache(self) -> Self:
        """Read from the database, prefetches included."""
        return marked(self, use=False)

    def flush_cache(self) -> Self:
        """When evaluated, first clear the namespace and the first-level cache."""
        return marked(self, flush=True)

    @staticmethod
    def _cache_key(read: "QuerySetRead", compiled: CompiledQuery) -> CacheKey:
        """Return all that decides the rows, or raise Bypass if they must come from the database."""
        if compiled.has_nocache_part:
            raise Bypass(Reason.NOCACHE)
        return QueryRunner.cache_key(read, compiled)


def marked(queryset: Q, **options: object) -> Q:
    clone = cast(Any, queryset)._chain()
    clone.query.l2cache = {**getattr(clone.query, "l2cache", NO_OPTIONS), **options}
    return cast(Q, clone)


def begin(queryset: QuerySet, *, counts_refusal: bool = True) -> "QuerySetRead | None":
    """Start a cached read, unless this queryset is to be evaluated as if there were no cache."""
    if (runtime := runtimes.built) is None:
        if not runtimes.is_ready():
            return None
        runtime = runtimes.current()
    if (namespace := runtime.namespace_of.get(queryset.model)) is None:
        if counts_refusal:
            record_untracked(queryset.model)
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
    return QuerySetRead(runtime, namespace, queryset, query, options)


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
    mark_uncacheable(why)


class QuerySetRead(QueryRunner):
    """One evaluation of a queryset that may use the cache."""

    compiler: SQLCompiler | None = None
    _sent: list[tuple[str, Sequence[Any]]] | None = None  # What came of a patched execute_sql().

    def __init__(
        self, runtime: Runtime, namespace: Namespace, queryset: QuerySet, query: Query, options: Options
    ) -> None:
        super().__init__(runtime, namespace, queryset.model)
        self.queryset = queryset
        self.query = query  # What `queryset.query` gave, which a subclass may make anew each time.
        self.is_routed = not queryset._db and "instance" not in queryset._hints
        self.needs_rows = wants_a_row.get()
        if "timeout" in options:
            self.timeout, self.has_own_timeout = options["timeout"], True

    def rows(self, compiled: CompiledQuery) -> Rows:
        if not compiled.sql:
            record_empty(self.queryset)
            return ()
        return self.run(compiled)

    def cache_key(self, query: Any) -> CacheKey:
        if rewriting_compilers and (kind := self._compiler_class()) in rewriting_compilers:
            if not is_djangos(kind.execute_sql):
                raise Bypass(*REWRITTEN)
            rewriting_compilers.discard(kind)
        return CachedQuerySetMixin._cache_key(self, query)

    def count_bypass(self, why: Bypass) -> None:
        count_bypass(self.namespace, self.model, why)

    def load(self, query: SQLQuery) -> Rows:
        if is_djangos((self.compiler or self._compiler_class()).execute_sql):
            return super().load(query)
        return self._load_through_compiler()

    def check_ran_unchanged(self, sql: str, params: tuple[Any, ...]) -> None:
        if self._sent is not None:
            alike = [sent for text, sent in self._sent if text == sql]
            if not alike or encode_all(alike[0]) != encode_all(params):
                rewriting_compilers.add(self._compiler_class())
                raise Bypass(*REWRITTEN)
            params = tuple(alike[0])
        super().check_ran_unchanged(sql, params)

    def _compiler_class(self) -> Any:
        return self.connection.ops.compiler("SQLCompiler")

    def _load_through_compiler(self) -> Rows:
        """Let another package's patch of execute_sql() see the query, as django-silk's must."""
        stop_intercepting(self.model)
        compiler = self.compiler or self.query.clone().get_compiler(self.connection.alias)
        self._sent = sent = []

        def noting(execute: Method, sql: str, params: Sequence[Any], *others: object) -> Any:
            sent.append((sql, params))
            return execute(sql, params, *others)

        with self.connection.execute_wrapper(noting):
            execute_sql: Method = compiler.execute_sql
            return tuple(chain.from_iterable(execute_sql(MULTI)))
