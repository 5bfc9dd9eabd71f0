"""Ties instances to their entry: READ_ONLY shares them, and WEAK keeps an entry while they live."""

import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from django.db.models import Model
from django.db.models.expressions import Col, RawSQL
from django.db.models.query import ModelIterable

from ..caches import WeakCache
from ..engine.recorder import running_code
from .django_internals import SQLCompiler
from .loaded import loaded_sizes
from .mixin import QuerySetRead

# Prefetching loads more onto the instances that it fetches, and that differs from caller to caller.
is_prefetching: ContextVar[bool] = ContextVar("l2cache_is_prefetching", default=False)


class Shared:
    """The instances of one entry. They stay good until someone loads more onto one, which could go stale."""

    def __init__(self, signature: object, instances: list[Any], *, weakly: bool) -> None:
        self.signature = signature
        self._count = len(instances)
        every = _with_related(instances)
        self._held = None if weakly else every
        self._references: list[Callable[[], Any]] = [weakref.ref(instance) for instance in every]
        self._sizes = loaded_sizes(every)

    def instances(self) -> list[Any] | None:
        every = self._held or [reference() for reference in self._references]
        if self._held is None and any(instance is None for instance in every):
            return None
        return every[: self._count] if loaded_sizes(every) == self._sizes else None


def shape_of(compiler: SQLCompiler) -> object:
    """Return what a compiled query's results depend on besides its SQL, or None if that is not known."""
    query = compiler.query
    if query.annotations or query.combinator:  # One SQL can give an annotation different types.
        return None
    columns = [column for column, _, _ in compiler.select or () if type(column) is not RawSQL]
    if any(type(column) is not Col for column in columns):  # Such a column may have a converter of its own.
        return None
    fields = tuple([id(column.output_field) for column in columns])
    return query.model, fields, query.default_cols, query.values_select, repr(query.select_related)


def shared_instances(read: QuerySetRead, shape: object) -> list[Any] | None:
    shared = read.entry.instances if read.entry else None
    if isinstance(shared, Shared) and shared.signature == _signature(read, shape):
        return shared.instances()
    return None


def tie(read: QuerySetRead, shape: object, results: list[Any]) -> None:
    """Call this with what a queryset has just built from the read's rows."""
    options, entry = read.namespace.cache.options, read.entry
    if entry is None:
        return
    is_weak = options.eviction is WeakCache
    if options.read_only and (signature := _signature(read, shape)) is not None:
        entry.instances = Shared(signature, results, weakly=is_weak)
    if is_weak:
        for holder in (read.queryset, *(result for result in results if isinstance(result, Model))):
            weakref.finalize(holder, id, entry).atexit = False


def _signature(read: QuerySetRead, shape: object) -> object:
    """Return what instances depend on besides their rows, or None if they cannot be shared."""
    queryset = read.queryset
    if (
        shape is None
        or queryset._iterable_class is not ModelIterable
        or queryset._prefetch_related_lookups
        or is_prefetching.get()
    ):
        return None
    # A cached function would not see what another caller loads onto a shared instance.
    if queryset._known_related_objects or running_code():
        return None
    return read.connection.alias, getattr(queryset, "_fetch_mode", None), shape


def _with_related(instances: list[Any]) -> list[Any]:
    every, seen = list(instances), set(map(id, instances))
    for instance in every:
        for related in instance._state.fields_cache.values():
            if related is not None and id(related) not in seen:
                seen.add(id(related))
                every.append(related)
    return every
