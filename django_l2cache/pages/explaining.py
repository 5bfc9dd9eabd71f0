"""Describes pages for people: a stored one for the admin, and one URL for `l2cache why`."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, cast
from urllib.parse import urlsplit

from django.conf import settings

from ..core.entry import Entry
from ..core.keys import CacheKey
from ..core.reasons import Bypass
from ..functions.calls import CacheTarget
from ..utils.interrupts import call_with
from . import outcomes, rules
from .calls import Variant
from .history import WARM_UP
from .outcomes import HIT, Outcome
from .responses import StoredResponse


class StoredPage(NamedTuple):
    method: str
    url: str  # With only those parameters of its query that were read.
    varies_by: list[str]
    status: int
    content_type: str
    content: bytes  # Without CSRF tokens.


def describe_page(key: CacheKey, entry: Entry) -> StoredPage:
    given, variant, stored = dict(key.params), cast(Variant, entry.variant), StoredResponse.from_entry(entry)
    query = given["query"] or variant.query
    user = [f"user {given['user']}"] if "user" in given else []
    return StoredPage(
        method=given["method"],
        url=f"{given['url']}?{query}" if query else given["url"],
        varies_by=[*user, *map(str, variant.fields)],
        status=stored.status,
        content_type=stored.header("content-type") or "",
        content=stored.readable_content() if stored.class_name else str(stored.parts()["body"]).encode(),
    )


def explain_url(url: str, other_remedy: Callable[[Bypass], str] = lambda why: "") -> list[str]:
    """
    Request the URL as a first-time visitor, inside this process, and return lines that say what became of it.

    `other_remedy` words the remedy for a refusal by no rule of pages. A wrong URL raises ValueError.
    """
    get = _visit(url)
    for _ in range(WARM_UP + 2):
        seen: list[tuple[CacheTarget, Outcome]] = []
        status = call_with(outcomes.observed, seen, get)
        if not seen or seen[-1][1].kind == HIT:
            break
    lines = [f"GET {url} has status {status}."]
    if not seen:
        lines.append("No page cache covers it. Add PageCacheMiddleware, or put @cached_view on its view.")
    for target, outcome in reversed(seen):
        lines += [
            "",
            f"{getattr(target.sender, '__qualname__', 'The view')}, in the namespace {target.namespace}:",
        ]
        lines += [f"  {line}" for line in _explain(outcome, other_remedy)]
    return lines


def _visit(url: str) -> Callable[[], int]:
    from django.test import Client  # It calls the handler directly. Few processes need its imports.

    parts = urlsplit(url)
    if parts.scheme not in ("", "http", "https") or not (parts.netloc or url.startswith("/")):
        raise ValueError(f"{url!r} is neither a path, such as /about/, nor an http or https URL.")
    host = parts.netloc or next(
        (each.lstrip(".") for each in settings.ALLOWED_HOSTS if each != "*"), "localhost"
    )
    is_secure = parts.scheme == "https" or (not parts.scheme and settings.SECURE_SSL_REDIRECT)
    path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")

    def get(client: Client) -> int:
        client.cookies.clear()
        return client.get(path, secure=is_secure, headers={"host": host}).status_code

    return partial(get, Client(raise_request_exception=False))


def _explain(outcome: Outcome, other_remedy: Callable[[Bypass], str]) -> list[str]:
    if (why := outcome.why) is not None:
        lines = [f"Not stored: {why}."]
        lines += [f"Where: {why.location}"] if why.location else []
        remedy = rules.remedy_for(why.reason, why.detail) or other_remedy(why)
        lines += [f"Remedy: {remedy}"] if remedy else []
    elif outcome.kind == "bypass":
        lines = ["Stored. The audit had it made again, as it does for each request in a trial run."]
    else:
        limit = (
            ""
            if outcome.seconds_left == math.inf
            else f", for at most {outcome.seconds_left:.0f} more seconds"
        )
        lines = [f"Stored until something that it read changes{limit}."]
    if (read := outcome.dependencies) is not None:
        lines += _listed("Varies by", map(str, outcome.varies_by))
        lines += _listed("Tables read", read.tables)
        lines += _listed("Other inputs", (line for each in read.inputs for line in each.describe()))
    return lines


def _listed(title: str, items: Iterable[str]) -> list[str]:
    lines = [f"  {item}" for item in items]
    return [f"{title}:", *lines] if lines else [f"{title}: none"]
