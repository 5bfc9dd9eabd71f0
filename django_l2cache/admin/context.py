"""What each of the admin's views shows, apart from the entries."""

from collections import Counter

from django.http import Http404
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from ..monitoring.advice import advise, warnings_on
from ..monitoring.description import describe_namespace
from ..monitoring.figures import Figures, Totals, read_totals
from ..monitoring.listings import busiest_pages, by_reason, by_time_saved
from ..monitoring.proposal import settings_block
from ..monitoring.reporter import current_reporter, process_name
from ..runtime import current
from ..runtime.counters import PAGES, ReadCounts
from ..runtime.namespaces import Namespace
from ..templatetags.l2cache_admin import kibibytes
from .chart import chart
from .preview import kind_of, readable

Context = dict[str, object]

LISTED, LISTED_PAGES = 10, 25
STORE_KINDS = {
    "file": gettext_lazy("A file, for the processes of one host"),
    "redis": gettext_lazy("Redis, for many hosts"),
    "database": gettext_lazy("The database, for many hosts and for writes made outside Django"),
}


def overview() -> Context:
    runtime, totals = current(), read_totals()
    owners = list(runtime.caches)
    # Each cache's owner, then those that refer to it.
    ordered = sorted(
        runtime.namespaces.values(), key=lambda each: (owners.index(each.cache.name), each.name not in owners)
    )
    total = Figures()
    for name, figures in totals.namespaces.items():
        for measure in ("hits", "local_hits", "misses", "seconds_saved", "bypasses", "unstored", "history"):
            setattr(total, measure, getattr(total, measure) + getattr(figures, measure))
        total.holdings |= {f"{name} {process}": holding for process, holding in figures.holdings.items()}
    advice = advise(runtime, totals)
    return {
        **_frame(_("Query cache"), totals),
        "used": [each for each in advice if not each.is_idle],
        "idle": [each.use for each in advice if each.is_idle],
        "changes": sum(each.changes_settings for each in advice),
        "settings_block": settings_block(advice),
        "rows": [_summary(namespace, totals) for namespace in ordered],
        "total": total,
        "chart": chart(total),
        "store": runtime.store,
        "store_kind": STORE_KINDS.get(runtime.config.version_store),
    }


def namespace(name: str, *, may_inspect: bool) -> Context:
    runtime = current()
    if name not in runtime.namespaces:
        raise Http404(_("There is no namespace “%s”.") % name)
    found, totals = runtime.namespaces[name], read_totals()
    figures, description = totals.namespaces[name], describe_namespace(found)
    queries = [
        (kind_of(model, sql), readable(sql), counts)
        for (model, sql), counts in figures.queries.items()
        if model != PAGES
    ]
    if figures.pages.reads:
        queries.append((_("Pages"), "", figures.pages))
    advice = [each for each in advise(runtime, totals) if each.use.namespace is found]
    return {
        **_frame(_("Namespace “%s”") % name, totals),
        **_summary(found, totals),
        "shared_with": [
            n.name for n in runtime.namespaces.values() if n.cache is found.cache and n is not found
        ],
        "chain": description["chain"],
        "options": [(option, _worded(option, value)) for option, value in description["options"].items()],
        "models": description["models"].items(),
        "chart": chart(figures),
        "invalidated_by": _invalidators(found, totals),
        "queries": sorted(queries, key=lambda query: by_time_saved(query[2]))[:LISTED],
        "used": [each for each in advice if not each.is_idle],
        "uncached": by_reason({name: figures}, with_paths=may_inspect),
    }


def uncached(*, may_inspect: bool) -> Context:
    totals = read_totals()
    groups = by_reason(totals.namespaces, with_paths=may_inspect)
    return {**_frame(_("Reads that were not cached"), totals), "uncached": groups}


def cached_pages(*, may_inspect: bool) -> Context:
    totals = read_totals()
    each = [figures.pages for figures in totals.namespaces.values()]
    total = ReadCounts(
        sum(c.hits for c in each), sum(c.misses for c in each), sum(c.seconds_saved for c in each)
    )
    return {
        **_frame(_("Pages"), totals),
        "total": total,
        "may_inspect": may_inspect,
        "pages": busiest_pages(totals.namespaces)[:LISTED_PAGES] if may_inspect else [],
        "uncached": by_reason(totals.namespaces, with_paths=may_inspect, only_pages=True),
    }


def _frame(title: str, totals: Totals) -> Context:
    return {
        "title": title,
        "totals": totals,
        "process": process_name(),
        "is_disabled": not current().config.enabled,
        "interval": current_reporter().shared.interval,
    }


def _worded(option: str, value: object) -> str:
    return kibibytes(value) if option.endswith("_BYTES") and isinstance(value, int) else repr(value)


def _summary(namespace: Namespace, totals: Totals) -> Context:
    owner = namespace.cache.name
    return {
        "name": namespace.name,
        "owner": owner,
        "is_owner": owner == namespace.name,
        "figures": totals.namespaces[namespace.name],
        "cache": totals.namespaces[owner],
        "warnings": list(warnings_on(current(), namespace, totals)),
    }


def _invalidators(namespace: Namespace, totals: Totals) -> list[tuple[str, int, bool]]:
    """List the most written tables, and whether each is one of another namespace that this one reads."""
    figures = totals.namespaces[namespace.name]
    read = [table for tables in figures.tables_read.values() for table in tables]
    joined = current().tables.with_sources(read) - figures.invalidated_by.keys()
    # A writer counts a table for the namespaces that have it: it cannot know who else reads it.
    writes = Counter(
        {t: max(other.invalidated_by[t] for other in totals.namespaces.values()) for t in joined}
    )
    busiest = (figures.invalidated_by + writes).most_common(LISTED)
    return [(table, count, table in joined) for table, count in busiest]
