"""What the overview, a namespace's page and the page of uncached reads show."""

from collections import Counter, defaultdict
from typing import Any

from django.http import Http404
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from ..conf.namespaces import Namespace
from ..monitoring.advice import advise, warnings_on
from ..monitoring.description import describe_namespace
from ..monitoring.figures import Figures, Totals, read_totals
from ..monitoring.proposal import settings_block
from ..monitoring.remedies import cause, remedy
from ..monitoring.reporter import current_reporter, process_name
from ..runtime import current
from ..templatetags.l2cache_admin import kibibytes
from .chart import chart
from .preview import kind_of, readable

Context = dict[str, Any]

LISTED = 10
STORE_KINDS = {
    "file": gettext_lazy("A file, for the processes of one host"),
    "redis": gettext_lazy("Redis, for many hosts"),
    "database": gettext_lazy("The database, for many hosts and for writes made outside Django"),
}


def overview() -> Context:
    runtime, totals = current(), read_totals()
    owners = list(runtime.chains)
    # Each cache's owner, then those that refer to it.
    ordered = sorted(
        runtime.namespaces.values(), key=lambda each: (owners.index(each.chain.name), each.name not in owners)
    )
    total = Figures()
    for name, figures in totals.namespaces.items():
        for measure in ("hits", "local_hits", "misses", "seconds_saved", "bypasses", "history"):
            setattr(total, measure, getattr(total, measure) + getattr(figures, measure))
        total.holdings |= {f"{name} {process}": holding for process, holding in figures.holdings.items()}
    advice = advise(runtime, totals)
    return {
        **_frame(_("Query cache"), totals),
        "used": [each for each in advice if not each.is_idle],
        "idle": [each.use for each in advice if each.is_idle],
        "settings_block": settings_block(advice),
        "rows": [_summary(namespace, totals) for namespace in ordered],
        "total": total,
        "chart": chart(total),
        "store": runtime.store,
        "store_kind": STORE_KINDS.get(runtime.config.version_store),
    }


def namespace(name: str) -> Context:
    runtime = current()
    if name not in runtime.namespaces:
        raise Http404(_("There is no namespace “%s”.") % name)
    found, totals = runtime.namespaces[name], read_totals()
    figures, description = totals.namespaces[name], describe_namespace(found)
    queries = sorted(figures.queries.items(), key=lambda item: (-item[1].seconds_saved, -item[1].reads))
    advice = [each for each in advise(runtime, totals) if each.use.namespace is found]
    return {
        **_frame(name, totals),
        **_summary(found, totals),
        "shared_with": [
            n.name for n in runtime.namespaces.values() if n.chain is found.chain and n is not found
        ],
        "chain": description["chain"],
        "options": [(option, _worded(option, value)) for option, value in description["options"].items()],
        "models": description["models"].items(),
        "chart": chart(figures),
        "invalidated_by": _invalidators(found, totals),
        "queries": [
            (kind_of(model, sql), readable(sql), counts) for (model, sql), counts in queries[:LISTED]
        ],
        "used": [each for each in advice if not each.is_idle],
        "uncached": _by_reason({name: figures}),
    }


def uncached() -> Context:
    totals = read_totals()
    return {**_frame(_("Reads that were not cached"), totals), "uncached": _by_reason(totals.namespaces)}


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
    owner = namespace.chain.name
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


def _by_reason(namespaces: dict[str, Figures]) -> list[Context]:
    bypasses: Counter[str] = Counter()
    cases: dict[str, list[Context]] = defaultdict(list)
    for name, figures in namespaces.items():
        bypasses += figures.bypasses
        for (reason, detail, model), count in figures.uncached.items():
            cases[reason].append(
                {"namespace": name, "model": model, "why": cause(reason, detail), "count": count}
            )
    groups: list[Context] = [
        {
            "reason": reason,
            "remedy": remedy(reason),
            # A result that was too large to store is a miss, not a bypass; and rare cases are not listed.
            "count": max(bypasses[reason], sum(case["count"] for case in cases[reason])),
            "cases": sorted(cases[reason], key=lambda case: -case["count"]),
        }
        for reason in sorted({*bypasses, *cases})
    ]
    return sorted(groups, key=lambda group: -group["count"])
