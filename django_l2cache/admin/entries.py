"""Lists this process's entries, without counting a request or changing the order of eviction."""

import functools
from collections.abc import Callable
from urllib.parse import unquote

from django.core.paginator import Paginator
from django.core.signing import Signer
from django.http import Http404, QueryDict
from django.utils.text import Truncator
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from ..core.entry import Entry
from ..core.keys import CacheKey
from ..monitoring.fields import abridged
from ..monitoring.report import Report, has_path
from ..runtime.counters import PAGE
from ..runtime.namespaces import NamespaceCache
from ..stores.base import StoreError
from ..utils.clock import monotonic
from .preview import Context, kind_of, parameters, preview, readable, summary, varies_by

PER_PAGE = 25
MAX_SQL_LENGTH = 10_000
MAX_BRIEF_LENGTH = 80
MAX_LABEL_LENGTH = 300
MAX_WORDS = 100
SHORT_KEY = 6  # The list shows so many digits of a key.

ORDERS: dict[str, tuple[object, Callable[[Entry], float] | None]] = {
    "kept": (gettext_lazy("Most recent"), None),
    "saved": (gettext_lazy("Most time saved"), lambda entry: entry.hits * entry.cost),
    "hits": (gettext_lazy("Most hits"), lambda entry: entry.hits),
    "size": (gettext_lazy("Largest"), lambda entry: entry.nbytes),
    "age": (gettext_lazy("Newest"), lambda entry: entry.created),
}


def listing(report: Report, query: QueryDict) -> Context:
    runtime, name, words = report.runtime, query.get("cache", ""), query.get("q", "").strip()
    if name and name not in runtime.namespaces:
        raise Http404(_("There is no namespace “%s”.") % name)
    caches = [runtime.namespaces[name].cache] if name else list(runtime.caches.values())
    order = asked if (asked := query.get("o", "")) in ORDERS else "kept"

    found = [(cache, key) for cache in caches for key in _search(cache, words, report.with_paths)]
    if measure := ORDERS[order][1]:
        found.sort(key=lambda pair: -measure(entry) if (entry := _peek(*pair)) else 0)
    paginator = Paginator(found, PER_PAGE)
    page = paginator.get_page(query.get("p"))
    return {
        "title": _("Entries"),
        "rows": [_row(report, *pair, entry) for pair in page if (entry := _peek(*pair))],
        "page": page,
        "page_numbers": list(paginator.get_elided_page_range(page.number, on_each_side=2, on_ends=1)),
        "words": words,
        "chosen_cache": caches[0].name if name else "",
        "orders": [(value, label) for value, (label, _measure) in ORDERS.items()],
        "chosen_order": order,
    }


def of_pages(report: Report, path: str) -> list[Context]:
    found = [(cache, key) for cache in report.runtime.caches.values() for key in cache.keys()[::-1]]
    pages = [pair for pair in found if has_path(pair[1].sql, path)][:PER_PAGE]
    return [_row(report, *pair, entry) for pair in pages if (entry := _peek(*pair))]


def label_of(key: CacheKey, entry: Entry, *, with_request: bool, with_parameters: bool = False) -> str:
    label = f"{kind_of(key.model, key.sql)}: {summary(key, entry, may_inspect=with_request)}"
    has_parameters = with_parameters and key.params and not key.sql.startswith(PAGE)
    return f"{label} ({', '.join(parameters(key))})" if has_parameters else label[:MAX_LABEL_LENGTH]


def label_signer(digest: str) -> Signer:
    """The process that is asked to evict an entry may not hold it. A signed label says what was listed."""
    return Signer(salt=f"django_l2cache.evict.{digest}")


def _search(cache: NamespaceCache, text: str, may_inspect: bool) -> list[CacheKey]:
    """Return the keys that have all the words in what this user can see of them, in full or in short."""
    words = {word.rstrip("…,") for word in text.casefold().split()[:MAX_WORDS]}

    @functools.cache  # Many keys share one text.
    def not_in_heading(model: str, sql: str) -> list[str]:
        forms = () if sql.startswith(PAGE) else (sql, readable(sql), readable(abridged(sql)))
        heading = " ".join([kind_of(model, sql), *forms]).casefold()
        return [word for word in words if word not in heading]

    def matches(key: CacheKey) -> bool:
        if not (words and not_in_heading(key.model, key.sql)):
            return True
        if (entry := _peek(cache, key)) is None:
            return False
        shown, digest = ", ".join(entry.dependencies.tables), entry.name.hex()
        if may_inspect:
            request = summary(key, entry, may_inspect=True) if key.sql.startswith(PAGE) else ""
            shown += f" {request} {', '.join(key.parameters())} {key.params!r}"
        shown = f"{shown} {unquote(shown)}".casefold()
        return all(
            word in shown
            or unquote(word).casefold() in shown
            or (len(word) >= SHORT_KEY and digest.startswith(word.removeprefix("#")))
            for word in not_in_heading(key.model, key.sql)
        )

    return [key for key in cache.keys()[::-1] if matches(key)]


def _peek(cache: NamespaceCache, key: CacheKey) -> Entry | None:
    # Another thread may have evicted it, and an own decorator may have stored it in another form.
    entry = cache.peek(key)
    return entry if isinstance(entry, Entry) else None


def _row(report: Report, cache: NamespaceCache, key: CacheKey, entry: Entry) -> Context:
    age, digest, is_page = monotonic() - entry.created, entry.name.hex(), key.sql.startswith(PAGE)
    row: Context = {
        "cache": cache.name,
        "key": digest,
        "model": key.model,
        "kind": kind_of(key.model, key.sql),
        "summary": summary(key, entry, may_inspect=report.with_paths),
        "label": label_signer(digest).sign_object(label_of(key, entry, with_request=report.with_paths)),
        "is_page": is_page,
        "sql": "" if is_page else key.sql[:MAX_SQL_LENGTH],
        "tables": entry.dependencies.tables,
        "age": age,
        "bytes": entry.nbytes,
        "hits": entry.hits,
        "cost": entry.cost,
        "state": _("expired") if age >= entry.lifetime else _state(report, entry),
    }
    if report.with_paths:
        shown = varies_by(key, entry) if is_page else parameters(key)
        brief = "" if is_page else Truncator(", ".join(shown)).chars(MAX_BRIEF_LENGTH)
        row |= {"preview": preview(key, entry), "parameters": shown, "brief_parameters": brief}
    return row


def _state(report: Report, entry: Entry) -> str:
    try:
        versions = report.runtime.version_store.read(entry.dependencies.slots)
    except StoreError:
        return _("unknown")
    return _("fresh") if versions.unchanged_since(entry.dependencies.read_at) else _("outdated")
