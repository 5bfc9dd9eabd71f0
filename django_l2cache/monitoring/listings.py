"""The busiest pages, and the reads that were not cached, in the order in which they are shown."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from ..runtime.counters import PAGE, PAGES, ReadCounts
from .figures import Figures
from .remedies import cause, remedy


class PageUse(NamedTuple):
    namespace: str
    path: str
    counts: ReadCounts


class Case(NamedTuple):
    namespace: str
    source: str  # A model's label, or the name of a function, fragment or page.
    why: str
    times: int


class ReasonGroup(NamedTuple):
    reason: str
    remedy: str
    times: int
    cases: list[Case]


def by_time_saved(counts: ReadCounts) -> tuple[float, int]:
    return -counts.seconds_saved, -counts.reads


def busiest_pages(namespaces: Mapping[str, Figures]) -> list[PageUse]:
    """Leave out those that have no hit because they are not stored: by_reason() has them."""
    found = []
    for namespace, figures in namespaces.items():
        refused = {source for _, _, source in figures.uncached}
        found += [
            PageUse(namespace, name.removeprefix(PAGE), counts)
            for (model, name), counts in figures.queries.items()
            if model == PAGES and (counts.hits or name not in refused)
        ]
    return sorted(found, key=lambda page: by_time_saved(page.counts))


def by_reason(
    namespaces: Mapping[str, Figures], *, with_paths: bool, only_pages: bool = False
) -> list[ReasonGroup]:
    """A path is as private as a parameter: it may hold a token that resets a password."""
    totals: Counter[str] = Counter()
    cases: dict[str, Counter[tuple[str, str, str]]] = {}
    for namespace, figures in namespaces.items():
        if not only_pages:
            totals += figures.bypasses + figures.unstored
        for (reason, detail, source), count in figures.uncached.items():
            is_page = source.startswith(PAGE) or source in (PAGES, f"other {PAGES}")
            if is_page or not only_pages:
                shown = PAGES if is_page and not with_paths else source
                cases.setdefault(reason, Counter())[namespace, shown, cause(reason, detail)] += count
    for reason, counted in cases.items():  # Rare cases are forgotten, so a total may be the higher.
        totals[reason] = max(totals[reason], counted.total())
    return [
        ReasonGroup(
            reason,
            remedy(reason),
            times,
            [Case(*case, count) for case, count in cases.get(reason, Counter()).most_common()],
        )
        for reason, times in sorted(totals.items(), key=lambda item: (-item[1], item[0]))
    ]
