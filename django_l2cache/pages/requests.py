"""Which requests may share a page, and the value that a request has for something that a page has read."""

from collections.abc import Iterable
from copy import copy
from typing import Any, NamedTuple

from django.conf import settings
from django.http import HttpRequest, parse_cookie
from django.utils.functional import LazyObject, SimpleLazyObject, empty

from ..core.keys import digest_of
from ..core.reasons import Bypass, Reason
from ..functions.contents import Contents
from ..functions.secrets import NAMES

CREDENTIALS = ("HTTP_AUTHORIZATION", "HTTP_PROXY_AUTHORIZATION", "REMOTE_USER", "HTTP_REMOTE_USER")
MESSAGES_COOKIE = "messages"
# Attributes of a request, each with what it means if one of these attributes of its own is true.
PERSONAL = {
    "session": ("has a session", ("session_key", "modified", "_session_cache")),
    "_messages": ("has messages", ("added_new", "_queued_messages", "_loaded_data")),
    "auth": ("has credentials", ("__class__",)),  # Django REST framework's, whatever it is.
    **dict.fromkeys(["user", "_cached_user", "_acached_user"], ("has credentials", ("is_authenticated",))),
}
ATTRIBUTE = "attribute"
# What these hold is in every key, is watched item by item, or keeps a page from being stored.
NOT_COMPARED = frozenset(
    {"method", "path", "path_info", "script_name", "resolver_match", "META", "environ", "scope", "COOKIES"}
    | {"headers", "_messages", *NAMES}
)
# Django and its REST framework set these for their own use.
NO_MARKS = NOT_COMPARED | {"GET", "user", "auth", "current_app", "csrf_processing_done"}


class VaryField(NamedTuple):
    """Something that can be read of a request."""

    holder: str  # The request's attribute that maps names to values, or ATTRIBUTE for the request itself.
    name: str | None  # None for all of the mapping.

    def __str__(self) -> str:
        return self.holder if self.name is None else f"{self.holder} {self.name}"


class RequestSnapshot:
    """A request as it reached the cache, whatever is done to it afterwards."""

    def __init__(self, request: HttpRequest) -> None:
        self.request = request
        # What is worked out here is not cached on the request, where it would hide a later change of META.
        self.copy: Any = object.__new__(type(request))
        vars(self.copy).update(vars(request))
        self.attributes = vars(request).keys() - NOT_COMPARED  # Outer layers may have set any.
        self._values: dict[VaryField, object] = {}

    def digest(self, parts: Iterable[VaryField]) -> str:
        """No entry holds the values themselves, since a cookie may be a secret."""
        return digest_of(repr([self.value(part) for part in parts])).hex()

    def value(self, part: VaryField) -> object:
        """Raise Bypass if it cannot be compared."""
        if part not in self._values:
            self._values[part] = self.exact(part, self._look_up(*part))
        return self._values[part]

    def note(self, part: VaryField, value: object) -> None:
        self._values.setdefault(part, self.exact(part, value))

    def exact(self, part: VaryField, value: object) -> object:
        if type(value) is str or value is NotImplemented:
            return value
        try:
            return [Contents(self.request).digest(value)]
        except Bypass:
            raise Bypass(Reason.PAGE_REQUEST, f"has its {part} read, which cannot be compared") from None

    def _look_up(self, holder: str, name: str | None) -> object:
        if holder != ATTRIBUTE:
            mapping = getattr(self.copy, holder, {})
            if name is not None:
                return mapping.get(name, NotImplemented)
            everything = sorted(mapping.items())
            if holder in ("COOKIES", "headers"):
                return everything
            raise Bypass(Reason.PAGE_REQUEST, f"has all of {holder} read")
        if name in ("_stream", "_body"):
            raise Bypass(Reason.PAGE_REQUEST, "has its body read")
        value: Any = getattr(self.copy, str(name), NotImplemented)
        if issubclass(type(value), SimpleLazyObject) and vars(value)["_wrapped"] is empty:
            value._setup()
        return dict(value.items()) if name == "session" else value


def request_attributes(request: HttpRequest) -> dict[str, tuple[object, object]]:
    """Return the public attributes by which a view could tell outer layers something, each with its items."""
    return {
        name: (value, copy(value) if issubclass(type(value), list | dict | set) else None)
        for name, value in vars(request).items()
        if not (name.startswith("_") or name in NO_MARKS or _is_cached_property(request, name))
    }


def _is_cached_property(request: HttpRequest, name: str) -> bool:
    return hasattr(getattr(type(request), name, None), "__get__")


def why_not_shared(request: HttpRequest) -> Bypass | None:
    """Say why the request may neither be served a stored page nor have its own stored."""
    if request.method not in ("GET", "HEAD"):
        is_known = request.method in ("POST", "PUT", "PATCH", "DELETE", "OPTIONS")
        return Bypass(Reason.PAGE_REQUEST, f"is a {request.method}" if is_known else "is no GET or HEAD")
    # The dictionaries' own methods, since these are no reads by a page around this one.
    if any(dict.get(request.META, name) for name in CREDENTIALS):
        trait: str | None = "has credentials"
    elif dict.__contains__(cookies := _cookies_if_personal(request), settings.SESSION_COOKIE_NAME):
        trait = "has a session"
    else:
        trait = "has messages" if dict.get(cookies, MESSAGES_COOKIE) else personal_trait(request)
    return Bypass(Reason.PAGE_REQUEST, trait) if trait else None


def cookies_of(request: HttpRequest) -> dict[str, str]:
    """Parse them, but not onto the request: inner middleware may yet rewrite the header."""
    header: str = dict.get(request.META, "HTTP_COOKIE", "")
    is_wsgi = "environ" in vars(request)
    return parse_cookie(header.encode("latin-1").decode(errors="replace") if is_wsgi else header)


def _cookies_if_personal(request: HttpRequest) -> dict[str, str]:
    if (held := vars(request).get("COOKIES")) is not None:
        return held if isinstance(held, dict) else dict(held)
    header = dict.get(request.META, "HTTP_COOKIE", "")
    return cookies_of(request) if settings.SESSION_COOKIE_NAME in header or MESSAGES_COOKIE in header else {}


def personal_trait(request: HttpRequest) -> str | None:
    """Look at what middleware has put on the request, without loading any of it."""
    held = vars(request)
    for holder in PERSONAL.keys() & held.keys():
        trait, signs = PERSONAL[holder]
        value = _loaded(held[holder])
        if value is not None and any(getattr(value, sign, None) for sign in signs):
            return trait
    return None


def _loaded(value: object) -> object:
    if issubclass(type(value), LazyObject):
        value = vars(value)["_wrapped"]
    return None if value is empty else value
