"""The functions that users call."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar, overload

from django.db import connections
from django.db.models import Model, QuerySet
from django.db.models.manager import BaseManager

from .conf.problems import suggest
from .conf.tables import model_named, tables_of
from .core import slots
from .core.reasons import Reason
from .core.scopes import Block, Bypassing, RequestScope
from .core.versions import Invalidation
from .engine import invalidation
from .engine.writes import announce
from .orm.explaining import Explanation, explain_queryset
from .orm.mixin import CachedQuerySetMixin, Default
from .runtime import current
from .runtime.counters import Outcomes

F = TypeVar("F", bound=Callable[..., Any])
M = TypeVar("M", bound=Model)
Q = TypeVar("Q", bound="QuerySet[Any, Any]")
Timeout = float | timedelta | Default | None


@dataclass
class Stats(Outcomes):
    """What a namespace has done in this process. A cache-ref shows the evictions and size of its chain."""

    bypasses: Mapping[str, int]
    evictions: int
    invalidations: int
    size: int
    bytes: int
    audits: int = 0
    mismatches: int = 0
    revalidations: int = 0


def stats() -> dict[str, Stats]:
    """Return this process's figures, by namespace."""
    found = {}
    for name, namespace in current().namespaces.items():
        counters, cache = namespace.counters, namespace.cache
        found[name] = Stats(
            hits=counters.hits,
            local_hits=counters.local_hits,
            misses=counters.misses,
            bypasses=dict(counters.bypasses),
            evictions=cache.bounds.evictions,
            invalidations=counters.invalidations,
            size=cache.size(),
            bytes=cache.bounds.bytes,
            audits=counters.audits,
            mismatches=counters.mismatches,
            revalidations=counters.revalidations,
        )
    return found


def invalidate(*models_or_tables: type[Model] | Model | str, using: str | None = None) -> None:
    """Drop what was read from these tables, or with none named from all, in every process."""
    if using is not None and using not in connections:
        raise ValueError(f"There is no database {using!r}. {suggest(using, connections)}")
    tables = {table for given in models_or_tables for table in tables_of(model_named(given))}
    invalidation.invalidate_tables(current(), tables if models_or_tables else None, using)


def clear(namespace: str | None = None) -> None:
    """Empty a namespace's cache, with those that share it, or all caches, in every process."""
    runtime = current()
    caches = runtime.caches if namespace is None else [runtime.namespace(namespace).cache.name]
    invalidation.clear_caches(runtime, frozenset(caches))


def evict(digest: bytes) -> None:
    """Drop one entry in every process."""
    announce(current(), None, Invalidation(frozenset({slots.of_entry(digest)})))


def explain(queryset: "QuerySet[Any, Any] | BaseManager[Any]") -> Explanation:
    """Tell where a queryset is cached, or why it is not. It runs no query."""
    return explain_queryset(current(), _queryset("explain", queryset))


@overload
def cache(queryset: Q, /, timeout: Timeout = ...) -> Q: ...
@overload
def cache(queryset: "BaseManager[M]", /, timeout: Timeout = ...) -> "QuerySet[M]": ...
def cache(queryset: object, /, timeout: Timeout = Default.TIMEOUT) -> object:
    """Return `queryset.cache(timeout)`, in a way that type checkers follow."""
    return CachedQuerySetMixin.cache(_queryset("cache", queryset), timeout)


@overload
def nocache(queryset: Q, /) -> Q: ...
@overload
def nocache(queryset: "BaseManager[M]", /) -> "QuerySet[M]": ...
def nocache(queryset: object, /) -> object:
    """Return `queryset.nocache()`, in a way that type checkers follow."""
    return CachedQuerySetMixin.nocache(_queryset("nocache", queryset))


@overload
def flush_cache(queryset: Q, /) -> Q: ...
@overload
def flush_cache(queryset: "BaseManager[M]", /) -> "QuerySet[M]": ...
def flush_cache(queryset: object, /) -> object:
    """Return `queryset.flush_cache()`, in a way that type checkers follow."""
    return CachedQuerySetMixin.flush_cache(_queryset("flush_cache", queryset))


def _queryset(caller: str, given: object) -> Any:  # It has the mixin's methods, which its type does not say.
    if isinstance(given, BaseManager):
        return given.all()
    if not isinstance(given, QuerySet):
        raise TypeError(f"{caller}() takes a queryset or a manager, not a {type(given).__name__}.")
    return given


@overload
def bypass() -> Block: ...
@overload
def bypass(function: F, /) -> F: ...
def bypass(function: F | None = None, /) -> Block | F:
    """Send every read in a block or function to the database. Its writes still invalidate."""
    block = Bypassing(Reason.BYPASS)
    return block if function is None else block(function)


@overload
def request_scope() -> Block: ...
@overload
def request_scope(function: F, /) -> F: ...
def request_scope(function: F | None = None, /) -> Block | F:
    """Give a block or function a first-level cache, as a request has."""
    block = RequestScope()
    return block if function is None else block(function)
