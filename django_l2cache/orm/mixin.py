"""What the cache adds to every queryset. hooks.py has Django's own methods call the private ones."""

from abc import ABC
from datetime import timedelta
from enum import Enum, auto
from functools import partial
from typing import Any, Self, TypeVar, cast

from django.db import connections
from django.db.models.query import MAX_GET_RESULTS

from ..conf import values
from ..core.keys import CacheKey
from ..core.reasons import Bypass, Reason
from ..engine.queries import QueryRunner, SQLQuery
from . import sharing
from .compilers import intercepting
from .django_internals import Key, Method, Rows, SQLCompiler
from .fast import planning, verification
from .fast.plans import Plan
from .fast.queries import leave_as_compiled
from .fast.rows import STOCK_ITERABLES, evaluate
from .reads import QuerySetRead

Q = TypeVar("Q")


class Default(Enum):
    TIMEOUT = auto()


def checked_timeout(timeout: object) -> float:
    try:
        return values.lifetime(timeout)
    except values.Invalid as error:
        raise ValueError(f"The timeout cannot be {timeout!r}. Use {error}.") from None


class CachedQuerySetMixin(ABC):  # noqa: B024
    """Every queryset gets these methods, and every manager the public ones. Inherit only for typing."""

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

    def _cache_key(self, read: QuerySetRead, plan: Plan) -> CacheKey:
        """Return all that decides the rows, or raise Bypass if they must come from the database."""
        if plan.has_nocache_part:
            raise Bypass(Reason.NOCACHE)
        return QueryRunner.cache_key(read, cast(SQLQuery, plan))

    def _cached_results(self, read: QuerySetRead) -> list[Any]:
        """Evaluate the queryset."""
        queryset = read.queryset
        query = queryset.query
        # Compiling a union may add to its columns, so its iterable must see it first.
        if queryset._iterable_class in STOCK_ITERABLES and not query.combinator:
            read.use(connections[queryset.db])
            results = self._cached_results_of(read, planning.plan_results(read, query), evaluate)
            leave_as_compiled(query)
            return results

        # Any other iterable runs as it is, and is given the rows when it asks for them.
        def rows_of(compiler: SQLCompiler) -> Rows:
            read.use(compiler.connection)
            plan = planning.plan_results(read, compiler.query)
            plan.layout.prepare(compiler)
            return read.rows(plan)

        results = intercepting(query, rows_of, partial(evaluate, queryset))
        sharing.tie(read, None, results)
        return results

    def _cached_results_of(self, read: QuerySetRead, plan: Plan, slowly: Method) -> list[Any]:
        """`slowly` is Django's own way from the queryset to the same results."""
        rows = read.rows(plan)
        is_tied = read.namespace.cache.keeps_instances
        if is_tied and (shared := sharing.shared_instances(read, plan.layout)) is not None:
            return shared
        results = plan.layout.results(rows, read.connection, read.queryset)
        if verification.IS_ON:
            verification.compare(read, plan, rows, results, slowly)
        if is_tied:
            sharing.tie(read, plan.layout, results)
        return results

    def _cached_get(
        self, read: QuerySetRead, get: Method, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        """Do what Django's get() does, without the querysets that it makes on the way."""
        if (plan := planning.plan_get(read, get, args, kwargs)) is None:
            return get(read.queryset, *args, **kwargs)
        found = self._cached_results_of(read, plan, partial(verification.all_of_get, get, args, kwargs))
        if len(found) == 1:
            return found[0]
        name = read.model._meta.object_name
        if not found:
            raise read.model.DoesNotExist(f"{name} matching query does not exist.")
        count = len(found) if len(found) < MAX_GET_RESULTS else f"more than {MAX_GET_RESULTS - 1}"
        raise read.model.MultipleObjectsReturned(
            f"get() returned more than one {name} -- it returned {count}!"
        )

    def _cached_summary(
        self, read: QuerySetRead, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        """Evaluate count(), exists() or aggregate(). `method` is Django's."""
        key: Key = planning.summary_key(read, method, args, kwargs)

        def slowly(queryset: object) -> Any:
            return method(queryset, *args, **kwargs)

        def rows_of(compiler: SQLCompiler) -> Rows:
            return read.rows(planning.plan_summary(read, key, compiler, (args, kwargs)))

        if (plan := planning.remembered_plan(read, key)) is None:
            return intercepting(read.model, rows_of, partial(slowly, read.queryset))
        rows = read.rows(plan)
        result = plan.layout.summary(method.__name__, rows, read.connection)
        if verification.IS_ON:
            verification.compare(read, plan, rows, result, slowly)
        return result


def marked(queryset: Q, **options: object) -> Q:
    clone = cast(Any, queryset)._chain()
    clone.query.l2cache = {**clone.query.l2cache, **options}
    return cast(Q, clone)
