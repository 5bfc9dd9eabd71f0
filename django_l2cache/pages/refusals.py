"""
Remembers the URLs whose pages were not stored.

Nobody waits for such a page, since each must then make it after all. And watching a page being made takes
time, so one that is refused again and again is only tried now and then.
"""

from functools import lru_cache

from django.http import HttpRequest

from ..core.reasons import Bypass, Reason
from ..functions.calls import CacheTarget
from ..runtime import Runtime, current

TRIES = 8  # In a row, without a hit between.
THEN_ONE_IN = 32
MAX_URLS = 1000


def url_of(target: CacheTarget, request: HttpRequest) -> int:
    """Two URLs that get the same number can only cost each other hits."""
    meta = request.META  # The dictionary's own method, since these are no reads by a page around this one.
    host, query = dict.get(meta, "HTTP_HOST"), dict.get(meta, "QUERY_STRING")
    return hash((target.version, request.method, host, request.path, query))


def note(url: int, why: Bypass) -> None:
    refused = _refused(current())
    if len(refused) >= MAX_URLS and url not in refused:
        refused.clear()
    refused[url] = refused.get(url, (0,))[0] + 1, why.reason, why.detail


def forget(url: int) -> None:
    _refused(current()).pop(url, None)


def is_recent(url: int) -> bool:
    return url in _refused(current())


def why_not_tried(url: int) -> Bypass | None:
    """Return the last refusal, unless this request is to try again."""
    if (last := _refused(current()).get(url)) is None or last[0] < TRIES or last[0] % THEN_ONE_IN == 0:
        return None
    note(url, why := Bypass(*last[1:]))
    return why


@lru_cache(maxsize=1)
def _refused(runtime: Runtime) -> dict[int, tuple[int, Reason, str]]:
    """By URL: how many requests in a row, and why the last was not stored."""
    return {}
