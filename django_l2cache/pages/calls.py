"""
One request for a page.

What a page varies by is known only once it has been made, and may differ between its variants. So each entry
says what was read of its request. The first variant is kept under the URL. A request that differs from it in
those parts looks again, under the URL and its own values for them; and so on.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

from django.core.exceptions import DisallowedHost
from django.db import DEFAULT_DB_ALIAS, Error, connections
from django.http import HttpRequest

from ..core.dependencies import ConnectionKey, Dependencies
from ..core.entry import Entry
from ..core.frozen import thaw
from ..core.reasons import Bypass, Reason
from ..db.state import ConnectionState, connection_state
from ..engine.admission import check_cacheable
from ..engine.freshness import connection_like
from ..engine.reads import CachedRead
from ..functions.arguments import active_settings
from ..functions.calls import CachedCall, CacheTarget, Inputs
from ..functions.contents import Contents
from ..functions.messages import PageRecorder
from ..runtime import current
from ..runtime.counters import MAX_DETAILS, Counters
from ..utils.interrupts import reraise_interrupt
from . import refusals, responses
from .requests import RequestSnapshot, VaryField, personal_trait, request_attributes, why_not_shared
from .watching import WATCH, RequestTracker

MAX_LOOKUPS = 6
MAX_NAME = 200
PART_WEIGHT = 150  # Bytes of memory.
NEW_CSRF_SECRET = "CSRF_COOKIE_NEEDS_UPDATE"


class Variant(NamedTuple):
    """The requests that an entry suits."""

    parts: tuple[VaryField, ...]
    digest: str  # Of their values.
    checks_conditions: bool


class PageCall(CachedCall):
    recorder_class = PageRecorder

    def __init__(
        self,
        target: CacheTarget,
        request: HttpRequest,
        compared_by_value: Sequence[object] = (),
        *,
        opts_in: bool = True,
    ) -> None:
        self.url = refusals.url_of(target, request)
        target = target._replace(name=_name_of(request))
        super().__init__(target, Inputs((), compared_by_value=compared_by_value, unkeyed=[request]))
        self.request, self.opts_in = request, opts_in
        self.arrival = RequestSnapshot(request)
        self.contents = Contents(request)

    def search(self, may_block: bool) -> Entry | None:
        params = base = self._params()
        parts: set[VaryField] = set()
        for _ in range(MAX_LOOKUPS):
            read = self.new_read(params)
            if (entry := read.find()) is None and not refusals.is_recent(self.url):
                entry = read.wait(may_block=may_block)
            if entry is None:
                return None
            variant = cast(Variant, entry.variant)
            if self.arrival.digest(variant.parts) == variant.digest:
                refusals.forget(self.url)
                return entry
            read.close()
            parts.update(variant.parts)
            ordered = sorted(parts, key=str)
            params = (
                *base,
                ("varies by", tuple(map(str, ordered))),
                ("values", self.arrival.digest(ordered)),
            )
        raise Bypass(Reason.PAGE_RESPONSE, "has too many kinds of variant")

    def connection(self) -> tuple[ConnectionState, tuple[object, ...]]:
        try:
            self._outside = super().connection()
        except Bypass:
            raise
        except Error as error:
            reraise_interrupt(error)
            if any(each.in_atomic_block for each in connections.all(initialized_only=True)):
                raise
            # The view may need no database, or have a page of its own for one that is down.
            raise Bypass(Reason.CONNECTION_STATE, "has raised an error") from None
        except Exception as error:  # A router or VARY needs a tenant that inner middleware has yet to choose.
            reraise_interrupt(error)
            self._outside = connection_state(connections[DEFAULT_DB_ALIAS]), ("no tenant",)
            check_cacheable(self.runtime, self._outside[0], None)
        return self._outside

    def copy(self, entry: Entry, dependencies: Dependencies) -> object:
        response = responses.rebuilt(thaw(entry.value))
        has_all = cast(Variant, entry.variant).checks_conditions
        if has_all and (outer := vars(self.request).get(WATCH)):
            outer.checks_conditions = True
        return responses.answering_conditions(self.request, response, has_all=has_all)

    def begin(self) -> None:
        super().begin()
        self._had_new_secret = NEW_CSRF_SECRET in dict.keys(self.request.META)
        self.watch = RequestTracker(self.arrival)
        self.undo.append(self.watch.stop)
        self.watch.start()

    def keep(self, read: CachedRead, cost: float) -> None:
        response, watch = self.result, self.watch
        if trait := personal_trait(self.request):
            raise Bypass(Reason.PAGE_REQUEST, trait)
        if why := self.recorder.refusal or responses.why_not_stored(response) or watch.refusal:
            raise Bypass(why.reason, why.detail)
        if not self._had_new_secret and NEW_CSRF_SECRET in dict.keys(self.request.META):
            raise Bypass(Reason.PAGE_RESPONSE, "sets a cookie")  # Outer middleware will.
        value = responses.kept(response)
        self.check(repr(value[3]).encode() + value[4])
        # Django names Cookie whenever the session is looked at, which says nothing of other cookies.
        named = {
            VaryField("headers", name) for name in responses.listed(response, "Vary") if name != "cookie"
        }
        parts = tuple(sorted(watch.parts | named, key=str))
        variant = Variant(parts, self.arrival.digest(parts), watch.checks_conditions)
        self.put(
            read, value, self._loosened(self.recorder.dependencies()), cost, variant, PART_WEIGHT * len(parts)
        )
        refusals.forget(self.url)
        response.headers.setdefault("ETag", value[3][-1][1])
        self.result = responses.answering_conditions(self.request, response, has_all=False)

    def bypass(self, why: Bypass) -> None:
        self.target = self.target._replace(name=_label(self.namespace.counters, self.target.name, why))
        super().bypass(why)

    def not_stored(self, why: Bypass) -> None:
        refusals.note(self.url, why)
        counters = self.namespace.counters
        counters.not_stored(_label(counters, self.target.name, why), why)

    def _params(self) -> tuple[object, ...]:
        request = self.request
        try:
            url = f"{request.scheme}://{request.get_host()}{request.path}"
        except DisallowedHost:
            raise Bypass(Reason.PAGE_REQUEST, "names a host that is not allowed") from None
        query = request.META.get("QUERY_STRING", "")
        rest = " ".join((request.path_info, *sorted(self.arrival.attributes)))
        return ("method", request.method), ("url", url), ("query", query), ("request", rest)

    def _loosened(self, dependencies: Dependencies) -> Dependencies:
        """
        Let a hit skip the code that chose the tenant or the database.

        That choice follows from the request and from the state at the start, and both are in the key.
        """
        before = self._outside
        has_changed = self.connection() != before
        keys = [
            key._replace(routed_by=None, context=None) if has_changed or not self._is_at_hand(key) else key
            for key in dependencies.connections
        ]
        return dependencies._replace(connections=tuple(dict.fromkeys(keys)))

    def _is_at_hand(self, key: ConnectionKey) -> bool:
        try:
            return connection_like(self.runtime, key) is not None
        except (Bypass, Error):
            raise
        except Exception as error:
            reraise_interrupt(error)
            return False


class ViewCall(PageCall):
    """All middleware runs around a hit of one view, and would miss what that view had left for it."""

    def begin(self) -> None:
        self._marks, self._active = request_attributes(self.request), active_settings()
        super().begin()

    def check(self, frozen: object) -> None:
        super().check(frozen)
        before, after = self._marks, request_attributes(self.request)
        for name in sorted(before.keys() | after.keys()):
            old, new = before.get(name), after.get(name)
            if not (old and new and old[0] is new[0] and old[1] == new[1]):
                raise Bypass(Reason.PAGE_REQUEST, f"has its attribute {name} changed by the view")
        if active_settings() != self._active:
            raise Bypass(Reason.PAGE_REQUEST, "has its language, time zone or URLs changed by the view")


def should_bypass(target: CacheTarget, request: HttpRequest, why: Bypass | None = None) -> bool:
    """Tell whether the request goes straight to its view, and count it if so."""
    counters = current().namespace(target.namespace).counters
    if why := why or why_not_shared(request):
        counters.bypass(target.sender, "pages", why)
    elif why := refusals.why_not_tried(refusals.url_of(target, request)):
        counters.bypass(target.sender, _label(counters, _name_of(request), why), why)
    return why is not None


def _name_of(request: HttpRequest) -> str:
    return f"page {request.path[:MAX_NAME]}"


def _label(counters: Counters, name: str, why: Bypass) -> str:
    """Visitors choose the paths, so these get only half of the list of what is not cached."""
    counted = counters.uncached
    has_place = len(counted) < MAX_DETAILS // 2 or (why.reason.value, why.detail, name) in counted
    return name if has_place else "other pages"
