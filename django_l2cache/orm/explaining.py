"""Tells how a queryset would be cached, without evaluating it."""

from dataclasses import dataclass
from typing import Any

from django.db import connections

from ..core.keys import CacheKey
from ..core.reasons import Bypass, Reason
from ..runtime import Runtime
from .compilers import CompiledQuery
from .mixin import QuerySetRead, check_wanted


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
        query = queryset.query
        check_wanted(runtime, namespace, query, query.l2cache)
        if runtime.stopped is not None:
            raise Bypass(runtime.stopped.reason, runtime.stopped.detail)
        if runtime.pause.is_on:
            runtime.pause.check()
        read = QuerySetRead(runtime, namespace, queryset, query, query.l2cache)
        read.use(connections[queryset.db])
        compiled = CompiledQuery(query.clone().get_compiler(read.connection.alias))
        if not compiled.sql:
            raise Bypass(Reason.EMPTY)
        key, tables = read.cache_key(compiled), compiled.expected.tables
    except Bypass as why:
        return Explanation(
            namespace.name if namespace else None, reason=why.reason.value, description=f"Not cached: {why}."
        )
    description = f"Cached in {namespace.name!r} until a write to {', '.join(tables)}."
    return Explanation(namespace.name, key, tables, description=description)
