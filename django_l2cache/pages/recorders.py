"""What is noted of a response while a page is made, beyond what any cached code records."""

import sys
from types import FrameType
from typing import Any

from django.http.response import HttpResponseBase, ResponseHeaders

from ..engine.recorder import running_code
from ..functions import messages
from ..utils.locations import callers_location
from ..utils.patches import Feature, Method, patch

# These add Vary: Cookie for one cookie that they have used, and the cache follows each of those exactly.
DJANGOS_MIDDLEWARE = (
    "django.contrib.sessions.middleware",
    "django.middleware.csrf",
    "django.middleware.locale",
)


class PageRecorder(messages.PageRecorder):
    django_has_named_cookie = other_code_has_named_cookie = False  # In Vary.

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.csrf_tokens: list[str] = []  # functions/secrets.py adds each that is made.
        self.cookie_locations: dict[str, str] = {}  # Where each cookie was set, by its name.

    def varies_by_all_cookies(self) -> bool:
        """Tell whether a Vary: Cookie on the response is meant as it stands."""
        return self.other_code_has_named_cookie or not self.django_has_named_cookie


def _running_pages() -> list[PageRecorder]:
    return [code for code in running_code() if isinstance(code, PageRecorder)]


def _note_cookie_in_vary(before: str, caller: FrameType) -> None:
    is_djangos = False
    if caller.f_code.co_name == "patch_vary_headers" and caller.f_back is not None:
        if "cookie" not in map(str.lower, caller.f_locals["newheaders"]):
            return
        is_djangos = caller.f_back.f_globals.get("__name__") in DJANGOS_MIDDLEWARE
    for page in _running_pages():
        page.other_code_has_named_cookie |= not is_djangos
        page.django_has_named_cookie |= "cookie" not in before.lower()


@patch(ResponseHeaders, "__setitem__", feature=Feature.CACHED_CODE)
def note_vary(set_header: Method) -> Method:
    """Tells a project's own Vary: Cookie from the one that Django adds whenever the session is looked at."""

    def setting(headers: ResponseHeaders, name: object, value: object) -> None:
        if name in ("Vary", "vary", "VARY") and "cookie" in str(value).lower():
            _note_cookie_in_vary(headers.get("Vary", ""), sys._getframe(1))
        set_header(headers, name, value)

    return setting


@patch(HttpResponseBase, "set_cookie", feature=Feature.CACHED_CODE)
def locate_cookie(set_cookie: Method) -> Method:
    """Lets the refusal of a page name the line that has set a cookie."""

    def setting(response: HttpResponseBase, key: str, *args: object, **kwargs: object) -> None:
        for page in _running_pages():
            page.cookie_locations[key] = callers_location()
        set_cookie(response, key, *args, **kwargs)

    return setting
