"""Puts the cache into every queryset. QuerySet itself is patched, since a manager may build any subclass."""

import copy
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import aclosing
from contextvars import ContextVar
from functools import partial, wraps
from operator import attrgetter
from typing import Any

from django.db.migrations import Migration
from django.db.models import Model
from django.db.models import query as query_module
from django.db.models.base import ModelState
from django.db.models.deletion import Collector
from django.db.models.manager import BaseManager
from django.forms.models import ModelChoiceIterator

from ..core.reasons import Reason
from ..core.scopes import Bypassing
from ..utils.interrupts import call_with
from ..utils.patches import Feature, patch
from . import compilers, evaluation, sharing
from .django_internals import Method, Query, QuerySet, is_djangos
from .mixin import NO_OPTIONS, CachedQuerySetMixin, begin, flush, marked, prefetch_options, wants_a_row
from .streaming import for_streaming

QUERIES = Feature.QUERIES
ALWAYS_FRESH = (
    (Model, "refresh_from_db", "refresh_from_db()"),
    (QuerySet, "update_or_create", "update_or_create()"),
    (Collector, "collect", "delete()"),
    (Collector, "delete", "delete()"),
    (Migration, "apply", "a migration"),
    (Migration, "unapply", "a migration"),
)


def _declare_public_method(method: Method) -> None:
    @wraps(method)
    def on_manager(manager: "BaseManager[Model]", *args: Any, **kwargs: Any) -> Any:
        return getattr(manager.get_queryset(), method.__name__)(*args, **kwargs)

    @patch(QuerySet, method.__name__, feature=Feature.ALWAYS)
    def add_to_querysets(original: object) -> Method:
        """Every queryset has cache(), nocache() and flush_cache(), without a change to its class."""
        CachedQuerySetMixin.register(QuerySet)
        return method

    @patch(BaseManager, method.__name__, feature=Feature.ALWAYS)
    def add_to_managers(original: object) -> Method:
        """Every manager has cache(), nocache() and flush_cache(), without a change to its class."""
        return on_manager


def _declare_always_fresh(owner: type, name: str, what: str) -> None:
    @patch(owner, name, feature=QUERIES)
    def read_from_database(original: Method) -> Method:
        """Its caller needs the rows as the database has them at this moment."""
        return Bypassing(Reason.ALWAYS_FRESH, what)(original)


for public in (CachedQuerySetMixin.cache, CachedQuerySetMixin.nocache, CachedQuerySetMixin.flush_cache):
    _declare_public_method(public)
for fresh in ALWAYS_FRESH:
    _declare_always_fresh(*fresh)


@patch(Query, "l2cache", feature=QUERIES)
def add_options(original: object) -> object:
    """What cache() and nocache() said is kept on the Query, so that it passes to copies and subqueries."""
    return NO_OPTIONS


@patch(Query, "combine", feature=QUERIES)
def keep_nocache(original: Method) -> Method:
    """If either side of | or & is marked nocache(), so is the combination."""

    def combine(query: Query, rhs: Query, connector: str) -> None:
        original(query, rhs, connector)
        if rhs.l2cache.get("use") is False:
            query.l2cache = {**query.l2cache, "use": False}

    return combine


@patch(Query, "get_compiler", feature=QUERIES)
def adopt_compilers(original: Method) -> Method:
    """The compiler of a cached read takes its rows from the cache. Django has no hook before it executes."""

    def get_compiler(query: Query, *args: Any, **kwargs: Any) -> Any:
        compilers.adopt(query, compiler := original(query, *args, **kwargs))
        return compiler

    return get_compiler


@patch(QuerySet, "_fetch_all", feature=QUERIES)
def serve_results(original: Method) -> Method:
    """A queryset's results come from the cache."""
    is_plain = is_djangos(original)

    def fetch_all(self: QuerySet) -> None:
        if self._result_cache is None and (read := begin(self)) is not None:
            if not is_plain:
                return evaluation.evaluator.fetch_all(read, original)
            self._result_cache = evaluation.evaluator.results(read)
        original(self)

    return fetch_all


@patch(QuerySet, "get", feature=QUERIES)
def serve_get(original: Method) -> Method:
    """The commonest read gets a shorter way to the cache."""

    def get(self: QuerySet, /, *args: Any, **kwargs: Any) -> Any:
        # Django's own get() comes to _fetch_all(), which counts a refusal.
        if (read := begin(self, counts_refusal=False)) is not None:
            return evaluation.evaluator.get(read, original, args, kwargs)
        return original(self, *args, **kwargs)

    return get


@patch(QuerySet, "count", "exists", feature=QUERIES)
def serve_summary(original: Method) -> Method:
    """The answer comes from the cache."""

    def summary(self: QuerySet) -> Any:
        if self._result_cache is None and (read := begin(self)) is not None:
            return evaluation.evaluator.summary(read, original, (), {})
        return original(self)

    return summary


@patch(QuerySet, "aggregate", feature=QUERIES)
def serve_aggregate(original: Method) -> Method:
    """The answer comes from the cache."""

    def aggregate(self: QuerySet, /, *args: Any, **kwargs: Any) -> Any:
        if (read := begin(self)) is not None:
            return evaluation.evaluator.summary(read, original, args, kwargs)
        return original(self, *args, **kwargs)

    return aggregate


def _while_set(variable: ContextVar[bool], original: Method) -> Method:
    def call(*args: Any, **kwargs: Any) -> Any:
        return call_with(variable, True, partial(original, *args, **kwargs))

    return call


@patch(QuerySet, "get_or_create", feature=QUERIES)
def ask_before_creating(original: Method) -> Method:
    """Only the database may say that the row is absent, since a write will follow."""
    return _while_set(wants_a_row, original)


@patch(query_module, "prefetch_one_level", feature=QUERIES)
def share_nothing_prefetched(original: Method) -> Method:
    """Prefetching loads more onto the instances that it fetches, so READ_ONLY must not share those."""
    return _while_set(sharing.is_prefetching, original)


@patch(QuerySet, "_prefetch_related_objects", feature=QUERIES)
def pass_options_to_prefetches(original: Method) -> Method:
    """cache() and nocache() hold for a queryset's prefetches too."""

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


@patch(QuerySet, "_iterator", feature=QUERIES)
def serve_streams(original: Method) -> Method:
    """iterator() counts as a bypass, except in cached code, whose result must depend on the query."""

    def iterator(self: QuerySet, *args: Any, **kwargs: Any) -> Iterator[Any]:
        results = original(for_streaming(self, self._db, original), *args, **kwargs)
        if self.query.l2cache and self._prefetch_related_lookups:
            end = object()
            while (result := _with_options_of(self, partial(next, results, end))) is not end:
                yield result
        else:
            yield from results

    return iterator


@patch(QuerySet, "aiterator", feature=QUERIES)
def serve_async_streams(original: Method) -> Method:
    """aiterator() counts as a bypass, except in cached code, whose result must depend on the query."""

    async def aiterator(self: QuerySet, *args: Any, **kwargs: Any) -> AsyncIterator[Any]:
        async with aclosing(original(for_streaming(self, self.db, original), *args, **kwargs)) as results:
            async for result in results:
                yield result

    return aiterator


@patch(ModelChoiceIterator, "__iter__", feature=QUERIES)
def serve_choices(original: Method) -> Method:
    """A form's choices are cached. Django streams them only to leave the field's queryset unevaluated."""

    def choices(self: Any) -> Any:
        queryset = self.queryset
        is_streamed = isinstance(queryset, QuerySet) and not queryset._prefetch_related_lookups
        if is_streamed and begin(queryset, counts_refusal=False) is not None:
            self = copy.copy(self)
            self.queryset = marked(queryset, whole=True)
        return original(self)

    return choices


@patch(QuerySet, "update", "delete", feature=QUERIES)
def flush_before_writing(original: Method) -> Method:
    """flush_cache() also holds for a queryset that is written through."""

    def write(self: QuerySet, /, *args: Any, **kwargs: Any) -> Any:
        if "flush" in self.query.l2cache:
            flush(self)
        return original(self, *args, **kwargs)

    return write


@patch(ModelState, "__del__", feature=QUERIES)
def finalize_without_python(original: Any) -> object:
    """A signal handler's exception is lost if it strikes in a finalizer, so this one runs no Python code."""
    is_known = is_djangos(original) and original.__code__.co_names == ("fields_cache", "clear")
    return property(attrgetter("fields_cache.clear")) if is_known else original
