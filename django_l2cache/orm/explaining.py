from dataclasses import dataclass
from typing import Any, cast

from django.db import connections

from ..core.keys import CacheKey
from ..core.reasons import Bypass, Reason
from ..engine.queries import SQLQuery
from ..runtime import Runtime
from .fast.planning import plan_results
from .reads import QuerySetRead, check_wanted


@dataclass(frozen=True)
class Explanation:
    """How a queryset is cached, or why it is not."""

    namespace: str | None
    key: CacheKey | None = None
    tables: tuple[str, ...] = ()
    reason: str | None = None  # A key of `bypasses` in the statistics.
    description: str = ""

    @property
    def cached(self) -> bool:
        return self.reason is None

    def __str__(self) -> str:
        return self.description


def explain_queryset(runtime: Runtime, queryset: Any) -> Explanation:
    namespace = runtime.namespace_of.get(queryset.model)
    try:
        if namespace is None:
            raise Bypass(Reason.NO_NAMESPACE, queryset.model._meta.label)
        check_wanted(runtime, namespace, queryset.query, queryset.query.l2cache)
        read = QuerySetRead(runtime, namespace, queryset, queryset.query.l2cache)
        read.use(connections[queryset.db])
        plan = plan_results(read, queryset.query.clone())
        if not plan.sql:
            raise Bypass(Reason.EMPTY)
        key, tables = queryset._cache_key(read, plan), cast(SQLQuery, plan).expected.tables
    except Bypass as why:
        return Explanation(
            namespace.name if namespace else None, reason=why.reason.value, description=f"Not cached: {why}."
        )
    description = f"Cached in {namespace.name!r} until a write to {', '.join(tables)}."
    return Explanation(namespace.name, key, tables, description=description)
