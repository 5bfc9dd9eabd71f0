"""
One request for a page.

What a page varies by is known only once it has been made, and may differ between its variants. So each entry
says what was read of its request. The first variant is kept under the URL. A request that differs from it in
those parts looks again, under the URL and its own values for them; and so on.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from django.core.exceptions import DisallowedHost
from django.db import DEFAULT_DB_ALIAS, Error, connections
from django.http import HttpRequest

from ...caches.entry import Entry
from ...caches.frozen import thaw
from ...connections.admission import admit
from ...connections.watcher import Watcher, watcher_of
from ...monitoring.counters import MAX_DETAILS
from ...reasons import Bypass, Reason
from ...runtime import current
from ...transactions.lookup import Lookup
from ...transactions.recording import Dependency, Source
from ...utils.interrupts import reraise_interrupt
from ...utils.memo import Memo
from ..calls import Call, Inputs, Site
from ..contents import Contents
from ..fragments import active_settings
from ..sources import connection_like
from . import responses
from .requests import Arrival, Part, personal_trait
from .watching import Watch

MAX_LOOKUPS = 6
MAX_NAME = 200
PART_WEIGHT = 150  # Bytes of memory.

# Nobody waits for a page that was not stored the last time, since each must then make it after all.
_unstored: Memo[bool] = Memo()


class Variant(NamedTuple):
    """The requests that an entry suits."""

    parts: tuple[Part, ...]
    digest: str  # Of their values.
    checks_conditions: bool


class PageCall(Call):
    def __init__(
        self, site: Site, request: HttpRequest, holders: Sequence[object] = (), *, opts_in: bool = True
    ) -> None:
        site = site._replace(name=f"page {request.path[:MAX_NAME]}")
        super().__init__(site, Inputs((), holders=holders, unkeyed=[request]))
        self.request, self.opts_in = request, opts_in
        self.arrival = Arrival(request)
        self.contents = Contents(request)

    def search(self, may_block: bool) -> Entry | None:
        params = base = self._params()
        parts: set[Part] = set()
        for _ in range(MAX_LOOKUPS):
            lookup = self.look_up(params)
            if (entry := lookup.find()) is None and lookup.name not in _unstored:
                entry = lookup.wait(may_block=may_block)
            if entry is None:
                return None
            variant: Variant = entry.sources.page
            if self.arrival.digest(variant.parts) == variant.digest:
                return entry
            lookup.close()
            parts.update(variant.parts)
            ordered = sorted(parts, key=str)
            params = (
                *base,
                ("varies by", tuple(map(str, ordered))),
                ("values", self.arrival.digest(ordered)),
            )
        raise Bypass(Reason.PAGE_RESPONSE, "has too many kinds of variant")

    def connection(self) -> tuple[Watcher, tuple[object, ...]]:
        try:
            self._outside = super().connection()
        except (Bypass, Error):
            raise
        except Exception as error:  # A router or VARY needs a tenant that inner middleware has yet to choose.
            reraise_interrupt(error)
            self._outside = watcher_of(connections[DEFAULT_DB_ALIAS]), ("no tenant",)
            admit(self.runtime, self._outside[0], None)
        return self._outside

    def copy(self, entry: Entry, dependency: Dependency) -> object:
        response = responses.rebuilt(thaw(entry.value))
        has_all = entry.sources.page.checks_conditions
        return responses.answering_conditions(self.request, response, has_all=has_all)

    @contextmanager
    def recorded(self) -> Iterator[None]:
        self.watch = Watch(self.arrival)
        with super().recorded(), self.watch.watching():
            yield

    def keep(self, lookup: Lookup, cost: float) -> None:
        response, watch = self.result, self.watch
        if trait := personal_trait(self.request):
            raise Bypass(Reason.PAGE_REQUEST, trait)
        if why := self.recording.refusal or responses.why_not_stored(response) or watch.refusal:
            raise Bypass(why.reason, why.detail)
        value = responses.kept(response)
        self.check(repr(value[3]).encode() + value[4])
        # Django names Cookie whenever the session is looked at, which says nothing of other cookies.
        named = {Part("headers", name) for name in responses.listed(response, "Vary") if name != "cookie"}
        parts = tuple(sorted(watch.parts | named, key=str))
        variant = Variant(parts, self.arrival.digest(parts), watch.checks_conditions)
        lookup.key_length += PART_WEIGHT * len(parts)
        self._loosen_sources()
        self.put(lookup, value, cost, variant)
        _unstored.pop(lookup.name, None)
        response.headers.setdefault("ETag", value[3][-1][1])
        self.result = responses.answering_conditions(self.request, response, has_all=False)

    def go_past(self, why: Bypass) -> None:
        self.site = self.site._replace(name=self._label(why))
        super().go_past(why)

    def not_stored(self, why: Bypass) -> None:
        if self.lookup is not None and self.namespace.chain.blocking is not None:
            _unstored.keep(self.lookup.name, True, 0)
        self.namespace.counters.not_stored(self._label(why), why)

    def _label(self, why: Bypass) -> str:
        """Visitors choose the paths, so these get only half of the list of what is not cached."""
        name, counted = self.site.name, self.namespace.counters.uncached
        has_place = len(counted) < MAX_DETAILS // 2 or (why.reason.value, why.detail, name) in counted
        return name if has_place else "other pages"

    def _params(self) -> tuple[object, ...]:
        request = self.request
        try:
            url = f"{request.scheme}://{request.get_host()}{request.path}"
        except DisallowedHost:
            raise Bypass(Reason.PAGE_REQUEST, "names a host that is not allowed") from None
        language, zone, *urls = active_settings()
        rest = (request.path_info, *urls, *sorted(self.arrival.attributes))
        query = request.META.get("QUERY_STRING", "")
        return (
            ("method", request.method),
            ("url", url),
            ("query", query),
            ("language", language),
            ("time zone", zone),
            ("request", " ".join(rest)),
        )

    def _loosen_sources(self) -> None:
        """
        Let a hit skip the code that chose the tenant or the database.

        That choice follows from the request and from the state at the start, and both are in the key.
        """
        before = self._outside
        has_changed = self.connection() != before
        self.recording.sources = {
            source._replace(routed_by=None, context=None)
            if has_changed or not self._is_at_hand(source)
            else source
            for source in self.recording.sources
        }

    def _is_at_hand(self, source: Source) -> bool:
        try:
            return connection_like(self.runtime, source) is not None
        except (Bypass, Error):
            raise
        except Exception as error:
            reraise_interrupt(error)
            return False


def count_passed(site: Site, why: Bypass) -> None:
    """Count a request for which no page is looked up."""
    current().namespace(site.namespace).counters.bypass(site.sender, "pages", why)
