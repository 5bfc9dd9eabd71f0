"""Puts the cache into every queryset. QuerySet itself is patched, since a manager may build any subclass."""

from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import Any
from weakref import WeakKeyDictionary

from django.db.migrations import Migration
from django.db.models import Model, QuerySet
from django.db.models.deletion import Collector
from django.db.models.manager import BaseManager
from django.db.models.sql import Query

from .. import runtime as runtimes
from ..connections import invalidation
from ..reasons import Bypass, Reason
from ..transactions.recording import Recording, current_recording, recording_into, refuse_recording
from ..transactions.scopes import Bypassing
from . import evaluation, fast
from .fast import building, verification
from .fast.sketches import peek
from .mixin import CachedQuerySetMixin
from .reads import NO_OPTIONS, Read, check_wanted, count_bypass, prefetch_options

Method = Callable[..., Any]

ALWAYS_FRESH = (
    (Model, "refresh_from_db", "refresh_from_db()"),
    (QuerySet, "get_or_create", "get_or_create()"),
    (QuerySet, "update_or_create", "update_or_create()"),
    (Collector, "collect", "delete()"),
    (Collector, "delete", "delete()"),
    (Migration, "apply", "a migration"),
    (Migration, "unapply", "a migration"),
)
_recordings: WeakKeyDictionary[Any, Recording] = WeakKeyDictionary()


def install() -> None:
    Query.l2cache = NO_OPTIONS  # type: ignore[attr-defined]
    CachedQuerySetMixin.register(QuerySet)
    for name in ("cache", "nocache", "flush_cache"):
        setattr(QuerySet, name, method := getattr(CachedQuerySetMixin, name))
        setattr(BaseManager, name, _on_manager(method))
    for name, wrap in WRAPPERS.items():
        original = getattr(QuerySet, name)
        setattr(QuerySet, name, wraps(original)(wrap(original)))
    for owner, name, what in ALWAYS_FRESH:
        setattr(owner, name, Bypassing(Reason.ALWAYS_FRESH, what)(getattr(owner, name)))
    if fast.IS_ON:
        building.install()


def begin(queryset: Any, *, counts_refusal: bool = True) -> Read | None:
    """Start a cached read, unless this queryset is to be evaluated as if there were no cache."""
    if (runtime := runtimes.built) is None:
        if not runtimes.is_ready():
            return None
        runtime = runtimes.current()
    if (namespace := runtime.namespace_of.get(queryset.model)) is None:
        if current_recording.get() is not None and queryset.model is not None:
            refuse_recording(Bypass(Reason.NO_NAMESPACE, queryset.model._meta.label))
        return None
    if verification.is_replaying.get():
        return None
    query = peek(queryset)
    options = query.l2cache
    if inherited := prefetch_options.get():
        options = {**inherited, **options}
    if "flush" in options:
        if not counts_refusal:
            return None
        _flush(queryset)
    try:
        check_wanted(runtime, namespace, query, options)
    except Bypass as why:
        if counts_refusal:
            count_bypass(namespace, queryset.model, why)
        return None
    return Read(runtime, namespace, queryset, options)


def _flush(queryset: Any) -> None:
    runtime = runtimes.current()
    if (namespace := runtime.namespace_of.get(queryset.model)) is not None:
        invalidation.clear_chains(runtime, frozenset({namespace.chain.name}), queryset.db)


def _on_manager(method: Method) -> Method:
    @wraps(method)
    def on_manager(manager: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(manager.get_queryset(), method.__name__)(*args, **kwargs)

    return on_manager


def _fetch_all(original: Method) -> Method:
    def fetch(self: Any) -> None:
        if self._result_cache is None and (read := begin(self)) is not None:
            self._result_cache = evaluation.results(read)
        original(self)

    def fetch_all(self: Any) -> None:
        if (recording := current_recording.get()) is None:
            fetch(self)
        elif self._result_cache is not None:
            _record_again(self)
            fetch(self)
        else:
            own = _recordings[self] = Recording(has_own_timeout=recording.has_own_timeout)
            with recording_into(own):
                fetch(self)

    return fetch_all


def _record_again(queryset: Any) -> None:
    """Let a cached body that reuses a queryset's results depend on what the first such body read."""
    if (recording := current_recording.get()) is not None and (own := _recordings.get(queryset)) is not None:
        recording.merge(own)


def _item(original: Method) -> Method:
    def item(self: Any, key: Any) -> Any:
        if self._result_cache is not None:
            _record_again(self)
        return original(self, key)

    return item


def _get(original: Method) -> Method:
    def get(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        # Django's own get() comes to _fetch_all(), which counts a refusal.
        if (read := begin(self, counts_refusal=False)) is not None:
            return evaluation.get(read, original, args, kwargs)
        return original(self, *args, **kwargs)

    return get


def _one_end(original: Method) -> Method:
    def one_end(self: Any) -> Any:
        if self._result_cache is None and (read := begin(self, counts_refusal=False)) is not None:
            return evaluation.one_end(read, original)
        return original(self)

    return one_end


def _summary(original: Method) -> Method:
    def summary(self: Any) -> Any:
        if self._result_cache is None and (read := begin(self)) is not None:
            return evaluation.summary(read, original, (), {})
        _record_again(self)
        return original(self)

    return summary


def _aggregate(original: Method) -> Method:
    def aggregate(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        if (read := begin(self)) is not None:
            return evaluation.summary(read, original, args, kwargs)
        return original(self, *args, **kwargs)

    return aggregate


def _passing_options(original: Method) -> Method:
    def prefetch(self: Any) -> None:
        if not peek(self).l2cache:
            original(self)
        else:
            _with_options_of(self, partial(original, self))

    return prefetch


def _with_options_of(queryset: Any, action: Callable[[], Any]) -> Any:
    options = {**prefetch_options.get(), **peek(queryset).l2cache}
    options.pop("flush", None)
    token = prefetch_options.set(options)
    try:
        return action()
    finally:
        prefetch_options.reset(token)


def _iterator(original: Method) -> Method:
    def iterator(self: Any, *args: Any, **kwargs: Any) -> Iterator[Any]:
        if (read := begin(self)) is not None:
            count_bypass(read.namespace, self.model, Bypass(Reason.ALWAYS_FRESH, "iterator()"))
        results = original(self, *args, **kwargs)
        if self.query.l2cache and self._prefetch_related_lookups:
            end = object()
            while (result := _with_options_of(self, partial(next, results, end))) is not end:
                yield result
        else:
            yield from results

    return iterator


def _flushing(original: Method) -> Method:
    def write(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        if "flush" in self.query.l2cache:
            _flush(self)
        return original(self, *args, **kwargs)

    return write


WRAPPERS: dict[str, Callable[[Method], Method]] = {
    "_fetch_all": _fetch_all,
    "__getitem__": _item,
    "get": _get,
    "first": _one_end,
    "last": _one_end,
    "count": _summary,
    "exists": _summary,
    "aggregate": _aggregate,
    "_prefetch_related_objects": _passing_options,
    "_iterator": _iterator,
    "update": _flushing,
    "delete": _flushing,
}
