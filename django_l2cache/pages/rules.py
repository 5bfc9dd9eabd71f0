"""
The rules of the page cache.

PageCacheMiddleware goes first in MIDDLEWARE, so that the raw request is all that a page can start from.
@cached_view goes on one view, inside all middleware. Both follow RFC 9111, as a shared cache.

* Only GET and HEAD requests are served. One with If-Match or If-Unmodified-Since goes to the view.
* A request with credentials or with waiting messages goes to the view. No page that was made for a logged-in
  user is stored, unless @cached_view(per_user=True) keeps it for that user alone.
* A page is stored with the value of each query parameter, cookie, header, request attribute and session key
  that was read while it was made, and of each header that its Vary names. It is served only to requests with
  the same values. functions/request_tracker.py notes the reads.
* Only a status that HTTP lets a cache store by default is stored.
* A response that is private, no-cache or no-store is not stored. Its max-age, s-maxage or Expires ends its
  life, unless a write or the timeout does so first.
* A response that sets a cookie or changes the session is not stored, since a hit would not repeat that. The
  exceptions are the language cookie, and the CSRF cookie with its token: see cookies.py.
* A page gets an ETag only if no outer layer, except Django's own middleware, could still change it.
* The middleware covers code that nobody chose to cache, so it stores a page only after two renderings have
  agreed. So does @cached_view, for a page with a CSRF token: see history.py.
"""

import math
from functools import lru_cache
from time import time

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.utils.http import parse_http_date_safe

from ..core.reasons import Bypass, Reason
from ..functions.requests import peek_attribute, peek_cookie, peek_meta
from .responses import header_items, is_api_response

CREDENTIALS = ("HTTP_AUTHORIZATION", "HTTP_PROXY_AUTHORIZATION", "REMOTE_USER", "HTTP_REMOTE_USER")
OTHER_METHODS = ("POST", "PUT", "PATCH", "DELETE", "OPTIONS")
# RFC 9110, 15.1, without 206, which answers a range, and 501, which is a server error.
STORABLE_STATUSES = frozenset({200, 203, 204, 300, 301, 308, 404, 405, 410, 414})
PERSONAL_HEADERS = ("Set-Cookie", "Set-Cookie2", "Authentication-Info", "Proxy-Authentication-Info")
POLICIES = ("Content-Security-Policy", "Content-Security-Policy-Report-Only")

# The remedy for each refusal, by the words with which its detail begins. The longest match counts.
REMEDIES = {
    ("is a ", "is no GET", "has If-", "has messages", "names a host"): "Nothing: only the view can answer.",
    ("is excluded",): "Take the pattern out of PAGES['EXCLUDE'], if the page should be stored.",
    ("has credentials", "is a logged-in"): "Use @cached_view(..., per_user=True) on the view.",
    ("has a session that SESSION_SAVE",): "Turn that setting off, or use @cached_view on the view.",
    ("has a session that has ended",): "Nothing: Django deletes the cookie, and the next request is served.",
    ("has a session",): "Use Django's SessionMiddleware and SESSION_ENGINE, or @cached_view on the view.",
    ("has its session changed", "sets the cookie", "has the header"): (
        "Do that only when the value changes, in a request of its own, or in middleware above the cache."
    ),
    ("has a CSRF token",): "Turn CSRF_USE_SESSIONS off, or load the form with a request of its own.",
    ("has a CSP nonce",): "Allow the page's scripts by their hashes, or serve them as files.",
    ("has status",): "Nothing, or make a lasting redirect permanent.",
    ("has Cache-Control", "has Vary", "has expired"): "Remove that header, if the page may be shared.",
    ("streams",): "Return an HttpResponse, if the content is small.",
    ("is rendered later",): "Use PageCacheMiddleware, or call render() in the view.",
    ("is finished by",): "Use REST framework's own renderer and finalize_response(), or cache a function.",
    ("is the browsable API",): "Nothing: the other formats are stored.",
    ("has been made only once",): "Nothing: it is stored when a second rendering agrees with the first.",
    ("differs", "was found wrong"): (
        "Take what is random, or comes from the clock or a global, out of the page; or exclude its path."
    ),
    ("has another value each time",): "Read that value only in middleware above the cache.",
    ("has too many kinds",): "Have the view read the same parts of every request.",
    ("has its attribute",): "Move the code that sets the attribute to the same side of the cache.",
    ("has its language", "has its user", "has its view", "is given another class"): (
        "Make that change outside the cached view, or use PageCacheMiddleware."
    ),
    ("has all of", "has its "): "Read only the items that the page needs, by name.",
    ("is answered by process_view",): "Nothing: that middleware has answered in place of the view.",
}


def remedy_for(reason: str, detail: str) -> str | None:
    """Return what to do about a refusal by one of these rules, or None for any other refusal."""
    if reason not in (Reason.PAGE_REQUEST, Reason.PAGE_RESPONSE):
        return None
    matches = [
        (len(words), remedy)
        for group, remedy in REMEDIES.items()
        for words in group
        if detail.startswith(words)
    ]
    return max(matches)[1] if matches else None


def why_not_served(request: HttpRequest) -> Bypass | None:
    """Say why only the view can answer the request, whoever sends it."""
    if request.method not in ("GET", "HEAD"):
        trait = f"is a {request.method}" if request.method in OTHER_METHODS else "is no GET or HEAD"
        return Bypass(Reason.PAGE_REQUEST, trait)
    # These conditions are for the origin alone (RFC 9111, 4.3.2).
    if peek_meta(request, "HTTP_IF_MATCH") or peek_meta(request, "HTTP_IF_UNMODIFIED_SINCE"):
        return Bypass(Reason.PAGE_REQUEST, "has If-Match or If-Unmodified-Since")
    if peek_cookie(request, "messages"):
        return Bypass(Reason.PAGE_REQUEST, "has messages")
    # A hit would skip SessionMiddleware, and so let the session of an active visitor expire.
    skips_renewal = settings.SESSION_SAVE_EVERY_REQUEST and "session" not in vars(request)
    if skips_renewal and peek_cookie(request, settings.SESSION_COOKIE_NAME):
        return Bypass(Reason.PAGE_REQUEST, "has a session that SESSION_SAVE_EVERY_REQUEST must renew")
    return why_messages_forbid(request)


def why_messages_forbid(request: HttpRequest) -> Bypass | None:
    """Messages that have been loaded or added are for one visitor, and are shown once."""
    storage = peek_attribute(request, "_messages")
    if storage is not None and (
        storage.added_new or storage._queued_messages or vars(storage).get("_loaded_data")
    ):
        return Bypass(Reason.PAGE_REQUEST, "has messages")
    return None


def why_not_anonymous(request: HttpRequest) -> Bypass | None:
    """Look at the headers, and at what middleware or REST framework has found out. Nothing is loaded."""
    for name in CREDENTIALS:
        if peek_meta(request, name):
            return Bypass(Reason.PAGE_REQUEST, f"has credentials in {name}")
    if peek_attribute(request, "auth") is not None:
        return Bypass(Reason.PAGE_REQUEST, "has credentials in request.auth")
    for name in ("user", "_cached_user", "_acached_user"):
        if getattr(peek_attribute(request, name), "is_authenticated", False):
            return Bypass(Reason.PAGE_REQUEST, "is a logged-in user's")
    return None


def check_response(response: object, *, is_for_one_user: bool) -> HttpResponse:
    """Raise Bypass if the response may not be stored. cookies.py checks its cookies."""
    if not isinstance(response, HttpResponse) or response.streaming:
        raise Bypass(Reason.PAGE_RESPONSE, "streams")
    is_unrendered = hasattr(response, "render") and not getattr(response, "is_rendered", False)
    if is_unrendered and not _is_from_api_handler(response):
        raise Bypass(Reason.PAGE_RESPONSE, "is rendered later, after middleware that may change its context")
    if response.status_code not in STORABLE_STATUSES:
        raise Bypass(Reason.PAGE_RESPONSE, f"has status {response.status_code}")
    for name in PERSONAL_HEADERS:
        if name in response.headers:
            raise Bypass(Reason.PAGE_RESPONSE, f"has the header {name}")
    for directive in header_items(response, "Cache-Control"):
        name = directive.partition("=")[0].strip()
        if name in ("no-cache", "no-store") or (name == "private" and not is_for_one_user):
            raise Bypass(Reason.PAGE_RESPONSE, f"has Cache-Control: {name}")
    if "*" in header_items(response, "Vary"):
        raise Bypass(Reason.PAGE_RESPONSE, "has Vary: *")
    if lifetime_of(response) <= 0:
        raise Bypass(Reason.PAGE_RESPONSE, "has expired already, by its max-age, s-maxage or Expires")
    if any("'nonce-" in response.headers.get(name, "") for name in POLICIES):
        raise Bypass(Reason.PAGE_RESPONSE, "has a CSP nonce")
    return response


@lru_cache(maxsize=8)
def leave_content_alone(middleware: tuple[str, ...]) -> bool:
    """Tell whether these outer layers are known to add nothing to a page that an added ETag would miss."""
    return all(
        path.startswith(("django.middleware.", "django.contrib.", "django_l2cache.")) for path in middleware
    )


def lifetime_of(response: HttpResponse) -> float:
    """
    Return the seconds for which the response says that it stays fresh, or infinity if it does not say.

    Django's own cache goes by max-age, and a shared cache by s-maxage, so the shorter counts. A value that
    cannot be read has expired (RFC 9111, 4.2.1 and 5.3).
    """
    directives = (directive.partition("=") for directive in header_items(response, "Cache-Control"))
    limits = [_seconds(value) for name, _, value in directives if name.strip() in ("max-age", "s-maxage")]
    if limits:
        return min(limits) - age_of(response)
    if "Expires" in response.headers:
        return (parse_http_date_safe(response.headers["Expires"]) or 0) - time()
    return math.inf


def age_of(response: HttpResponse) -> int:
    """Return the seconds that the response has spent in a cache further in, such as cache_page()."""
    return _seconds(response.headers.get("Age", ""))


def _is_from_api_handler(response: HttpResponse) -> bool:
    """REST framework has yet to finalize such a response, so its data is all that there is to store."""
    held = vars(response)
    return is_api_response(response) and not ("accepted_renderer" in held or held["_post_render_callbacks"])


def _seconds(text: str) -> int:
    digits = text.strip(' "')
    return int(digits[:12]) if digits.isascii() and digits.isdigit() else 0
