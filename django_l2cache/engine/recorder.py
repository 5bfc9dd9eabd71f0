"""
Collects what is read while cached code runs, or while a queryset is evaluated.

Cached code is the code of a cached function, fragment or page. Recorders nest as the code does, and each
hands what it has collected to the one around it when it ends.
"""

from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from threading import Lock
from typing import Any, TypeVar

from django.db.models import Model, QuerySet

from ..core.dependencies import Dependencies, Input, merge
from ..core.reasons import Bypass, Reason
from ..utils.clock import monotonic
from ..utils.interrupts import call_with
from ..utils.locations import callers_location

T = TypeVar("T")

MAX_PARTS = 1000  # Beyond so many, a recorder merges its parts to bound its memory.
_merging = Lock()


class Recorder:
    is_of_code = False  # False for a queryset's, which only passes on what is read.
    has_own_timeout = False  # Whether the code's own timeout replaces the TIMEOUT of what it reads.
    has_lifetime = False  # Whether the code has said how long its result may be served.
    holds_timed_code = False  # Whether code with a lifetime has run inside it, and may have read the clock.
    opts_in = False  # Whether the code's queries are cached in spite of USE_CACHE.
    outer: "Recorder | None" = None
    has_ended = False
    # Why the result must not be stored. The second holds for this recorder alone, not for those around it.
    refusal: Bypass | None = None
    own_refusal: Bypass | None = None
    clock_read: Bypass | None = None  # A refusal that holds only for code without a lifetime.
    own_parts: tuple[Dependencies, ...] = ()  # Parts that the recorders around this one do not get.
    # Querysets that sent no SQL. What made them empty, such as a list of keys, may come from their tables.
    empty_querysets: "tuple[QuerySet[Any], ...]" = ()

    def __init__(self) -> None:
        self.parts: list[Dependencies] = []

    def begin(self) -> None:
        self.outer = running_recorder()
        current_recorder.set(self)

    def end(self) -> None:
        """Hand what was read to the recorder around this one. It may be called again."""
        if (outer := self.outer) is not None:
            # Only code has a timeout of its own, and merging applies that.
            outer.add(*([merge(self.parts, has_own_timeout=True)] if self.has_own_timeout else self.parts))
            outer.empty_querysets += self.empty_querysets
            outer.refusal = outer.refusal or self.refusal
            outer.holds_timed_code |= self.has_lifetime or self.holds_timed_code
            if not self.has_lifetime:  # Otherwise the parts already bound the age of the outer result.
                outer.clock_read = outer.clock_read or self.clock_read
        self.has_ended = True
        running_recorder()

    def add(self, *parts: Dependencies) -> None:
        self.parts += parts
        # Other threads may go on adding at the end, but two that merged at once would lose parts.
        if len(self.parts) > MAX_PARTS and _merging.acquire(blocking=False):
            first = self.parts[:]
            self.parts[: len(first)] = [merge(first, has_own_timeout=self.has_own_timeout)]
            _merging.release()

    def add_own(self, parts: Iterable[Dependencies]) -> None:
        """Add what was read before this recorder began, which may be within the one around it."""
        # After a write the caller might choose other queries, so to ask these again would prove nothing.
        self.own_parts += tuple(part.without_queries() for part in parts)
        if len(self.own_parts) > MAX_PARTS:
            self.own_parts = (merge(self.own_parts, has_own_timeout=self.has_own_timeout),)

    def mark_uncacheable(self, why: Bypass | None, *, propagate: bool = True) -> None:
        """Keep the result from being stored, and with `propagate` also the results around it."""
        if why is None or self.refusal or (self.own_refusal and not propagate):
            return
        if any(each.is_of_code for each in self.outward()):
            why = located(why)
        if propagate:
            self.refusal = why
        else:
            self.own_refusal = why

    def set_lifetime(self, seconds: float) -> None:
        """Serve the result for at most so long from now. Code with a lifetime may read the clock."""
        self.add(Dependencies((), (), expires=monotonic() + seconds))
        self.has_lifetime = True

    def why_not_stored(self) -> Bypass | None:
        return self.refusal or self.own_refusal or (None if self.has_lifetime else self.clock_read)

    def dependencies(self) -> Dependencies:
        return merge([*self.own_parts, *self.parts], has_own_timeout=self.has_own_timeout)

    def outward(self) -> Iterator["Recorder"]:
        """Yield this recorder, and then each that is around it."""
        recorder: Recorder | None = self
        while recorder is not None:
            yield recorder
            recorder = recorder.outer

    def is_within(self, other: "Recorder") -> bool:
        return other in self.outward()


current_recorder: ContextVar[Recorder | None] = ContextVar("l2cache_recorder", default=None)


def running_recorder() -> Recorder | None:
    """A task or thread may outlive the code that began it, and must not go on recording for that code."""
    recorder = current_recorder.get()
    while recorder is not None and recorder.has_ended:
        current_recorder.set(recorder := recorder.outer)
    return recorder


def running_code() -> list[Recorder]:
    """Return the recorders of the cached code that is running, innermost first."""
    recorder = running_recorder()
    return [] if recorder is None else [each for each in recorder.outward() if each.is_of_code]


def is_opted_in() -> bool:
    """Tell whether the running code has its queries cached in spite of USE_CACHE."""
    return any(code.opts_in for code in running_code()[:1])


def record(dependencies: Dependencies) -> None:
    if (recorder := running_recorder()) is not None:
        recorder.add(dependencies)


def record_input(read: Input) -> None:
    record(Dependencies((), (), inputs=(read,)))


def record_empty(queryset: "QuerySet[Any]") -> None:
    if (recorder := running_recorder()) is not None:
        recorder.empty_querysets += (queryset,)


def record_untracked(model: type[Model] | None) -> None:
    if model is not None and current_recorder.get() is not None:
        mark_uncacheable(Bypass(Reason.NO_NAMESPACE, model._meta.label))


def mark_uncacheable(why: Bypass) -> None:
    """Keep all cached code that is running from being stored."""
    if (recorder := running_recorder()) is not None:
        recorder.mark_uncacheable(why)


def record_clock(reader: str) -> None:
    """Note that the running code has read the clock. `reader` names the function that it used."""
    if (recorder := running_recorder()) is not None and recorder.clock_read is None:
        recorder.clock_read = located(Bypass(Reason.CLOCK, reader))


def unrecorded(action: Callable[[], T]) -> T:
    """Run the action so that nothing which it reads or writes counts for the running code."""
    return call_with(current_recorder, None, action)


def located(why: Bypass) -> Bypass:
    """Return the refusal with the line of the project's code that is running, unless it has a line."""
    return why if why.location else Bypass(why.reason, why.detail, callers_location())
