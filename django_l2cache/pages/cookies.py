"""
The CSRF token, and the two cookies that a hit may set.

Each token that was made for a page is cut out of its body. A hit puts in one for its own visitor, and sets
the CSRF cookie as the page did. The language cookie follows from what the page read, so a hit repeats it.
"""

import re
from collections.abc import Sequence
from time import time

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.middleware.csrf import CsrfViewMiddleware, get_token
from django.utils.http import http_date

from ..core.reasons import Bypass, Reason
from ..functions.requests import peek_meta
from .recorders import PageRecorder

# A cookie's name, its value or None for the visitor's CSRF secret, and its attributes.
StoredCookie = tuple[str, str | None, tuple[tuple[str, object], ...]]

_csrf_middleware = CsrfViewMiddleware(lambda request: HttpResponse())


def split_at_tokens(content: bytes, tokens: Sequence[str]) -> tuple[bytes, ...]:
    return tuple(re.split("|".join(tokens).encode(), content)) if tokens else (content,)


def check_cookies(request: HttpRequest, response: HttpResponse, recorder: PageRecorder) -> None:
    """Raise Bypass if a hit could not set the same cookies for its own visitor."""
    has_token = bool(recorder.csrf_tokens)
    if has_token and settings.CSRF_USE_SESSIONS:
        raise Bypass(Reason.PAGE_RESPONSE, "has a CSRF token, whose secret is kept in the session")
    for name, cookie in response.cookies.items():
        is_secret = name == settings.CSRF_COOKIE_NAME and cookie.value == peek_meta(request, "CSRF_COOKIE")
        if not (name == settings.LANGUAGE_COOKIE_NAME or (is_secret and has_token)):
            raise Bypass(
                Reason.PAGE_RESPONSE, f"sets the cookie {name}", recorder.cookie_locations.get(name, "")
            )


def stored_cookies(response: HttpResponse) -> tuple[StoredCookie, ...]:
    """Leave out a date of expiry that follows from the cookie's max-age, since a hit needs a later one."""
    return tuple(
        (
            name,
            None if name == settings.CSRF_COOKIE_NAME else cookie.value,
            tuple(
                item
                for item in cookie.items()
                if item[1] != "" and not (item[0] == "expires" and cookie["max-age"])
            ),
        )
        for name, cookie in response.cookies.items()
    )


def token_for(request: HttpRequest, cookies: Sequence[StoredCookie]) -> bytes:
    """Make a token for this visitor. CSRF middleware above the cache then sets the cookie by itself."""
    if peek_meta(request, "CSRF_COOKIE") is None:  # The hit skips the code that loads it.
        _csrf_middleware.process_request(request)
    token = get_token(request)
    if any(value is None for _, value, _ in cookies):
        request.META["CSRF_COOKIE_NEEDS_UPDATE"] = False
    return token.encode()


def set_cookies(request: HttpRequest, response: HttpResponse, cookies: Sequence[StoredCookie]) -> None:
    for name, value, attributes in cookies:
        response.cookies[name] = peek_meta(request, "CSRF_COOKIE") if value is None else value
        cookie = response.cookies[name]
        cookie.update(attributes)  # type: ignore[arg-type]
        if cookie["max-age"]:
            cookie["expires"] = http_date(time() + int(cookie["max-age"]))
