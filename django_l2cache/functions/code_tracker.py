"""
Notes what a function or fragment reads of a request.

Unlike a page, such code has neither the URL nor the names of the request's attributes in its key, and several
calls may be using one request at a time.
"""

from collections.abc import Callable
from functools import partial
from threading import RLock
from typing import Any

from django.http import HttpRequest
from django.urls import ResolverMatch

from ..core.reasons import Bypass
from ..engine.recorder import Recorder
from .request_tracker import TRACKER, RequestTracker
from .requests import ATTRIBUTE, RequestSnapshot, VaryField, is_unevaluated
from .sessions import MISSING

MATCH = "resolver_match"  # It is tracked part by part, since the url tag reads only its namespace.

_lock = RLock()


class CodeSnapshot(RequestSnapshot):
    def __init__(self, request: HttpRequest) -> None:
        super().__init__(request, keyed=[MATCH])

    def _look_up(self, field: VaryField) -> object:
        if field.holder == MATCH:
            return getattr(getattr(self.copy, MATCH, None), str(field.name), MISSING)
        return super()._look_up(field)


class CodeTracker(RequestTracker):
    """A tracker that stays on until its last user has left, so that inner trackers always stop first."""

    is_shared = _has_stopped = False

    def __init__(self, request: HttpRequest) -> None:
        super().__init__(CodeSnapshot(request))
        self.attributes = AnyAttribute(self.snapshot)
        self._users: set[object] = set()  # Recorders, and the tracker that was started inside this one.
        held = vars(request)
        self._match = held.get(MATCH)
        self._setups = [(lazy, vars(lazy)["_setupfunc"]) for lazy in held.values() if is_unevaluated(lazy)]

    @staticmethod
    def join(request: HttpRequest, code: Recorder, undo: list[Callable[[], Any]]) -> "CodeTracker":
        """Track the request for this code. Code that runs beside other code shares that code's tracker."""
        with _lock:
            running = vars(request).get(TRACKER)
            is_shared = isinstance(running, CodeTracker) and not running._users.issubset(code.outward())
            tracker: CodeTracker = running if is_shared and running else CodeTracker(request)
            undo.append(partial(tracker._leave, code))
            tracker._users.add(code)
            tracker.is_shared = is_shared
            if not is_shared:
                tracker.start()
            return tracker

    def note_attribute(self, name: str) -> None:
        if name == MATCH:
            self.note(MATCH, "namespace")  # This part also tells whether there is a match.
        elif name not in self.snapshot.attributes:
            self.note(ATTRIBUTE, name)
        super().note_attribute(name)

    def start(self) -> None:
        if isinstance(self._outer, CodeTracker):
            self._outer._users.add(self)
        if self._match is not None:
            vars(self.snapshot.request)[MATCH] = TrackedMatch(self._match, self)
        super().start()

    def why_not_stored(self) -> Bypass | None:
        if self.is_on and any(watch.store.modified for watch in self._sessions):  # Only stop() would see it.
            self.refuse("has its session changed")
        return self.refusal

    def _leave(self, user: object) -> None:
        with _lock:
            self._users.discard(user)
            if self._users or self._has_stopped:
                return
            self.stop()
            if type((held := vars(self.snapshot.request)).get(MATCH)) is TrackedMatch:
                held[MATCH] = self._match
            for lazy, setup in self._setups:  # Or each call in a request would wrap the function once more.
                vars(lazy)["_setupfunc"] = setup
            if isinstance(self._outer, CodeTracker):
                self._outer._leave(self)
            self._has_stopped = True


class AnyAttribute(set[str]):
    """The names to track. Those that the request lacks count too, since another request may have them."""

    def __init__(self, snapshot: RequestSnapshot) -> None:
        super().__init__({MATCH, *snapshot.attributes})
        self._not_compared, self._kind = snapshot.not_compared, type(snapshot.copy)

    def __contains__(self, name: Any) -> bool:
        return super().__contains__(name) or not (name in self._not_compared or hasattr(self._kind, name))


class TrackedMatch(ResolverMatch):
    def __init__(self, match: ResolverMatch, tracker: CodeTracker) -> None:
        self._match, self._tracker = match, tracker

    def __getattr__(self, name: str) -> object:
        self._tracker.note(MATCH, name)
        return getattr(self._match, name)
