"""
Notes what cached code reads of a request.

While the code runs, the request's mappings are copies that tell of each read, and its class is a subclass
that tells when an attribute from an outer layer is read. Afterwards the request is as it would have been.
"""

import sys
from collections.abc import Callable
from functools import cache, partial
from types import FrameType
from typing import Any, cast

from django.conf import settings
from django.contrib.sessions.middleware import SessionMiddleware
from django.core.handlers.asgi import ASGIRequest
from django.core.handlers.wsgi import WSGIRequest
from django.http import HttpRequest, QueryDict
from django.http.request import HttpHeaders
from django.middleware.csrf import CSRF_SESSION_KEY
from django.utils.functional import cached_property

from ..core.reasons import Bypass, Reason
from ..engine.faults import as_bypass
from ..engine.recorder import located
from ..utils.patches import Feature, Method, patch
from .requests import (
    ATTRIBUTE,
    QUERY_STRING,
    SESSION,
    RequestSnapshot,
    VaryField,
    is_unevaluated,
    parse_cookies,
    parse_query,
    peek_attribute,
)
from .sessions import SessionWatch
from .tracked_mappings import TrackedDict, TrackedQuery, plain_dict, track_query, untrack_query, write_back

TRACKER = "_l2cache_tracker"
MAPPINGS = ("META", "environ", "scope")
UNPATCHED = [vars(kind)[name] for kind in (WSGIRequest, ASGIRequest) for name in ("COOKIES", "GET")]
# These modules reach for a request's __dict__ without reading what others have put there.
BOOKKEEPERS = ("django.utils.functional", "functools", "copy", "django_l2cache.")


class RequestTracker:
    # While middleware above a page cache runs its process_view(): the attributes that a hit would lack.
    hidden_from_hook: frozenset[str] | None = None
    is_of_page = False

    def __init__(self, snapshot: RequestSnapshot) -> None:
        self.snapshot = snapshot
        self.values: dict[VaryField, object] = {}  # What was read, each with its value at the first read.
        self.refusal: Bypass | None = None
        self.checks_conditions = False  # Whether the code has answered If-None-Match and its like.
        self.is_on = False
        held = vars(snapshot.request)
        self._outer: RequestTracker | None = held.get(TRACKER)  # That of the code around this code.
        self._kind: Any = type(snapshot.request)
        # Lazy attributes that the lookup has evaluated may have left these, and nobody saw from what.
        self._leftovers = held.keys() - snapshot.attributes - snapshot.not_compared - {"GET"}
        self.attributes = snapshot.attributes | self._leftovers
        self._originals = {name: held[name] for name in MAPPINGS if isinstance(held.get(name), dict)}
        self._copies: dict[int, TrackedDict] = {}  # By id. Under WSGI, META and environ are one dictionary.
        self._sessions: list[SessionWatch] = []

    def note(self, holder: str, name: str | None, reader: FrameType | None = None) -> None:
        field = QUERY_STRING if (holder, name) == ("GET", None) else VaryField(holder, name)
        if self._is_harmless(field, reader) or not self.is_on or field in self.values:
            return
        # The value is taken now, since the reader may go on to change it.
        self._keep(field, partial(self.snapshot.value, field))
        if name == "CSRF_COOKIE" and settings.CSRF_USE_SESSIONS:
            self.note(SESSION, CSRF_SESSION_KEY)
        elif name == "CSRF_COOKIE":
            self.note("COOKIES", settings.CSRF_COOKIE_NAME)

    def note_attribute(self, name: str) -> None:
        if name in self._leftovers:
            self.refuse(f"has its attribute {name} read, which cannot be compared")
        # A lazy one counts once it is evaluated.
        elif name in self.snapshot.attributes and not is_unevaluated(vars(self.snapshot.copy)[name]):
            self.note(ATTRIBUTE, name)
        if self._outer is not None:
            self._outer.note_attribute(name)

    def refuse(self, trait: str) -> None:
        self.refusal = self.refusal or located(Bypass(Reason.PAGE_REQUEST, trait))

    def note_new_session(self, store: object) -> None:
        if self._outer is None and self.snapshot.session.is_same_as(store):
            self._watch_session(store)
        else:
            self.note("COOKIES", settings.SESSION_COOKIE_NAME)

    def start(self) -> None:
        request = self.snapshot.request
        held = vars(request)
        for name, original in self._originals.items():
            if id(original) not in self._copies:
                self._copies[id(original)] = TrackedDict(original, self, name)
            held[name] = self._copies[id(original)]
        if "COOKIES" in held:
            held["COOKIES"] = self.tracked_cookies(held["COOKIES"])
        if "headers" in held:
            held["headers"] = self.tracked_headers(held["headers"])
        for name in self.snapshot.attributes:
            if is_unevaluated(lazy := held.get(name)):
                vars(lazy)["_setupfunc"] = partial(self._evaluate, name, vars(lazy)["_setupfunc"])
        if self.snapshot.session.outer is not None:
            self._watch_session(self.snapshot.session.outer)
        held[TRACKER], request.__class__, self.is_on = self, _tracked_class(self._kind), True
        if "GET" in held and "GET" not in self.attributes:  # A lazy attribute has parsed it for the lookup.
            self.note("GET", None)

    def stop(self) -> None:
        """This may be called again, and after a start() that was cut short."""
        request, outer = self.snapshot.request, self._outer
        held = vars(request)
        self.is_on = False
        if type(request) is _tracked_class(self._kind):
            request.__class__ = self._kind
        else:  # A hit would not change the class, and the new one tells of nothing.
            self.refuse("is given another class")
        if outer is None:
            held.pop(TRACKER, None)
        else:
            held[TRACKER] = outer
            outer.checks_conditions |= self.checks_conditions
        self._stop_sessions()
        for name, original in self._originals.items():
            copy = self._copies.get(id(original))
            if copy is held.get(name) and copy is not None:
                write_back(copy, original)
                held[name] = original
        if isinstance(cookies := held.get("COOKIES"), TrackedDict):
            held["COOKIES"] = outer.tracked_cookies(cookies) if outer else plain_dict(cookies)
        if isinstance(store := getattr(held.get("headers"), "_store", None), TrackedDict):
            held["headers"]._store = (
                outer.tracked_headers(held["headers"])._store if outer else plain_dict(store)
            )
        if isinstance(query := held.get("GET"), TrackedQuery) and query._tracker is self:
            track_query(query, outer) if outer else untrack_query(query)

    def _watch_session(self, store: object) -> None:
        self._sessions.append(watch := SessionWatch(store, self._note_session_key))
        watch.start()

    def tracked_cookies(self, original: dict[str, str]) -> dict[str, str]:
        if type(original) not in (dict, TrackedDict):  # An outer layer has put in a kind of its own.
            self.note("COOKIES", None)
            return original
        return TrackedDict(original, self, "COOKIES")

    def tracked_headers(self, original: Any) -> HttpHeaders:
        headers: Any = HttpHeaders({})
        if type(original) is not HttpHeaders:  # An outer layer has put in a kind of its own.
            self.note("headers", None)
            return cast(HttpHeaders, original)
        headers._store = TrackedDict(vars(original)["_store"], self, "headers")
        return cast(HttpHeaders, headers)

    def _is_harmless(self, field: VaryField, reader: FrameType | None) -> bool:
        """Tell whether this is one of the reads that cannot change what is stored."""
        module, function = (reader.f_globals.get("__name__"), reader.f_code.co_name) if reader else ("", "")
        if module == "django.utils.cache" and function == "get_conditional_response":
            self.checks_conditions = self.is_of_page  # The hit of a page answers conditions itself.
            return self.is_of_page
        if module == "django.middleware.csrf":  # A hit makes its own token.
            return field.name in ("CSRF_COOKIE", "CSRF_COOKIE_NEEDS_UPDATE", settings.CSRF_COOKIE_NAME)
        if module == "django.contrib.sessions.middleware":  # The session's keys count in place of its cookie.
            return field == ("COOKIES", settings.SESSION_COOKIE_NAME)
        if module == "django.middleware.common" and function == "process_request":
            return field.name == "HTTP_USER_AGENT" and not settings.DISALLOWED_USER_AGENTS
        # OpenTelemetry finds its span again in META, in a hook that runs for a hit too.
        return self.hidden_from_hook is not None and str(field).startswith("META opentelemetry")

    def _stop_sessions(self) -> None:
        for watch in reversed(self._sessions):
            watch.stop()
            if watch.has_changed:
                self.refusal = self.refusal or Bypass(
                    Reason.PAGE_REQUEST, "has its session changed", watch.location
                )
        session = peek_attribute(self.snapshot.request, SESSION)
        is_tracked = SESSION in self.snapshot.attributes or any(
            session is each.store for each in self._sessions
        )
        if not is_tracked and any(
            getattr(session, name, None) for name in ("session_key", "modified", "_session_cache")
        ):
            self.refuse("has a session that a hit could not load")

    def _note_session_key(self, name: str | None, value: object) -> None:
        # This is the reader's own value. Another request may have saved the session since the lookup.
        if (field := VaryField(SESSION, name)) not in self.values:
            self._keep(field, partial(self.snapshot.exact, field, value))

    def _evaluate(self, name: str, setup: Callable[[], object]) -> object:
        value = setup()
        if self.is_on and (field := VaryField(ATTRIBUTE, name)) not in self.values:
            self._keep(field, partial(self.snapshot.exact, field, value))
        return value

    def _keep(self, field: VaryField, get_value: Callable[[], object]) -> None:
        self.values[field] = None  # To get the value may mean to read it again.
        try:
            self.values[field] = get_value()
        except Exception as error:
            self.refusal = self.refusal or located(as_bypass(error).copy())


@patch(SessionMiddleware, "process_request", feature=Feature.CACHED_CODE)
def track_new_session(process_request: Method) -> Method:
    """Lets a page vary by the keys that it reads of a session, and not by the session's cookie."""

    def making_session(middleware: SessionMiddleware, request: HttpRequest) -> object:
        result = process_request(middleware, request)
        if (tracker := vars(request).get(TRACKER)) is not None:
            tracker.note_new_session(vars(request)[SESSION])
        return result

    return making_session


@cache
def _tracked_class(kind: type[HttpRequest]) -> type[HttpRequest]:
    if vars(kind).get("_is_tracked"):
        return kind
    get = kind.__getattribute__

    def attribute(request: HttpRequest, name: str) -> object:
        if (tracker := get(request, "__dict__").get(TRACKER)) is not None:
            if name in tracker.attributes:
                tracker.note_attribute(name)
            elif name == "__dict__" and not sys._getframe(1).f_globals["__name__"].startswith(BOOKKEEPERS):
                for each in tracker.attributes:
                    tracker.note_attribute(each)
            elif tracker.hidden_from_hook and name in tracker.hidden_from_hook:
                tracker.refuse(f"has its attribute {name} read by process_view() above the cache")
        return get(request, name)

    def headers(request: HttpRequest) -> HttpHeaders:
        made = HttpHeaders(dict(dict.items(request.META)))
        tracker: RequestTracker | None = vars(request).get(TRACKER)
        return made if tracker is None else tracker.tracked_headers(made)

    def cookies(request: HttpRequest) -> dict[str, str]:
        tracker: RequestTracker | None = vars(request).get(TRACKER)
        return parse_cookies(request) if tracker is None else tracker.tracked_cookies(parse_cookies(request))

    def query(request: HttpRequest) -> QueryDict:
        tracker: RequestTracker | None = vars(request).get(TRACKER)
        if tracker is None or request._encoding is not None:  # type: ignore[attr-defined]
            return cast(QueryDict, kind.GET.func(request))  # type: ignore[attr-defined]
        return track_query(parse_query(request), tracker)

    members = {
        "headers": cached_property(headers),
        "__getattribute__": attribute,
        "__dir__": lambda request: kind.__dir__(request),  # A template calls this for a name that is missing.
        "__module__": kind.__module__,
        "_is_tracked": True,
    }
    for name, make in (("COOKIES", cookies), ("GET", query)):
        if any(getattr(kind, name, None) is each for each in UNPATCHED):  # Any other reads the whole header.
            members[name] = cached_property(make)
    return type(kind.__name__, (kind,), members)
