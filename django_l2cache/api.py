"""The functions that users call."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from django.db import connections
from django.db.models import Manager, Model, QuerySet

from .conf.problems import suggest
from .conf.tables import model_named, tables_of
from .connections import invalidation
from .monitoring.counters import Outcomes
from .querysets.explaining import Explanation, explain_queryset
from .reasons import Reason
from .runtime import current
from .transactions.changes import Change, announce
from .transactions.scopes import Block, Bypassing, RequestScope
from .versions import slots


@dataclass
class Stats(Outcomes):
    """What a namespace has done in this process. A cache-ref shows the evictions and size of its chain."""

    bypasses: Mapping[str, int]
    evictions: int
    invalidations: int
    size: int
    bytes: int


def stats() -> dict[str, Stats]:
    """Return this process's figures, by namespace."""
    found = {}
    for name, namespace in current().namespaces.items():
        counters, chain = namespace.counters, namespace.chain
        found[name] = Stats(
            hits=counters.hits,
            local_hits=counters.local_hits,
            misses=counters.misses,
            bypasses=dict(counters.bypasses),
            evictions=chain.bounds.evictions,
            invalidations=counters.invalidations,
            size=chain.size(),
            bytes=chain.bounds.bytes,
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
    chains = runtime.chains if namespace is None else [runtime.namespace(namespace).chain.name]
    invalidation.clear_chains(runtime, frozenset(chains))


def evict(digest: bytes) -> None:
    """Drop one entry in every process."""
    announce(current(), None, Change(frozenset({slots.of_entry(digest)})))


def explain(queryset: QuerySet[Any, Any] | Manager[Any]) -> Explanation:
    """Tell where a queryset is cached, or why it is not. It runs no query."""
    if isinstance(queryset, Manager):
        queryset = queryset.all()
    if not isinstance(queryset, QuerySet):
        raise TypeError(f"explain() takes a queryset, not a {type(queryset).__name__}.")
    return explain_queryset(current(), queryset)


def bypass(function: Any = None, /) -> Block:
    """Send every read in a block or function to the database. Its writes still invalidate."""
    block = Bypassing(Reason.BYPASS)
    return block if function is None else block(function)


def request_scope(function: Any = None, /) -> Block:
    """Give a block or function a first-level cache, as a request has."""
    block = RequestScope()
    return block if function is None else block(function)
