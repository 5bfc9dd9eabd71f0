"""
Lets cached code depend on a queryset or a page of a paginator that was evaluated before it.

Each evaluated queryset keeps the recorder of what it read, which has the store's clock from then. Cached code
that uses the results later takes that over, so its entry is outdated even by a write between the two.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from django.core import paginator as paginators
from django.db.models import Model, QuerySet
from django.db.models import query as query_module
from django.db.models.query import RawQuerySet

from .. import runtime
from ..core.reasons import Bypass, Reason
from ..engine.recorder import Recorder, current_recorder, running_recorder
from ..utils.patches import Feature, Method, patch
from .recorders import RECORDER, CodeRecorder, PrefetchRecorder, QuerySetRecorder, Reused

T = TypeVar("T")

COUNTING = "_l2cache_count"  # The attribute in which a page and its slice keep the recorder of their count.
PAGES = [kind for name in ("Page", "AsyncPage") if (kind := getattr(paginators, name, None))]


def use_queryset(queryset: Any, user: Recorder | None = None) -> None:
    """Make an evaluated queryset a dependency of each running recorder that it is older than."""
    recorded = queryset.__dict__.get(RECORDER)
    for code in _use(queryset, recorded, user):
        code.reused.append(Reused(recorded, queryset._result_cache))


def _use(used: Any, recorded: QuerySetRecorder | None, user: Recorder | None = None) -> list[CodeRecorder]:
    """Return the cached code to which `used` is new."""
    new_to = []
    user = user or running_recorder()
    for each in user.outward() if user else ():
        if recorded is not None and recorded.is_within(each):
            break
        if isinstance(each, CodeRecorder):
            if id(used) in each.known:
                continue
            each.known[id(used)] = used
        if recorded is None or not recorded.is_reliable():
            each.mark_uncacheable(Bypass(Reason.UNKNOWN_ORIGIN, _describe(used)), propagate=False)
            continue
        each.add_own((*recorded.own_parts, *recorded.parts))
        each.empty_querysets += recorded.empty_querysets
        if isinstance(each, CodeRecorder):
            new_to.append(each)
        elif isinstance(each, QuerySetRecorder):
            each.attributes |= recorded.attributes
    return new_to


def _describe(used: object) -> str:
    if (model := getattr(used, "model", None)) is None:
        return "a page of a paginator"
    return f"a queryset of {model._meta.label}"


def _is_recording() -> bool:
    return current_recorder.get() is not None


def _record(recorder: QuerySetRecorder, action: Callable[..., T], *args: object) -> T:
    try:
        recorder.begin()
        result = action(*args)
        recorder.end()
    except BaseException as error:  # Not `finally`, which an interruption could cut short.
        recorder.end()
        for each in recorder.outward():
            if isinstance(each, QuerySetRecorder):
                each.mark_uncacheable(Bypass(Reason.CACHE_ERROR, type(error).__name__), propagate=False)
        raise
    return result


def _note_attributes(recorder: Recorder | None, names: frozenset[str]) -> None:
    while isinstance(recorder, QuerySetRecorder):
        recorder.attributes |= names
        recorder = recorder.outer


@patch(QuerySet, "_fetch_all", feature=Feature.CACHED_CODE)
@patch(RawQuerySet, "_fetch_all", feature=Feature.CACHED_CODE)
def record_evaluation(original: Method) -> Method:
    """Lets cached code depend on a queryset that was evaluated before it, which sends no query."""

    def fetch_page(queryset: Any) -> None:
        _use_count(queryset)
        original(queryset)

    def fetch_all(self: Any) -> object:
        if self._result_cache is not None:
            if current_recorder.get() is not None:
                use_queryset(self)
            return original(self)
        if (built := runtime.built) is not None and self.model not in built.namespace_of:
            return original(self)
        recorder = self.__dict__[RECORDER] = QuerySetRecorder()
        _record(recorder, fetch_page if COUNTING in self.__dict__ else original, self)
        if (results := self._result_cache) and isinstance(results[0], Model):
            _note_attributes(recorder, frozenset(results[0].__dict__))
        return None

    return fetch_all


@patch(QuerySet, "__getitem__", "count", "exists", "contains", feature=Feature.CACHED_CODE)
def record_peek(original: Method) -> Method:
    """These methods use an evaluated queryset's results without calling _fetch_all()."""

    def peek(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        if self._result_cache is None:
            if COUNTING in self.__dict__:
                _use_count(self)
        elif _is_recording():
            use_queryset(self)
        return original(self, *args, **kwargs)

    return peek


@patch(query_module, "prefetch_one_level", feature=Feature.CACHED_CODE)
def record_prefetch(original: Method) -> Method:
    """Lets cached code depend on a prefetched list, which Django fills without evaluating its queryset."""

    def prefetch_one_level(instances: list[Model], prefetcher: object, lookup: Any, level: int) -> Any:
        is_last = level == lookup.prefetch_through.count("__")
        recorder = PrefetchRecorder(lookup.queryset if is_last else None)
        name, is_attribute = lookup.get_current_to_attr(level)
        old = {id(each) for instance in instances for each in prefetched(instance).values()}
        result = _record(recorder, original, instances, prefetcher, lookup, level)
        if is_attribute:
            _note_attributes(recorder, frozenset({name}))
        for instance in instances:
            for queryset in prefetched(instance).values():
                if id(queryset) not in old and isinstance(queryset, QuerySet):
                    queryset.__dict__[RECORDER] = recorder
        return result

    return prefetch_one_level


def prefetched(instance: object) -> "dict[str, QuerySet[Any]]":
    return getattr(instance, "_prefetched_objects_cache", {})


@patch(paginators.Paginator, "__getattribute__", feature=Feature.CACHED_CODE)
def record_count(original: Method) -> Method:
    """Lets cached code depend on a paginator's count. A subclass may replace `count` itself."""

    def attribute(self: Any, name: str) -> Any:
        if name != "count" and name != "num_pages":
            return original(self, name)
        held = original(self, "__dict__")
        if "count" in held:
            if _is_recording():
                _use(self, held.get(RECORDER))
        elif name == "count":
            recorder = held[RECORDER] = QuerySetRecorder()
            return _record(recorder, original, self, name)
        return original(self, name)

    return attribute


def note_page_source(original: Method) -> Method:
    """Lets cached code depend on the count and the queryset from which a paginator has made a page."""

    def new_page(self: Any, object_list: Any, number: int, paginator: Any) -> None:
        original(self, object_list, number, paginator)
        counting = getattr(paginator, RECORDER, None) or QuerySetRecorder()  # An empty one is not reliable.
        self.__dict__[COUNTING] = counting
        if isinstance(object_list, QuerySet):  # The count has decided where the slice ends.
            object_list.__dict__[COUNTING] = counting
        # The page will swap the slice for a list, and the slice of an evaluated queryset is one already.
        queryset = (
            object_list if isinstance(object_list, QuerySet) else getattr(paginator, "object_list", None)
        )
        self.__dict__[RECORDER] = Unpickled(queryset) if isinstance(queryset, QuerySet) else None

    return new_page


def record_page_use(original: Method) -> Method:
    """Sees when cached code uses the objects of a paginator's page."""

    def attribute(self: Any, name: str) -> Any:
        value = original(self, name)
        if name == "object_list" and _is_recording():
            _use(self, self.__dict__.get(COUNTING))
            if (source := self.__dict__.get(RECORDER)) and source.queryset._result_cache is not None:
                use_queryset(source.queryset)
        return value

    return attribute


for _page in PAGES:
    patch(_page, "__init__", feature=Feature.CACHED_CODE)(note_page_source)
    patch(_page, "__getattribute__", feature=Feature.CACHED_CODE)(record_page_use)


def _use_count(queryset: Any) -> None:
    counting = queryset.__dict__[COUNTING]
    _use(counting, counting)


class Unpickled:
    """A reference that a pickle leaves out."""

    def __init__(self, queryset: "QuerySet[Any]") -> None:
        self.queryset = queryset

    __reduce__ = QuerySetRecorder.__reduce__
