"""What each of the admin's views shows besides the report, apart from the entries."""

import re
from collections import Counter
from collections.abc import Iterable
from urllib.parse import unquote, urlsplit

from django.http import Http404, QueryDict
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from ..monitoring.advice import Advice
from ..monitoring.description import describe_namespace
from ..monitoring.figures import Figures
from ..monitoring.operations import sharers_of
from ..monitoring.report import Report, by_time_saved
from ..runtime.counters import PAGES
from ..templatetags.l2cache_admin import kibibytes
from . import entries
from .chart import chart
from .preview import Context, kind_of, readable

LISTED, LISTED_PAGES = 10, 25
STORE_KINDS = {
    "file": gettext_lazy("A file, for the processes of one host"),
    "redis": gettext_lazy("Redis, for many hosts"),
    "database": gettext_lazy("The database, for many hosts and for writes made outside Django"),
}


def overview(report: Report, query: QueryDict) -> Context:
    runtime, total = report.runtime, report.totals.overall
    # Each cache's owner, then those that refer to it.
    names = [name for owner in runtime.caches for name in (owner, *sharers_of(owner))]
    return {
        **_models(report.advice, total, report.present.overall),
        "title": _("Query cache"),
        "idle": [each.use for each in report.advice if each.is_idle],
        "changes": sum(each.changes_settings for each in report.advice),
        "rows": [_summary(report, name) for name in names],
        "figures": total,
        "chart": chart(total),
        "mismatches": report.mismatches(names),
        "store_kind": STORE_KINDS.get(runtime.config.version_store),
    }


def namespace(report: Report, query: QueryDict, name: str) -> Context:
    if (found := report.runtime.namespaces.get(name)) is None:
        raise Http404(_("There is no namespace “%s”.") % name)
    figures, description = report.totals.namespaces[name], describe_namespace(found)
    queries = [
        (kind_of(model, sql), readable(sql), counts)
        for (model, sql), counts in figures.queries.items()
        if model != PAGES
    ]
    if figures.pages.reads:
        queries.append((_("Pages"), "", figures.pages))
    queries = sorted(queries, key=lambda row: by_time_saved(row[2]))[:LISTED]
    advice = [each for each in report.advice if each.use.namespace is found]
    return {
        **_summary(report, name),
        **_models(advice, figures, report.present.namespaces[name]),
        "title": _("Namespace “%s”") % name,
        "warnings": report.warnings.get(name),
        "shared_with": sharers_of(name),
        "description": description,
        "options": [(option, _worded(option, value)) for option, value in description["options"].items()],
        "chart": chart(figures),
        "invalidated_by": _invalidators(report, figures),
        "queries": queries,
        "unlisted": _rest(figures.seconds_saved, (row[2].seconds_saved for row in queries)),
        "uncached": report.uncached([name]),
    }


def uncached(report: Report, query: QueryDict) -> Context:
    return {"title": _("Reads that were not cached"), "uncached": report.uncached(report.runtime.namespaces)}


def pages(report: Report, query: QueryDict) -> Context:
    """A search finds what all processes have counted for a path, and what this process holds of it."""
    names, options = report.runtime.namespaces, report.runtime.config.pages
    path = query.get("q", "").strip() if report.with_paths else ""
    if re.match(r"https?://[\w.:-]+/", path):
        path = unquote(urlsplit(path).path)
    total, listed = report.totals.overall.pages, report.pages(names, path)[:LISTED_PAGES]
    return {
        "title": _("Pages"),
        "path": path,
        "total": total,
        "pages": listed,
        "unlisted": _rest(total.seconds_saved, (page.counts.seconds_saved for page in listed)),
        "uncached": report.uncached(names, pages_with=path),
        "excluded_by": [each for each in options.exclude if re.search(each, path)]
        if options and path
        else [],
        "rows": entries.of_pages(report, path) if path else [],
    }


def _models(advice: list[Advice], figures: Figures, present: Figures) -> Context:
    """The table of models also has rows for whatever else has saved time, so that it adds up."""
    others = {
        _("Functions and fragments"): present.models[""].seconds_saved if "" in present.models else 0,
        _("Pages"): present.pages.seconds_saved,
    }
    listed = [*others.values(), *(each.use.seconds_saved for each in advice)]
    others[_("Under other settings")] = _rest(figures.seconds_saved, listed)
    return {
        "used": [each for each in advice if not each.is_idle],
        "other_savings": [(label, seconds) for label, seconds in others.items() if seconds],
    }


def _rest(total: float, listed: Iterable[float]) -> float:
    return max(round(total - sum(listed), 6), 0)


def _worded(option: str, value: object) -> str:
    return kibibytes(value) if option.endswith("_BYTES") and isinstance(value, int) else repr(value)


def _summary(report: Report, name: str) -> Context:
    owner, figures = report.runtime.namespaces[name].cache.name, report.totals.namespaces
    return {"name": name, "owner": owner, "figures": figures[name], "cache": figures[owner]}


def _invalidators(report: Report, figures: Figures) -> list[tuple[str, int, bool]]:
    """List the most written tables, and whether each is one of another namespace that this one reads."""
    read = [table for tables in figures.tables_read.values() for table in tables]
    joined = report.runtime.tables.with_sources(read) - figures.invalidated_by.keys()
    # A writer counts a table for the namespaces that have it: it cannot know who else reads it.
    others = report.totals.namespaces.values()
    writes = Counter({table: max(other.invalidated_by[table] for other in others) for table in joined})
    busiest = (figures.invalidated_by + writes).most_common(LISTED)
    return [(table, count, table in joined) for table, count in busiest]
