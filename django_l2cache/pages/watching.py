"""
Notes what a view and the middleware around it read of a request.

While the page is made, the request's mappings are copies that tell of each read, and its class is a subclass
that tells when an attribute from an outer layer is read. Afterwards it is as it would have been.
"""

import sys
from collections.abc import Callable
from functools import cache, partial
from types import FrameType
from typing import Any, cast

from django.conf import settings
from django.core.handlers.asgi import ASGIRequest
from django.core.handlers.wsgi import WSGIRequest
from django.http import HttpRequest
from django.http.request import HttpHeaders
from django.middleware.common import CommonMiddleware
from django.middleware.csrf import CsrfViewMiddleware
from django.utils.cache import get_conditional_response
from django.utils.functional import SimpleLazyObject, cached_property, empty

from ..core.reasons import Bypass, Reason
from ..engine.reads import as_bypass
from .requests import ATTRIBUTE, NOT_COMPARED, RequestSnapshot, VaryField, cookies_of

WATCH = "_l2cache_watch"
FILLER = "\0"  # json.dumps() would see that a mapping is empty without calling any of its methods.
MAPPINGS = ("META", "environ", "scope")
STOCK_COOKIES = (vars(WSGIRequest)["COOKIES"], vars(ASGIRequest)["COOKIES"])
# A hit answers conditions itself. The CSRF cookie matters only for a token, which forbids storing.
CHECKS_CONDITIONS = get_conditional_response.__code__
LOADS_CSRF_COOKIE = CsrfViewMiddleware._get_secret.__code__  # type: ignore[attr-defined]
# It reads the header even if there is nothing to compare it with.
SCREENS_USER_AGENT = CommonMiddleware.process_request.__code__
# These reach for a request's __dict__ without reading what others have put there.
BOOKKEEPERS = ("django.utils.functional", "functools", "copy", "django_l2cache.")


class RequestTracker:
    def __init__(self, arrival: RequestSnapshot) -> None:
        self.arrival = arrival
        self.parts: set[VaryField] = set()
        self.refusal: Bypass | None = None
        self.checks_conditions = False
        self.is_on = False
        held = vars(arrival.request)
        self._outer: RequestTracker | None = held.get(WATCH)  # A page around this one.
        self._kind: Any = type(arrival.request)
        # Lazy attributes that the lookup has evaluated may have left these, and nobody saw from what.
        self._leftovers = held.keys() - arrival.attributes - NOT_COMPARED - {"GET"}
        self.attributes = arrival.attributes | self._leftovers
        self._originals = {name: held[name] for name in MAPPINGS if isinstance(held.get(name), dict)}
        self._copies: dict[int, WatchedDict] = {}  # By id. Under WSGI, META and environ are one dictionary.

    def note(self, holder: str, name: str | None, reader: FrameType | None = None) -> None:
        code = reader and reader.f_code
        if code is CHECKS_CONDITIONS:
            self.checks_conditions = True
        elif code is LOADS_CSRF_COOKIE or (
            code is SCREENS_USER_AGENT and name == "HTTP_USER_AGENT" and not settings.DISALLOWED_USER_AGENTS
        ):
            pass
        elif self.is_on and (holder, name) not in self.parts:
            self.parts.add(part := VaryField(holder, name))
            self._try(self.arrival.value, part)  # Now, since the reader may go on to change it.
            if name == "CSRF_COOKIE":
                self.note("COOKIES", settings.CSRF_COOKIE_NAME)

    def note_attribute(self, name: str) -> None:
        if name in self._leftovers:
            self.refuse(f"has its attribute {name} read, which cannot be compared")
        # A lazy one counts once it is evaluated.
        elif name in self.arrival.attributes and not _is_unevaluated(vars(self.arrival.copy)[name]):
            self.note(ATTRIBUTE, name)
        if self._outer is not None:
            self._outer.note_attribute(name)

    def refuse(self, trait: str) -> None:
        self.refusal = self.refusal or Bypass(Reason.PAGE_REQUEST, trait)

    def start(self) -> None:
        request = self.arrival.request
        held = vars(request)
        for name, original in self._originals.items():
            if id(original) not in self._copies:
                self._copies[id(original)] = WatchedDict(original, self, name)
            held[name] = self._copies[id(original)]
        if "COOKIES" in held:
            held["COOKIES"] = self.cookies(held["COOKIES"])
        if "headers" in held:
            held["headers"] = self.headers(held["headers"])
        for name in self.arrival.attributes:
            if _is_unevaluated(lazy := held.get(name)):
                vars(lazy)["_setupfunc"] = partial(self._evaluate, name, vars(lazy)["_setupfunc"])
        held[WATCH], request.__class__, self.is_on = self, _watched_class(self._kind), True

    def stop(self) -> None:
        """It may be called again, and after a start() that was cut short."""
        request, outer = self.arrival.request, self._outer
        held = vars(request)
        self.is_on = False
        if type(request) is _watched_class(self._kind):
            request.__class__ = self._kind
        else:  # A hit would not change it, and the new class tells of nothing.
            self.refuse("is given another class")
        if outer is None:
            held.pop(WATCH, None)
        else:
            held[WATCH] = outer
            outer.checks_conditions |= self.checks_conditions
        for name, original in self._originals.items():
            copy = self._copies.get(id(original))
            if copy is held.get(name) and copy is not None:
                copy.write_back(original)
                held[name] = original
        if isinstance(cookies := held.get("COOKIES"), WatchedDict):
            held["COOKIES"] = outer.cookies(cookies) if outer else cookies.plain()
        if isinstance(store := getattr(held.get("headers"), "_store", None), WatchedDict):
            held["headers"]._store = outer.headers(held["headers"])._store if outer else store.plain()

    def cookies(self, original: dict[str, str]) -> dict[str, str]:
        if type(original) not in (dict, WatchedDict):  # An outer layer's own.
            self.note("COOKIES", None)
            return original
        return WatchedDict(original, self, "COOKIES")

    def headers(self, original: Any) -> HttpHeaders:
        headers: Any = HttpHeaders({})
        if type(original) is not HttpHeaders:  # An outer layer's own.
            self.note("headers", None)
            return cast(HttpHeaders, original)
        headers._store = WatchedDict(vars(original)["_store"], self, "headers")
        return cast(HttpHeaders, headers)

    def _evaluate(self, name: str, setup: Callable[[], object]) -> object:
        value = setup()
        if self.is_on:
            self.parts.add(part := VaryField(ATTRIBUTE, name))
            self._try(self.arrival.note, part, value)
        return value

    def _try(self, action: Callable[..., object], *args: object) -> None:
        try:
            action(*args)
        except Exception as error:
            self.refusal = self.refusal or as_bypass(error)


class WatchedDict(dict[str, Any]):
    __slots__ = ("_holder", "_watch")

    def __init__(self, original: dict[str, Any], watch: RequestTracker, holder: str) -> None:
        super().__init__(dict.items(original))
        self._watch, self._holder = watch, holder
        if not dict.__len__(self):
            self[FILLER] = ""

    def plain(self) -> dict[str, Any]:
        return {name: value for name, value in dict.items(self) if name != FILLER}

    def write_back(self, original: dict[str, Any]) -> None:
        for name in dict.keys(original) - dict.keys(self) - {FILLER}:
            dict.__delitem__(original, name)
        dict.update(original, self.plain())

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return dict, (self.copy(),)


def _reading_one(method: Callable[..., object]) -> Callable[..., object]:
    def read(self: WatchedDict, name: str, /, *args: object) -> object:
        self._watch.note(self._holder, name if type(name) is str else None, sys._getframe(1))
        return method(self, name, *args)

    return read


def _reading_all(method: Callable[..., object]) -> Callable[..., object]:
    def read(self: WatchedDict, /, *args: object) -> object:
        self._watch.note(self._holder, None)
        dict.pop(self, FILLER, None)
        return method(self, *args)

    return read


for _name in ("__getitem__", "__contains__", "__delitem__", "get", "pop", "setdefault"):
    setattr(WatchedDict, _name, _reading_one(getattr(dict, _name)))
# With an __iter__ of its own, dict(copy) and {**copy} go through keys() too.
for _name in ("__iter__", "__reversed__", "__len__", "__eq__", "__ne__", "__repr__", "__or__", "__ror__"):
    setattr(WatchedDict, _name, _reading_all(getattr(dict, _name)))
for _name in ("keys", "values", "items", "copy", "popitem"):
    setattr(WatchedDict, _name, _reading_all(getattr(dict, _name)))


@cache
def _watched_class(kind: type[HttpRequest]) -> type[HttpRequest]:
    if vars(kind).get("_is_watched"):
        return kind
    get = kind.__getattribute__

    def attribute(request: HttpRequest, name: str) -> object:
        if (watch := get(request, "__dict__").get(WATCH)) is not None:
            if name in watch.attributes:
                watch.note_attribute(name)
            elif name == "__dict__" and not sys._getframe(1).f_globals["__name__"].startswith(BOOKKEEPERS):
                for each in watch.attributes:
                    watch.note_attribute(each)
        return get(request, name)

    def headers(request: HttpRequest) -> HttpHeaders:
        made = HttpHeaders(dict(dict.items(request.META)))
        watch: RequestTracker | None = vars(request).get(WATCH)
        return made if watch is None else watch.headers(made)

    def cookies(request: HttpRequest) -> dict[str, str]:
        watch: RequestTracker | None = vars(request).get(WATCH)
        return cookies_of(request) if watch is None else watch.cookies(cookies_of(request))

    own = {"headers": cached_property(headers), "_is_watched": True}
    if getattr(kind, "COOKIES", None) in STOCK_COOKIES:  # Any other is seen to read the whole header.
        own["COOKIES"] = cached_property(cookies)
    return type(kind.__name__, (kind,), {**own, "__getattribute__": attribute, "__module__": kind.__module__})


def _is_unevaluated(value: object) -> bool:
    return issubclass(type(value), SimpleLazyObject) and vars(value)["_wrapped"] is empty
