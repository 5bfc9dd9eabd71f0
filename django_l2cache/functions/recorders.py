"""The two kinds of recorder: that of cached code, and the one that an evaluated queryset keeps."""

from collections.abc import Callable
from typing import Any, NamedTuple

from django.db.models import QuerySet

from ..core.reasons import Bypass
from ..engine.recorder import Recorder, running_code


class Known(NamedTuple):
    """An object from before the cached code whose use needs no more work."""

    value: object  # It is held so that its id stays its own.
    refusal: Bypass | None = None  # Why using it keeps the result from being stored.


class Reused(NamedTuple):
    """A queryset's results from before the cached code."""

    recorder: "QuerySetRecorder"
    results: list[object]


class CodeRecorder(Recorder):
    is_of_code = True

    def __init__(self, *, has_own_timeout: bool, opts_in: bool, known: dict[int, Known]) -> None:
        super().__init__()
        self.has_own_timeout, self.opts_in = has_own_timeout, opts_in
        self.known = known  # By id.
        self.reused: list[Reused] = []  # These are looked into only if the result is to be stored.


class QuerySetRecorder(Recorder):
    """What was read to fill one queryset. Cached code that uses the queryset later depends on the same."""

    attributes: frozenset[str] = frozenset()  # The names of those that it gave its instances.

    def is_reliable(self) -> bool:
        parts = (*self.parts, *self.own_parts)
        # What a transaction has read of its own writes may have been rolled back since.
        is_committed = not any(part.uncommitted for part in parts)
        return bool(parts or self.empty_querysets) and is_committed and not (self.refusal or self.own_refusal)

    def __reduce__(self) -> tuple[Callable[[], None], tuple[()]]:
        return type(None), ()  # A pickled queryset must need nothing of this package.


class PrefetchRecorder(QuerySetRecorder):
    """The recorder that all lists of one prefetch share."""

    def __init__(self, given: "QuerySet[Any] | None") -> None:
        super().__init__()
        self.given = given  # The queryset of its Prefetch.
        self.query: str | None = None  # A digest of that queryset, once someone has needed it.


def innermost_code() -> Recorder | None:
    return next(iter(running_code()), None)
