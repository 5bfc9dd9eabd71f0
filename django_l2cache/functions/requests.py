"""The value that a request has for each thing that cached code can read of it."""

from collections.abc import Iterable
from copy import copy
from typing import Any, NamedTuple

from django.conf import settings
from django.contrib.sessions.backends.base import SessionBase
from django.core.exceptions import TooManyFieldsSent
from django.http import HttpRequest, QueryDict, parse_cookie
from django.utils.functional import LazyObject, SimpleLazyObject, empty

from ..core.keys import digest_of
from ..core.reasons import Bypass, Reason
from .contents import Contents
from .secrets import NAMES
from .sessions import MISSING, VisitorSession

ATTRIBUTE, SESSION = "attribute", "session"
# What these attributes hold is tracked item by item, or keeps a result from being stored.
NOT_COMPARED = frozenset({"META", "environ", "scope", "COOKIES", "headers", "_messages", *NAMES})
OF_URL = frozenset({"method", "path", "path_info", "script_name", "resolver_match"})
WORDS = {"GET": "query parameter", "COOKIES": "cookie", "headers": "header", SESSION: "session key"}
# Django and REST framework set these attributes for their own use.
NOT_FOR_OUTER_LAYERS = (
    NOT_COMPARED | OF_URL | {"GET", "session", "user", "auth", "current_app", "csrf_processing_done"}
)

# What outer code could read after the cached code: for each thing, the object and a copy of its items.
Left = dict[str, tuple[object, object]]


class VaryField(NamedTuple):
    """Something that can be read of a request."""

    holder: str  # The request's attribute that maps names to values, or ATTRIBUTE for the request itself.
    name: str | None  # None for all of the mapping.

    def __str__(self) -> str:
        if self.name is None:
            return f"all of {self.holder}"
        return f"{WORDS.get(self.holder, self.holder)} {self.name}"


QUERY_STRING = VaryField("META", "QUERY_STRING")


class RequestSnapshot:
    """
    A request as it reached the cache, whatever is done to it afterwards.

    If cached code is running around this snapshot, each value that is looked up counts as that code's read.
    """

    def __init__(self, request: HttpRequest, keyed: Iterable[str] = OF_URL) -> None:
        """`keyed` names the attributes whose values the caller has put into the key."""
        self.request = request
        # What is worked out here is not cached on the request, where it would hide a later change of META.
        self.copy: Any = object.__new__(type(request))
        vars(self.copy).update(vars(request))
        session = vars(request).get(SESSION)
        is_session = issubclass(type(session), SessionBase)  # Any other kind is compared as a whole.
        self.not_compared = NOT_COMPARED.union(keyed, [SESSION] if is_session else [])
        self.attributes = vars(request).keys() - self.not_compared  # Outer layers may have set any.
        cookie = peek_cookie(request, settings.SESSION_COOKIE_NAME)
        self.session = VisitorSession(cookie, session if is_session else None)
        self._values: dict[VaryField, object] = {}

    def digest(self, fields: Iterable[VaryField]) -> str:
        return digest_of_values(map(self.value, fields))

    def value(self, field: VaryField) -> object:
        """Raise Bypass if the value cannot be compared."""
        if field not in self._values:
            self._values[field] = self.exact(field, self._look_up(field))
        return self._values[field]

    def exact(self, field: VaryField, value: object) -> object:
        """Return a form of the value that no later change affects, and whose repr() says all about it."""
        if type(value) is str or value is MISSING:
            return value
        try:
            return [Contents(self.request).digest(value)]
        except Bypass:
            raise Bypass(Reason.PAGE_REQUEST, f"has its {field} read, which cannot be compared") from None

    def _look_up(self, field: VaryField) -> object:
        holder, name = field
        if holder == SESSION:
            return self.session.value(name)
        if holder == ATTRIBUTE:
            return self._attribute(str(name))
        if holder == "GET":
            try:
                return repr(self.copy.GET.getlist(name))
            except TooManyFieldsSent:
                raise Bypass(Reason.PAGE_REQUEST, "has its query read, which has too many fields") from None
        mapping = getattr(self.copy, holder, {})
        if name is not None:
            return mapping.get(name, MISSING)
        everything = sorted(mapping.items())
        if holder in ("COOKIES", "headers"):
            return everything
        raise Bypass(Reason.PAGE_REQUEST, f"has all of {holder} read")

    def _attribute(self, name: str) -> object:
        if name in ("_stream", "_body"):
            raise Bypass(Reason.PAGE_REQUEST, "has its body read")
        value: Any = getattr(self.copy, name, MISSING)
        if is_unevaluated(value):
            value._setup()
        # A token of Simple JWT also holds the time at which it was checked.
        return value.payload if type(value).__module__ == "rest_framework_simplejwt.tokens" else value


def digest_of_values(values: Iterable[object]) -> str:
    """No entry holds the values themselves, since a cookie may be a secret."""
    return digest_of(repr(list(values))).hex()


def public_attributes(holder: object, label: str) -> Left:
    return {
        f"{label} {name}": (value, copy(value) if issubclass(type(value), list | dict | set) else None)
        for name, value in vars(holder).items()
        if not (
            name.startswith("_")
            or name in NOT_FOR_OUTER_LAYERS
            or hasattr(getattr(type(holder), name, None), "__get__")
        )
    }


def first_change(before: Left, after: Left) -> str | None:
    for trait in sorted(before.keys() | after.keys()):
        old, new = before.get(trait), after.get(trait)
        if not (old and new and old[0] is new[0] and old[1] == new[1]):
            return trait
    return None


def peek_meta(request: HttpRequest, name: str) -> Any:
    """Read request.META without making an enclosing cached page vary by this header."""
    return dict.get(request.META, name)


def peek_cookie(request: HttpRequest, name: str) -> str | None:
    """Read a cookie without making an enclosing cached page vary by it."""
    cookies = vars(request).get("COOKIES")
    if cookies is None:
        cookies = parse_cookies(request) if name in (peek_meta(request, "HTTP_COOKIE") or "") else {}
    value: str | None = dict.get(cookies, name) if isinstance(cookies, dict) else cookies.get(name)
    return value


def peek_attribute(request: HttpRequest, name: str) -> Any:
    """Return what middleware has put on the request, or None if that is lazy and has not been loaded."""
    value = vars(request).get(name)
    if issubclass(type(value), LazyObject):
        value = vars(value)["_wrapped"]
    return None if value is empty else value


def parse_cookies(request: HttpRequest) -> dict[str, str]:
    """Parse the cookies, but not onto the request: inner middleware may yet rewrite the header."""
    header: str = peek_meta(request, "HTTP_COOKIE") or ""
    is_wsgi = "environ" in vars(request)
    return parse_cookie(header.encode("latin-1").decode(errors="replace") if is_wsgi else header)


def parse_query(request: HttpRequest) -> QueryDict:
    """Parse the query string as Django does, without making an enclosing cached page vary by all of it."""
    text: str = peek_meta(request, "QUERY_STRING") or ""
    return QueryDict(text.encode("latin-1") if "environ" in vars(request) else text)


def is_unevaluated(value: object) -> bool:
    return issubclass(type(value), SimpleLazyObject) and vars(value)["_wrapped"] is empty
