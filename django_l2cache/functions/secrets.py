"""
Keeps a CSRF token or a CSP nonce, which belong to one visitor, out of what cached code has made.

There are three ways to come by one, and a test for each: making a token, reading a lazy object that stands
for one, and holding its text from before, which then shows in the result. Only a page may make
a token, since it cuts the token out before it is stored.
"""

import re
import sys
import weakref
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import cache
from typing import Any

from django.core.handlers.asgi import ASGIRequest
from django.core.handlers.wsgi import WSGIRequest
from django.http import HttpRequest
from django.middleware import csrf
from django.utils.functional import LazyObject, empty

from ..core.reasons import Bypass, Reason
from ..engine.recorder import mark_uncacheable, running_code
from ..utils.patches import Feature, Method, patch

TOKEN = Bypass(Reason.CSRF_TOKEN, "the CSRF token")
ROTATION = Bypass(Reason.SIDE_EFFECT, "rotates the CSRF secret")
NONCE = Bypass(Reason.CSRF_TOKEN, "the CSP nonce")
# As attributes of a request or as variables of a template: Django's names, and django-csp's.
NAMES = {"csrf_token": TOKEN, "csp_nonce": NONCE, "_csp_nonce": NONCE, "CSP_NONCE": NONCE}
REMEMBERED = 4  # A view may make requests of its own.

Secret = tuple[object, Bypass]

_requests: ContextVar[tuple[Callable[[], HttpRequest | None], ...]] = ContextVar(
    "l2cache_requests", default=()
)
_csrf_secrets: ContextVar[tuple[str, ...]] = ContextVar("l2cache_csrf_secrets", default=())
_possible_tokens = re.compile(rb"[a-zA-Z0-9]{64,}").findall
_set_class = vars(object)["__class__"].__set__  # A lazy object would pass the assignment on.


# These two cannot wait for the first cached call, since a token that was made before it could be stored.
@patch(csrf, "_mask_cipher_secret", feature=Feature.QUERIES)
def note_token(mask: Method) -> Method:
    """Keeps a CSRF token out of the cache. Modules import get_token() by name, but each call comes here."""

    def noting_token(secret: str) -> Any:
        if secret not in (known := _csrf_secrets.get()):
            _csrf_secrets.set((secret, *known[: REMEMBERED - 1]))
        token = mask(secret)
        for code in running_code():
            if (tokens := getattr(code, "csrf_tokens", None)) is None:
                code.mark_uncacheable(TOKEN, propagate=False)
            else:
                tokens.append(token)
        return token

    return noting_token


@patch(WSGIRequest, "__init__", feature=Feature.QUERIES)
@patch(ASGIRequest, "__init__", feature=Feature.QUERIES)
def note_request(original: Method) -> Method:
    """Keeps a request's CSRF token and CSP nonce out of a function that is not given the request."""

    def new_request(request: HttpRequest, *args: object, **kwargs: object) -> None:
        original(request, *args, **kwargs)
        _requests.set((weakref.ref(request), *_requests.get()[: REMEMBERED - 1]))

    return new_request


@patch(csrf, "_add_new_csrf_cookie", feature=Feature.CACHED_CODE)
def refuse_rotation(add_secret: Method) -> Method:
    """Keeps code that calls rotate_token() from being stored. Modules import that function by name."""

    def adding_secret(request: HttpRequest) -> Any:
        if sys._getframe(1).f_code.co_name == "rotate_token":
            mark_uncacheable(ROTATION)
        return add_secret(request)

    return adding_secret


def current_request() -> HttpRequest | None:
    """Return the newest request of this thread or task, if it still exists."""
    return next((reference() for reference in _requests.get()), None)


class Secrets:
    """The secrets that one run of cached code could reach."""

    def __init__(self, requests: Iterable[object] = (), variables: Iterable[Secret] = ()) -> None:
        given = (*requests, *(reference() for reference in _requests.get()))
        self._requests = [each for each in given if issubclass(type(each), HttpRequest)]
        self._variables = list(variables)
        self._at_start = self._all()

    def watch(self) -> None:
        """The lazy objects go on telling afterwards, since other cached code may be running beside this."""
        for value, why in self._at_start:
            if issubclass(type(value), LazyObject) and not _is_telling(value):
                kind: type = type(value)
                _set_class(value, _telling(kind, why))

    def shown_in(self, result: bytes) -> Bypass | None:
        # The dictionary's own method, since this is no read of a page's request.
        cookies = (dict.get(getattr(request, "META"), "CSRF_COOKIE") for request in self._requests)  # noqa: B009
        csrf_secrets = {*_csrf_secrets.get(), *filter(None, cookies)}
        for value, why in (*self._all(), *((secret, TOKEN) for secret in csrf_secrets)):
            text = vars(value)["_wrapped"] if issubclass(type(value), LazyObject) else value
            # Nothing has watched one that inner middleware made, so having a text is proof enough of use.
            is_new = why is NONCE and not any(value is old for old, _ in self._at_start)
            if isinstance(text, str) and text and (is_new or text.encode(errors="replace") in result):
                return why
        unmask = csrf._unmask_cipher_token  # type: ignore[attr-defined]
        for run in _possible_tokens(result) if csrf_secrets else ():
            # In a pickle a token runs into the byte before it, and in a text into whatever was joined to it.
            starts = range(len(run) - 63) if len(run) <= 128 else (0, 1, len(run) - 64)
            if any(unmask(run[start : start + 64].decode()) in csrf_secrets for start in starts):
                return TOKEN
        return None

    def _all(self) -> list[Secret]:
        held = [(vars(request).get(name), why) for request in self._requests for name, why in NAMES.items()]
        return held + self._variables


def _is_telling(value: object) -> bool:
    return isinstance(vars(type(value)).get("_wrapped"), property)


@cache
def _telling(kind: type, why: Bypass) -> type:
    """Make a subclass that tells of each use, under whatever name and whether or not it is evaluated."""

    def wrapped(lazy: object) -> object:
        text = object.__getattribute__(lazy, "__dict__").get("_wrapped", empty)
        for code in running_code():
            tokens = getattr(code, "csrf_tokens", None) if why is TOKEN else None
            if tokens is None or not (text is empty or text in tokens):
                code.mark_uncacheable(why, propagate=False)
        return text

    return type(kind.__name__, (kind,), {"_wrapped": property(wrapped)})
