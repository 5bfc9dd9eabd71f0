"""What became of one request: its count, its Cache-Status header, and the facts for `l2cache why`."""

import math
from contextvars import ContextVar
from typing import NamedTuple

from django.conf import settings
from django.http import HttpRequest, HttpResponseBase

from ..core.dependencies import Dependencies
from ..core.reasons import Bypass
from ..functions.calls import CacheTarget
from ..functions.requests import VaryField
from ..runtime import current
from ..runtime.counters import MAX_DETAILS, PAGE, PAGES, Counters

MAX_NAME = 200
HIT = "hit"


class Outcome(NamedTuple):
    # HIT, or the word of RFC 9211 for why the view ran: "uri-miss", "vary-miss", "method" or "bypass".
    kind: str
    why: Bypass | None = None  # Why the page was not served, or not stored.
    is_stored: bool = False
    seconds_left: float = math.inf
    varies_by: tuple[VaryField, ...] = ()
    dependencies: Dependencies | None = None
    path: str = ""  # The page's name, if the request went past the cache.


# `l2cache why` sets this to a list, and gets each outcome with the cache that it is from.
observed: ContextVar[list[tuple[CacheTarget, Outcome]] | None] = ContextVar("l2cache_observed", default=None)


def report(target: CacheTarget, response: object, outcome: Outcome) -> None:
    if (outcomes := observed.get()) is not None:
        outcomes.append((target, outcome))
    if outcome.path:
        _count_bypass(target, response, outcome)
    if not isinstance(response, HttpResponseBase):  # Django will complain of such a view.
        return
    status = "l2cache; hit" if outcome.kind == HIT else f"l2cache; fwd={outcome.kind}"
    if outcome.is_stored:
        status += "; stored"
    if outcome.seconds_left != math.inf:
        status += f"; ttl={int(outcome.seconds_left)}"
    if outcome.why is not None and settings.DEBUG:
        status += f"; detail={_quoted(str(outcome.why))}"
    inner = response.headers.get("Cache-Status")  # The cache that is nearest to the view comes first.
    response.headers["Cache-Status"] = f"{inner}, {status}" if inner else status


def bypass_of(request: HttpRequest, why: Bypass) -> Outcome:
    """Return the outcome of a request that goes straight to its view. report() counts it."""
    return Outcome("bypass" if request.method in ("GET", "HEAD") else "method", why, path=name_of(request))


def _count_bypass(target: CacheTarget, response: object, outcome: Outcome) -> None:
    """A request counts once, so not here if a page cache further in has answered for it."""
    inner = response.headers.get("Cache-Status", "") if isinstance(response, HttpResponseBase) else ""
    if outcome.why is not None and "l2cache;" not in inner:
        counters = current().namespace(target.namespace).counters
        counters.bypass(target.sender, label_of(counters, outcome.path, outcome.why), outcome.why)


def name_of(request: HttpRequest) -> str:
    return f"{PAGE}{request.path[:MAX_NAME]}"


def label_of(counters: Counters, name: str, why: Bypass) -> str:
    """Visitors choose the paths, so paths get only half of the list of what is not cached."""
    counted = counters.uncached
    has_place = len(counted) < MAX_DETAILS // 2 or (why.reason.value, why.detail, name) in counted
    return name if has_place else f"other {PAGES}"


def _quoted(text: str) -> str:
    """Write a string of RFC 8941, which holds only printable ASCII."""
    printable = "".join(char if " " <= char <= "~" else "?" for char in text[: 2 * MAX_NAME])
    return '"' + printable.replace("\\", "\\\\").replace('"', '\\"') + '"'
