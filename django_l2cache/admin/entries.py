"""Lists this process's entries, without counting a request or changing the order of eviction."""

import functools
from collections.abc import Callable

from django.core.paginator import Paginator
from django.http import Http404, QueryDict
from django.utils.text import Truncator
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from ..core.entry import Entry
from ..core.keys import CacheKey
from ..monitoring.reporter import process_name
from ..monitoring.reports import abridged
from ..runtime import Runtime, current
from ..runtime.counters import PAGE
from ..runtime.namespaces import NamespaceCache
from ..stores.base import StoreError
from ..utils.clock import monotonic
from .context import Context
from .preview import kind_of, page_request, parameters, preview, readable

PER_PAGE = 25
MAX_SQL_LENGTH = 10_000
MAX_BRIEF_LENGTH = 80

ORDERS: dict[str, tuple[object, Callable[[Entry], float] | None]] = {
    "kept": (gettext_lazy("Most recent"), None),
    "saved": (gettext_lazy("Most time saved"), lambda entry: entry.hits * entry.cost),
    "hits": (gettext_lazy("Most hits"), lambda entry: entry.hits),
    "size": (gettext_lazy("Largest"), lambda entry: entry.nbytes),
    "age": (gettext_lazy("Newest"), lambda entry: entry.created),
}


def listing(query: QueryDict, *, may_inspect: bool) -> Context:
    runtime, name, words = current(), query.get("cache", ""), query.get("q", "").strip()
    if name and name not in runtime.namespaces:
        raise Http404(_("There is no namespace “%s”.") % name)
    caches = [runtime.namespaces[name].cache] if name else list(runtime.caches.values())
    order = asked if (asked := query.get("o", "")) in ORDERS else "kept"

    found = [(cache, key) for cache in caches for key in _search(cache, words, may_inspect)]
    if measure := ORDERS[order][1]:
        found.sort(key=lambda pair: -measure(entry) if (entry := _peek(*pair)) else 0)
    paginator = Paginator(found, PER_PAGE)
    page = paginator.get_page(query.get("p"))
    return {
        "title": _("Entries"),
        "process": process_name(),
        "rows": [_row(runtime, *pair, entry, may_inspect) for pair in page if (entry := _peek(*pair))],
        "page": page,
        "page_numbers": list(paginator.get_elided_page_range(page.number, on_each_side=2, on_ends=1)),
        "words": words,
        "caches": list(runtime.caches),
        "chosen_cache": caches[0].name if name else "",
        "orders": [(value, label) for value, (label, _measure) in ORDERS.items()],
        "chosen_order": order,
        "may_inspect": may_inspect,
    }


def _search(cache: NamespaceCache, text: str, may_inspect: bool) -> list[CacheKey]:
    """Return the keys that have all the words. Parameters and paths count only for those who may see them."""
    keys: list[CacheKey] = cache.keys()[::-1]

    @functools.cache  # Many keys share one text.
    def has(word: str, *texts: str) -> bool:
        return word in " ".join(texts).casefold()

    def matches(word: str, key: CacheKey) -> bool:
        name = PAGE if key.sql.startswith(PAGE) else key.sql
        if has(word, key.model, name) or (may_inspect and word in repr(key.params).casefold()):
            return True
        # A function's name, unlike SQL, does not show its tables.
        return (
            not key.model
            and (entry := _peek(cache, key)) is not None
            and has(word, *entry.dependencies.tables)
        )

    for word in set(text.casefold().split()[:10]):
        keys = [key for key in keys if matches(word, key)]
    return keys


def _peek(cache: NamespaceCache, key: CacheKey) -> Entry | None:
    # Another thread may have evicted it, and an own decorator may have stored it in another form.
    entry = cache.peek(key)
    return entry if isinstance(entry, Entry) else None


def _row(runtime: Runtime, cache: NamespaceCache, key: CacheKey, entry: Entry, may_inspect: bool) -> Context:
    age = monotonic() - entry.created
    row: Context = {
        "cache": cache.name,
        "key": (entry.name or key.digest()).hex(),
        "model": key.model,
        "kind": kind_of(key.model, key.sql),
        "tables": entry.dependencies.tables,
        "age": age,
        "bytes": entry.nbytes,
        "hits": entry.hits,
        "cost": entry.cost,
        "state": _("expired") if age >= entry.lifetime else _state(runtime, entry),
    }
    if not (is_page := key.sql.startswith(PAGE)):
        row |= {"summary": readable(abridged(key.sql)), "sql": key.sql[:MAX_SQL_LENGTH]}
    if may_inspect:
        row["preview"] = preview(key, entry)
        if is_page:
            row["request"] = page_request(key, entry)
        else:
            row["parameters"] = shown = parameters(key)
            row["brief_parameters"] = Truncator(", ".join(shown)).chars(MAX_BRIEF_LENGTH)
    return row


def _state(runtime: Runtime, entry: Entry) -> str:
    try:
        versions = runtime.versions.read(entry.dependencies.slots)
    except StoreError:
        return _("unknown")
    return _("fresh") if versions.unchanged_since(entry.dependencies.read_at) else _("outdated")
