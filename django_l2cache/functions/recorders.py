"""The two kinds of recorder: that of cached code, and the one that an evaluated queryset keeps."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

from django.db.models import QuerySet

from ..core.dependencies import Dependencies
from ..core.reasons import Bypass, Reason
from ..engine import recorder as engine
from ..engine.recorder import Recorder
from .cache_values import grouped

RECORDER = "_l2cache_reads"  # The attribute in which an evaluated queryset or a paginator keeps its recorder.
MAX_WORK = 1000  # Beyond so many, a recorder forgets the work that is done.


class Reused(NamedTuple):
    """A queryset's results from before the cached code."""

    recorder: "QuerySetRecorder"
    results: list[object]


class Work(NamedTuple):
    """A thread, future or task that cached code has begun."""

    description: str
    is_done: Callable[[], bool]


class CodeRecorder(Recorder):
    is_of_code = True
    may_choose_tenant = False  # Whether the code may activate a tenant, so that a hit has none active.
    # For a fragment: the variables around it, and the function that makes one of them part of its key.
    variables: object = None
    note_variable: Callable[[str], None]

    def __init__(self, *, has_own_timeout: bool, opts_in: bool, known: dict[int, object]) -> None:
        super().__init__()
        self.has_own_timeout, self.opts_in = has_own_timeout, opts_in
        self.known = known  # By id: the objects from before the code whose use needs no more work.
        self.reused: list[Reused] = []  # These are looked into only if the result is to be stored.
        # What the code has found in Django's cache, by alias and key. Only the outermost recorder fills it.
        self.cache_digests: dict[tuple[str | None, str], bytes] = {}
        self._work: list[Work] = []

    def end(self) -> None:
        if not self.has_ended:
            self.refuse_if_work_is_pending()
            self._work = []
        super().end()

    def dependencies(self) -> Dependencies:
        merged = super().dependencies()
        return merged._replace(inputs=grouped(merged.inputs, checks_keys=not self.may_choose_tenant))

    def add_work(self, work: Work) -> None:
        self._work.append(work)
        if len(self._work) % MAX_WORK == 0:
            first = self._work[:]  # Other threads may go on adding at the end.
            self._work[: len(first)] = [each for each in first if not each.is_done()]

    def refuse_if_work_is_pending(self) -> None:
        for work in self._work:
            if not work.is_done():
                self.mark_uncacheable(Bypass(Reason.PENDING_WORK, work.description), propagate=False)


class QuerySetRecorder(Recorder):
    """What was read to fill one queryset. Cached code that uses the queryset later depends on the same."""

    attributes: frozenset[str] = frozenset()  # The names of those that it gave its instances.

    @classmethod
    def of_copy(cls, dependencies: Dependencies) -> "QuerySetRecorder":
        """Make the recorder of a queryset that has been unpickled from something with these dependencies."""
        recorder = cls()
        recorder.add(dependencies)
        recorder.has_ended = True
        return recorder

    def is_reliable(self) -> bool:
        parts = (*self.parts, *self.own_parts)
        # What a transaction has read of its own writes may have been rolled back since.
        is_committed = not any(part.uncommitted for part in parts)
        return bool(parts or self.empty_querysets) and is_committed and not self.why_not_stored()

    def __reduce__(self) -> tuple[Callable[[], None], tuple[()]]:
        return type(None), ()  # A pickled queryset must need nothing of this package.


class PrefetchRecorder(QuerySetRecorder):
    """The recorder that all lists of one prefetch share."""

    def __init__(self, given: "QuerySet[Any] | None") -> None:
        super().__init__()
        self.given = given  # The queryset of its Prefetch.
        self.query: str | None = None  # A digest of that queryset, once someone has needed it.


running_code = cast(Callable[[], list[CodeRecorder]], engine.running_code)
