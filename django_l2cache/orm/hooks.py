"""Puts the mixin into every queryset. QuerySet itself is patched, since a manager may build any subclass."""

import copy
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial, wraps
from types import FunctionType
from typing import Any

from django.db.migrations import Migration
from django.db.models import Model
from django.db.models import query as query_module
from django.db.models.deletion import Collector
from django.db.models.manager import BaseManager
from django.forms.models import ModelChoiceIterator

from .. import runtime as runtimes
from ..core.reasons import Bypass, Reason
from ..core.scopes import Bypassing, current_bypass
from ..utils.interrupts import call_with
from . import fast, sharing
from .django_internals import Method, Query, QuerySet
from .fast.queries import new_query
from .mixin import CachedQuerySetMixin, marked
from .reads import NO_OPTIONS, begin, count_bypass, flush, prefetch_options, wants_a_row

ALWAYS_FRESH = (
    (Model, "refresh_from_db", "refresh_from_db()"),
    (QuerySet, "update_or_create", "update_or_create()"),
    (Collector, "collect", "delete()"),
    (Collector, "delete", "delete()"),
    (Migration, "apply", "a migration"),
    (Migration, "unapply", "a migration"),
)


def install() -> None:
    Query.l2cache = NO_OPTIONS
    CachedQuerySetMixin.register(QuerySet)
    for name, method in vars(CachedQuerySetMixin).items():
        if isinstance(method, FunctionType):
            setattr(QuerySet, name, method)
            if not name.startswith("_"):
                setattr(BaseManager, name, _on_manager(method))
    for owner, name, wrap in WRAPPERS:
        original = getattr(owner, name)
        setattr(owner, name, wraps(original)(wrap(original)))
    for owner, name, what in ALWAYS_FRESH:
        setattr(owner, name, Bypassing(Reason.ALWAYS_FRESH, what)(getattr(owner, name)))


def _on_manager(method: Method) -> Method:
    @wraps(method)
    def on_manager(manager: "BaseManager[Model]", *args: Any, **kwargs: Any) -> Any:
        return getattr(manager.get_queryset(), method.__name__)(*args, **kwargs)

    return on_manager


def _init(original: Method) -> Method:
    def init(
        self: QuerySet, model: Any = None, query: Any = None, using: Any = None, hints: Any = None
    ) -> None:
        if query is None and _remembers_queries_of(model):
            query = new_query(model)
        original(self, model, query, using, hints)

    return init


def _remembers_queries_of(model: Any) -> bool:
    if (runtime := runtimes.built) is None:
        # A view's or a form's queryset is made at import, before the settings are read, and is used for good.
        is_wanted = runtimes.is_ready() and isinstance(model, type) and issubclass(model, Model)
    else:
        is_wanted = model in runtime.namespace_of and runtime.config.enabled
    return is_wanted and fast.IS_ON and current_bypass.get() is None


def _fetch_all(original: Method) -> Method:
    def fetch_all(self: QuerySet) -> None:
        if self._result_cache is None and (read := begin(self)) is not None:
            self._result_cache = self._cached_results(read)
        original(self)

    return fetch_all


def _get(original: Method) -> Method:
    def get(self: QuerySet, /, *args: Any, **kwargs: Any) -> Any:
        # Django's own get() comes to _fetch_all(), which counts a refusal.
        if (read := begin(self, counts_refusal=False)) is not None:
            return self._cached_get(read, original, args, kwargs)
        return original(self, *args, **kwargs)

    return get


def _summary(original: Method) -> Method:
    def summary(self: QuerySet) -> Any:
        if self._result_cache is None and (read := begin(self)) is not None:
            return self._cached_summary(read, original, (), {})
        return original(self)

    return summary


def _aggregate(original: Method) -> Method:
    def aggregate(self: QuerySet, /, *args: Any, **kwargs: Any) -> Any:
        if (read := begin(self)) is not None:
            return self._cached_summary(read, original, args, kwargs)
        return original(self, *args, **kwargs)

    return aggregate


def _while_set(variable: ContextVar[bool], original: Method) -> Method:
    def call(*args: Any, **kwargs: Any) -> Any:
        return call_with(variable, True, partial(original, *args, **kwargs))

    return call


def _passing_options(original: Method) -> Method:
    def prefetch(self: QuerySet) -> None:
        if not self.query.l2cache:
            original(self)
        else:
            _with_options_of(self, partial(original, self))

    return prefetch


def _with_options_of(queryset: QuerySet, action: Callable[[], Any]) -> Any:
    options = {**prefetch_options.get(), **queryset.query.l2cache}
    options.pop("flush", None)
    return call_with(prefetch_options, options, action)


def _iterator(original: Method) -> Method:
    def iterator(self: QuerySet, *args: Any, **kwargs: Any) -> Iterator[Any]:
        if (read := begin(self)) is not None:
            if "whole" in self.query.l2cache:  # Not by _fetch_all(), which a subclass may send back here.
                yield from self._cached_results(read)
                return
            count_bypass(read.namespace, self.model, Bypass(Reason.ALWAYS_FRESH, "iterator()"))
        results = original(self, *args, **kwargs)
        if self.query.l2cache and self._prefetch_related_lookups:
            end = object()
            while (result := _with_options_of(self, partial(next, results, end))) is not end:
                yield result
        else:
            yield from results

    return iterator


def _choices(original: Method) -> Method:
    """Django reads a form's choices with iterator() only to leave the field's queryset unevaluated."""

    def choices(self: Any) -> Any:
        queryset = self.queryset
        is_streamed = isinstance(queryset, QuerySet) and not queryset._prefetch_related_lookups
        if is_streamed and begin(queryset, counts_refusal=False) is not None:
            self = copy.copy(self)
            self.queryset = marked(queryset, whole=True)
        return original(self)

    return choices


def _flushing(original: Method) -> Method:
    def write(self: QuerySet, /, *args: Any, **kwargs: Any) -> Any:
        if "flush" in self.query.l2cache:
            flush(self)
        return original(self, *args, **kwargs)

    return write


WRAPPERS: tuple[tuple[object, str, Callable[[Method], Method]], ...] = (
    (QuerySet, "__init__", _init),
    (QuerySet, "_fetch_all", _fetch_all),
    (QuerySet, "get", _get),
    (QuerySet, "count", _summary),
    (QuerySet, "exists", _summary),
    (QuerySet, "aggregate", _aggregate),
    (QuerySet, "get_or_create", partial(_while_set, wants_a_row)),
    (QuerySet, "_prefetch_related_objects", _passing_options),
    (QuerySet, "_iterator", _iterator),
    (QuerySet, "update", _flushing),
    (QuerySet, "delete", _flushing),
    (query_module, "prefetch_one_level", partial(_while_set, sharing.is_prefetching)),
    (ModelChoiceIterator, "__iter__", _choices),
)
