"""All that the admin, the command and Prometheus say about the cache. They only lay it out."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

from django.utils.translation import gettext as _

from ..core.reasons import Notice, Reason
from ..engine import catalog
from ..pages.rules import remedy_for
from ..runtime import current
from ..runtime.counters import PAGE, PAGES, ReadCounts, names_pages
from ..stores.base import StoreError
from ..utils.clock import monotonic
from ..utils.interrupts import reraise_interrupt
from .advice import Advice, advise, warnings_on
from .figures import own_totals, read_totals
from .operations import probe_store
from .proposal import settings_block
from .remedies import cause, explain_mismatch, remedy
from .reporter import current_reporter

logger = logging.getLogger("django_l2cache")


class PageUse(NamedTuple):
    namespace: str
    path: str
    counts: ReadCounts


class Case(NamedTuple):
    namespace: str
    source: str  # A model's label, or the name of a function, fragment or page.
    why: str
    remedy: str = ""  # If it has one of its own.
    times: int = 0


class Group(NamedTuple):
    """The cases that have one reason not to be cached, or one likely cause of a mismatch."""

    reason: str
    remedy: str
    times: int
    cases: list[Case]


def by_time_saved(counts: ReadCounts) -> tuple[float, int]:
    return -counts.seconds_saved, -counts.reads


class Report:
    """A path is as private as a parameter: it may hold a token that resets a password. Hence `with_paths`."""

    store_error: str | None = None
    sharing_error: str | None = None  # If set, the figures are this process's alone.

    def __init__(self, *, with_paths: bool) -> None:
        self.runtime, self.with_paths, began = current(), with_paths, monotonic()
        try:
            probe_store(self.runtime)
        except StoreError as error:
            self.store_error = str(error)
        self.store_latency = monotonic() - began
        try:
            self.totals = read_totals()
        except StoreError as error:
            self.totals, self.sharing_error = own_totals(), str(error)
        self.present = self.totals.tagged(current_reporter().tag)  # Counted under the present settings.
        self.is_trial = self.runtime.audits.share == 1

    @cached_property
    def advice(self) -> list[Advice]:
        return advise(self.runtime, self.present)

    @cached_property
    def settings_block(self) -> str:
        return settings_block(self.advice)

    @cached_property
    def warnings(self) -> dict[str, list[str]]:
        namespaces = self.runtime.namespaces.values()
        found = {each.name: list(warnings_on(self.runtime, each, self.present)) for each in namespaces}
        return {name: texts for name, texts in found.items() if texts}

    @cached_property
    def notices(self) -> list[Notice]:
        """Ask each source, which may ask the databases. One that fails becomes a notice itself."""
        runtime, found = self.runtime, []
        if runtime.store is None:
            return []
        if self.totals.is_paused:
            text = _("The cache is paused, so reads go to the database. Writes still invalidate.")
            found.append(Notice("paused", text, remedy(Reason.PAUSED)))
        for likely_cause in sorted(self.present.overall.causes):
            why, what_to_do = explain_mismatch(likely_cause)
            found.append(Notice("mismatch", _("The audit has found a wrong answer. %s") % why, what_to_do))
        sources: list[Callable[[], list[Notice]]] = [
            runtime.leases.notices,
            runtime.store.notices,
            lambda: catalog.notices(runtime),
        ]
        for source in sources:
            try:
                found += source()
            except StoreError:  # That the store is away is shown already.
                continue
            except Exception as error:
                reraise_interrupt(error)
                logger.exception("The query cache's set-up could not be examined.")
                text = _("A part of the set-up could not be examined: %s.") % type(error).__name__
                found.append(Notice("not_examined", text, remedy(Reason.CACHE_ERROR)))
        return list(dict.fromkeys(found))

    def pages(self, namespaces: Iterable[str], containing: str = "") -> list[PageUse]:
        """Without a search, leave out pages that have no hit for a reason, since uncached() has those."""
        found = []
        for namespace in namespaces if self.with_paths else ():
            figures = self.totals.namespaces[namespace]
            refused = set() if containing else {source for _, _, source in figures.uncached}
            found += [
                PageUse(namespace, name.removeprefix(PAGE), counts)
                for (model, name), counts in figures.queries.items()
                if model == PAGES and has_path(name, containing) and (counts.hits or name not in refused)
            ]
        return sorted(found, key=lambda page: by_time_saved(page.counts))

    def uncached(self, namespaces: Iterable[str], *, pages_with: str | None = None) -> list[Group]:
        """With `pages_with`, list only the pages whose paths contain that text."""
        totals: Counter[str] = Counter()
        cases: dict[str, Counter[Case]] = {}
        for namespace in namespaces:
            figures = self.totals.namespaces[namespace]
            totals.update(figures.bypasses + figures.unstored if pages_with is None else {})
            for (reason, detail, source), count in figures.uncached.items():
                shown = self._shown(source)
                if pages_with is None or (has_path(shown, pages_with) if pages_with else names_pages(shown)):
                    case = Case(namespace, shown, cause(reason, detail), remedy_for(reason, detail) or "")
                    cases.setdefault(reason, Counter())[case] += count
        present = self.present.overall.bypasses + self.present.overall.unstored
        past = _("Nothing: it has not happened under these settings.")
        return _grouped(totals, cases, lambda reason: remedy(reason) if reason in present else past)

    def mismatches(self, namespaces: Iterable[str]) -> list[Group]:
        totals: Counter[str] = Counter()
        cases: dict[str, Counter[Case]] = {}
        for namespace in namespaces:
            figures = self.totals.namespaces[namespace]
            totals += figures.causes
            for (likely_cause, source), count in figures.mismatched.items():
                case = Case(namespace, self._shown(source), explain_mismatch(likely_cause)[0])
                cases.setdefault(likely_cause, Counter())[case] += count
        return _grouped(totals, cases, lambda likely_cause: explain_mismatch(likely_cause)[1])

    def _shown(self, source: str) -> str:
        return PAGES if names_pages(source) and not self.with_paths else source


def has_path(name: str, text: str) -> bool:
    return name.startswith(PAGE) and text.casefold() in name.removeprefix(PAGE).casefold()


def _grouped(
    totals: Counter[str], cases: dict[str, Counter[Case]], remedy_of: Callable[[str], str]
) -> list[Group]:
    groups = []
    for reason in totals.keys() | cases.keys():
        counted = cases.get(reason, Counter())
        times = max(totals[reason], counted.total())  # Rare cases are forgotten, so a total may be higher.
        listed = [case._replace(times=count) for case, count in counted.most_common()]
        groups.append(Group(reason, remedy_of(reason), times, listed))
    return sorted(groups, key=lambda group: (-group.times, group.reason))
