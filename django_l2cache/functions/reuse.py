"""
Lets a body depend on a queryset or a page of a paginator that was evaluated before it.

Each evaluation leaves a note of what it read, and of the store's clock then. A body that uses the results
later takes the note over, so its entry is outdated even by a write between the two.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from django.core import paginator as paginators
from django.db.models import Model, QuerySet
from django.db.models import query as query_module
from django.db.models.query import RawQuerySet

from .. import runtime
from ..core.reasons import Bypass, Reason
from ..engine.recorder import (
    Evaluation,
    Recorder,
    current_evaluation,
    current_recorder,
    outward_from,
    running_recorder,
)

T = TypeVar("T")
Method = Callable[..., Any]

# Attributes. The first is of evaluated querysets and of paginators, the second of pages and their slices.
EVALUATION = "_l2cache_reads"
COUNTING = "_l2cache_count"


class Prefetching(Evaluation):
    """The evaluation that all lists of one prefetch share."""

    __slots__ = ("given", "query")

    def __init__(self, given: "QuerySet[Any] | None") -> None:
        super().__init__()
        self.given = given  # The queryset of its Prefetch.
        self.query: str | None = None  # A digest of that, once someone has needed it.


def install() -> None:
    for kind in (QuerySet, RawQuerySet):
        _wrap(kind, "_fetch_all", _fetch_all)
    for name in ("__getitem__", "count", "exists", "contains"):
        _wrap(QuerySet, name, _peeking)
    _wrap(query_module, "prefetch_one_level", _prefetch_one_level)
    _wrap(paginators.Paginator, "__getattribute__", _paginator_attribute)
    for page in filter(None, (paginators.Page, getattr(paginators, "AsyncPage", None))):
        _wrap(page, "__init__", _new_page)
        _wrap(page, "__getattribute__", _page_attribute)


def use_queryset(queryset: Any, recorder: Recorder | None = None) -> None:
    """Make an evaluated queryset a dependency of each running body that it is older than."""
    evaluation = queryset.__dict__.get(EVALUATION)
    for body in _use(queryset, evaluation, recorder):
        body.reused.append((evaluation, queryset._result_cache))


def _use(user: Any, evaluation: Evaluation | None, body: Recorder | None = None) -> list[Recorder]:
    """Return the bodies to which the evaluation is new."""
    if (outer := current_evaluation.get()) is not None:
        outer.include(evaluation)
    new_to = []
    for each in outward_from(body or running_recorder()):
        if evaluation is not None and evaluation.recorder and evaluation.recorder.is_within(each):
            break
        if id(user) in each.known:
            each.refuse_alone(each.known[id(user)][1])
            continue
        each.known[id(user)] = user, None
        if evaluation is None or not evaluation.is_reliable():
            each.refuse_alone(Bypass(Reason.UNKNOWN_ORIGIN, _worded(user)))
            continue
        for dependency in evaluation.dependencies:
            each.depend_on(dependency)
        each.empty_queries += evaluation.empty_queries
        new_to.append(each)
    return new_to


def _worded(user: object) -> str:
    if (model := getattr(user, "model", None)) is None:
        return "a page of a paginator"
    return f"a queryset of {model._meta.label}"


def _is_watched() -> bool:
    return current_recorder.get() is not None or current_evaluation.get() is not None


def _evaluate(evaluation: Evaluation, action: Callable[..., T], *args: object) -> T:
    outer = current_evaluation.get()
    try:
        current_evaluation.set(evaluation)
        result = action(*args)
        current_evaluation.set(outer)
    except BaseException:  # Not `finally`, which an interruption could cut short.
        current_evaluation.set(outer)
        evaluation.is_unknown = True
        if outer is not None:
            outer.is_unknown = True
        raise
    if outer is not None:
        outer.include(evaluation)
    return result


def _wrap(owner: object, name: str, wrap: Callable[[Method], Method]) -> None:
    original = getattr(owner, name)
    setattr(owner, name, wraps(original)(wrap(original)))


def _fetch_all(original: Method) -> Method:
    def fetch(queryset: Any) -> None:
        _use_count(queryset)
        original(queryset)

    def fetch_all(self: Any) -> object:
        if self._result_cache is not None:
            if current_recorder.get() is not None or current_evaluation.get() is not None:
                use_queryset(self)
            return original(self)
        if (built := runtime.built) is not None and self.model not in built.namespace_of:
            return original(self)
        evaluation = self.__dict__[EVALUATION] = Evaluation()
        _evaluate(evaluation, fetch if COUNTING in self.__dict__ else original, self)
        if (results := self._result_cache) and isinstance(results[0], Model):
            evaluation.attributes.update(results[0].__dict__)
            if (outer := current_evaluation.get()) is not None:
                outer.attributes |= evaluation.attributes
        return None

    return fetch_all


def _peeking(original: Method) -> Method:
    """For the methods that take what is evaluated without calling _fetch_all()."""

    def peek(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        if self._result_cache is None:
            if COUNTING in self.__dict__:
                _use_count(self)
        elif _is_watched():
            use_queryset(self)
        return original(self, *args, **kwargs)

    return peek


def _prefetch_one_level(original: Method) -> Method:
    def prefetch_one_level(instances: list[Model], prefetcher: object, lookup: Any, level: int) -> Any:
        is_last = level == lookup.prefetch_through.count("__")
        evaluation = Prefetching(lookup.queryset if is_last else None)
        name, is_attribute = lookup.get_current_to_attr(level)
        if is_attribute:
            evaluation.attributes.add(name)
        before = [id(each) for instance in instances for each in prefetched(instance).values()]
        result = _evaluate(evaluation, original, instances, prefetcher, lookup, level)
        old = set(before)
        for instance in instances:
            for queryset in prefetched(instance).values():
                if id(queryset) not in old and isinstance(queryset, QuerySet):
                    queryset.__dict__[EVALUATION] = evaluation
        return result

    return prefetch_one_level


def prefetched(instance: object) -> "dict[str, QuerySet[Any]]":
    return getattr(instance, "_prefetched_objects_cache", {})


def _paginator_attribute(original: Method) -> Method:
    """A subclass may count in a way of its own, so this does not wrap `count` itself."""

    def attribute(self: Any, name: str) -> Any:
        if name != "count" and name != "num_pages":
            return original(self, name)
        held = original(self, "__dict__")
        if "count" in held:
            if _is_watched():
                _use(self, held.get(EVALUATION))
        elif name == "count":
            evaluation = held[EVALUATION] = Evaluation()
            return _evaluate(evaluation, original, self, name)
        return original(self, name)

    return attribute


def _new_page(original: Method) -> Method:
    def new_page(self: Any, object_list: Any, number: int, paginator: Any) -> None:
        original(self, object_list, number, paginator)
        counting = getattr(paginator, EVALUATION, None) or Evaluation(is_unknown=True)
        self.__dict__[COUNTING] = counting
        if isinstance(object_list, QuerySet):  # The count has decided where the slice ends.
            object_list.__dict__[COUNTING] = counting
        # The page will swap the slice for a list, and the slice of an evaluated queryset is one already.
        queryset = (
            object_list if isinstance(object_list, QuerySet) else getattr(paginator, "object_list", None)
        )
        self.__dict__[EVALUATION] = Unpickled(queryset) if isinstance(queryset, QuerySet) else None

    return new_page


def _page_attribute(original: Method) -> Method:
    def attribute(self: Any, name: str) -> Any:
        value = original(self, name)
        if name == "object_list" and _is_watched():
            _use(self, self.__dict__.get(COUNTING))
            if (source := self.__dict__.get(EVALUATION)) and source.queryset._result_cache is not None:
                use_queryset(source.queryset)
        return value

    return attribute


def _use_count(queryset: Any) -> None:
    counting = queryset.__dict__[COUNTING]
    _use(counting, counting)


class Unpickled:
    """A reference that a pickle leaves out."""

    def __init__(self, queryset: "QuerySet[Any]") -> None:
        self.queryset = queryset

    __reduce__ = Evaluation.__reduce__
