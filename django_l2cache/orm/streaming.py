"""Gives iterator() and aiterator() their results. Django still does their chunking and prefetching."""

from collections.abc import Iterator
from typing import Any

from django.db.models.query import BaseIterable

from ..core.reasons import Bypass, Reason
from ..engine.recorder import running_code
from . import evaluation
from .django_internals import Method, QuerySet, is_djangos
from .mixin import begin

# Cached code reads so many rows at once. A longer stream stays a stream, and the code's result is not stored.
MAX_RECORDED_ROWS = 10_000


class Stream(BaseIterable):  # type: ignore[type-arg]
    queryset: QuerySet

    def __iter__(self) -> Iterator[Any]:
        queryset = self.queryset
        if (read := begin(queryset)) is not None:
            if "whole" in queryset.query.l2cache or (running_code() and _is_short(queryset)):
                # Not by _fetch_all(), which a subclass may send back here.
                yield from evaluation.evaluator.results(read)
                return
            read.count_bypass(Bypass(Reason.ALWAYS_FRESH, "iterator()"))
        iterable: Any = queryset._iterable_class
        yield from iterable(queryset, chunked_fetch=self.chunked_fetch, chunk_size=self.chunk_size)


def for_streaming(queryset: QuerySet, alias: str | None, method: Method) -> QuerySet:
    """Return a twin of the queryset for Django's method to run on, whose iterable is a Stream."""
    if not (is_djangos(method) and is_djangos(getattr(queryset._iterable_class, "__aiter__", None))):
        if (read := begin(queryset)) is not None:  # Code other than Django's must get the queryset itself.
            read.count_bypass(Bypass(Reason.ALWAYS_FRESH, "iterator()"))
        return queryset
    twin = object.__new__(QuerySet)
    twin.__dict__ = {**vars(queryset), "_db": alias}
    twin._iterable_class = lambda _, **options: Stream(queryset, **options)
    return twin


def _is_short(queryset: QuerySet) -> bool:
    beyond = queryset._chain()
    beyond.query.set_limits(MAX_RECORDED_ROWS, MAX_RECORDED_ROWS + 1)
    return not QuerySet.exists(beyond)
