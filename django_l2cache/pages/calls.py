"""
One request for a page.

What a page varies by is known only once it has been made, and may differ between its variants. So each entry
says what was read of its request. The first variant is kept under the URL, without its query. A request that
has other values for those fields looks again, under the URL and its own values; and so on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast
from urllib.parse import urlencode

from django.conf import settings
from django.core.exceptions import DisallowedHost
from django.db import DEFAULT_DB_ALIAS, Error, connections
from django.http import HttpRequest, HttpResponse
from django.http.request import HttpHeaders

from ..core.dependencies import ConnectionKey, Dependencies
from ..core.entry import Entry
from ..core.reasons import Bypass, Reason
from ..db.state import ConnectionState, connection_state
from ..engine.admission import check_cacheable
from ..engine.freshness import connection_like
from ..engine.reads import CachedRead
from ..functions.calls import CachedCall, CacheTarget, Inputs
from ..functions.contents import Contents
from ..functions.request_tracker import TRACKER, RequestTracker
from ..functions.requests import (
    OF_URL,
    QUERY_STRING,
    SESSION,
    RequestSnapshot,
    VaryField,
    digest_of_values,
    parse_query,
    peek_meta,
)
from ..utils.clock import monotonic
from ..utils.interrupts import reraise_interrupt
from . import history, outcomes, rules
from .cookies import check_cookies
from .history import History, Unproven
from .outcomes import HIT, Outcome
from .outer_hooks import ROUTE, Route
from .recorders import PageRecorder
from .responses import StoredResponse, answer_conditions, header_items

MAX_LOOKUPS = 8
FIELD_WEIGHT = 150  # Bytes of memory.


class Variant(NamedTuple):
    """The requests that an entry suits, and what a hit must know of how it was made."""

    fields: tuple[VaryField, ...]
    digest: str  # Of the fields' values.
    query: str  # The parameters that were read, for people to see.
    checks_conditions: bool
    first_age: int  # The seconds that the response had spent in a cache further in.
    has_lifetime: bool  # Whether the response says how long it stays fresh.
    route: Route | None


class PageCall(CachedCall):
    recorder: PageRecorder
    recorder_class = PageRecorder
    opts_in = False
    needs_agreement = True  # Whether two renderings must agree even if they have no CSRF token.
    has_timeout_of_site = True  # Whether its timeout is the one in PAGES.
    is_for_one_user = False
    keyed_attributes = OF_URL
    outcome = Outcome("uri-miss")
    route: Route | None = None  # That of the page that was served.

    def __init__(
        self, target: CacheTarget, request: HttpRequest, compared: Sequence[object] = (), *, is_whole: bool
    ) -> None:
        """`is_whole` says that no outer layer will change the response, so that an ETag can stand for it."""
        target = target._replace(name=outcomes.name_of(request))
        super().__init__(target, Inputs((), compared_by_value=compared, unkeyed=[request]))
        self.request = request
        # In a trial run of the audit, a site must behave as it does without the cache.
        self.is_whole = is_whole and self.runtime.config.audit != 1
        self.contents = Contents(request)

    def search(self, may_block: bool) -> Entry | None:
        self.snapshot = snapshot = RequestSnapshot(self.request, self.keyed_attributes)
        self._check_anonymous(may_load=False)
        params = base = self.key_params()
        fields: set[VaryField] = set()
        for _ in range(MAX_LOOKUPS):
            read = self.new_read(params)
            if not fields:
                self._url = read.key
            if (entry := read.find()) is None:
                self._check_anonymous(may_load=True)
                self.history = History.of(read.key)
                self.history.check_worth_trying()
                unstored = self.history.unstored
                entry = read.wait(may_block=may_block) if self.history.is_worth_waiting_for() else None
                if (
                    entry is None
                    and may_block
                    and read.is_loading_elsewhere
                    and self.history.unstored > unstored
                ):
                    read.close()  # That rendering was not stored. One of those who waited makes the next.
                    continue
            if entry is None:
                return None
            variant = cast(Variant, entry.variant)
            digest = snapshot.digest(variant.fields)
            self._check_anonymous(may_load=snapshot.session.was_loaded)
            if digest == variant.digest:
                return entry
            read.close()
            self.outcome = Outcome("vary-miss")
            fields.update(variant.fields)
            ordered = sorted(fields, key=str)
            params = (*base, ("varies by", tuple(map(str, ordered))), ("values", snapshot.digest(ordered)))
        raise Bypass(Reason.PAGE_RESPONSE, "has too many kinds of variant")

    def key_params(self) -> tuple[object, ...]:
        request, attributes = self.request, self.snapshot.attributes
        try:
            url = f"{request.scheme}://{request.get_host()}{request.path}"
        except DisallowedHost:
            raise Bypass(Reason.PAGE_REQUEST, "names a host that is not allowed") from None
        # An outer layer that has used the query or the session may keep what it found anywhere.
        query = (peek_meta(request, "QUERY_STRING") or "") if "GET" in attributes else ""
        rest = " ".join((request.path_info, *sorted(attributes)))
        if used := self.snapshot.session.used_by_outer_layers():
            rest += f" {self.snapshot.exact(VaryField(SESSION, None), used)}"
        return ("method", request.method), ("url", url), ("query", query), ("request", rest)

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
        variant, now = cast(Variant, entry.variant), monotonic()
        response = StoredResponse.from_entry(entry).to_response(self.request)
        # An outer layer may add a max-age of its own, which it means to count from now.
        if self.is_whole or variant.has_lifetime:
            response.headers["Age"] = variant.first_age + max(int(now - entry.created), 0)
        if variant.checks_conditions and (outer := vars(self.request).get(TRACKER)):
            outer.checks_conditions = True
        answer: object = response
        if self.is_whole or variant.checks_conditions:
            answer = answer_conditions(self.request, response, by_date=variant.checks_conditions)
        self.route = variant.route
        left = dependencies.expires - now
        outcomes.report(self.target, answer, Outcome(HIT, None, False, left, variant.fields, dependencies))
        return answer

    def begin(self) -> None:
        if self.read is not None:
            super().begin()
            self.tracker = RequestTracker(self.snapshot)
            self.tracker.is_of_page = True
            self.undo.append(self.tracker.stop)
            self.tracker.start()

    def store(self) -> None:
        if self.audited is not None:
            fields = cast(Variant, self.audited.variant).fields
            self.outcome = Outcome("bypass", varies_by=fields, dependencies=self.audited.dependencies)
        super().store()
        outcomes.report(self.target, self.result, self.outcome)

    def keep(self, read: CachedRead, cost: float) -> None:
        request, recorder = self.request, self.recorder
        self.outcome = self.outcome._replace(
            varies_by=tuple(sorted(self.tracker.values, key=str)), dependencies=recorder.dependencies()
        )
        response = self.checked_response()
        if (lifetime := rules.lifetime_of(response)) != math.inf:
            recorder.set_lifetime(lifetime)
        stored = StoredResponse.from_response(response, recorder.csrf_tokens)
        self.check(repr(stored.headers).encode() + stored.readable_content() + stored.api_data)
        if self.is_whole:
            stored = self._tag(response, stored)

        values = {field: self.snapshot.value(field) for field in self._named_in_vary(response)}
        values.update(self.tracker.values)
        dependencies = self._loosened(recorder.dependencies())
        if self.needs_agreement or stored.has_token:
            self.history.check_agreement(self._url, values, stored, dependencies)
        fields = tuple(sorted(values, key=str))
        variant = Variant(
            fields=fields,
            digest=digest_of_values(values[field] for field in fields),
            query=_query_read(request, fields),
            checks_conditions=self.tracker.checks_conditions,
            first_age=rules.age_of(response),
            has_lifetime=lifetime != math.inf,
            route=vars(request).get(ROUTE),
        )
        extra_bytes = FIELD_WEIGHT * len(fields) + len(variant.query)
        entry = self.put(read, tuple(stored), dependencies, cost, variant, extra_bytes)
        self.history.note_stored()
        left = entry.dependencies.expires - monotonic()
        self.outcome = Outcome(self.outcome.kind, None, True, left, fields, dependencies)

    def checked_response(self) -> HttpResponse:
        """Return the response that was made, or raise Bypass if a rule of pages forbids storing it."""
        personal = None if self.is_for_one_user else rules.why_not_anonymous(self.request)
        if why := personal or rules.why_messages_forbid(self.request) or self.tracker.refusal:
            raise why.copy()
        if self.recorder.refusal is not None:
            raise self.recorder.refusal.copy()
        response = rules.check_response(self.result, is_for_one_user=self.is_for_one_user)
        check_cookies(self.request, response, self.recorder)
        return response

    def bypass(self, why: Bypass) -> None:
        self.outcome = outcomes.bypass_of(self.request, why.copy())
        if self.read is not None:
            self.read.close()
            self.read = None

    def not_stored(self, why: Bypass) -> None:
        self.history.note_unstored(why)
        self.outcome = self.outcome._replace(why=why.copy())
        if not isinstance(why, Unproven) or why.reason is Reason.PAGE_REQUEST:
            counters = self.namespace.counters
            counters.not_stored(outcomes.label_of(counters, self.target.name, why), why)

    def has_own_lifetime(self) -> bool:
        is_timed = self.audited is not None and cast(Variant, self.audited.variant).has_lifetime
        if self.has_timeout_of_site:  # That says nothing of this page, unless the page has read the clock.
            return is_timed or self.recorder.clock_read is not None
        return is_timed or super().has_own_lifetime()

    def differs_from(self, entry: Entry) -> bool:
        if not isinstance(self.result, HttpResponse):
            return True
        # The view or an outer hook may have answered this visitor alone, or mended a broken cookie.
        mends_cookie = not self.recorder.csrf_tokens and settings.CSRF_COOKIE_NAME in self.result.cookies
        mends_cookie |= settings.SESSION_COOKIE_NAME in self.result.cookies
        if self.result.status_code == 304 or self.tracker.refusal is not None or mends_cookie:
            return False
        made = StoredResponse.from_response(self.result, self.recorder.csrf_tokens)
        return made.parts() != StoredResponse.from_entry(entry).parts()

    def note_mismatch(self) -> None:
        assert self.read is not None
        History.of(self.read.key).mismatches += 1

    def _check_anonymous(self, *, may_load: bool) -> None:
        """A stored page that has not read the session suits everybody, so a hit need not load it."""
        session = self.snapshot.session
        if session.key is None or self.is_for_one_user:
            return
        if history.has_logged_in(session.key) or (may_load and session.is_logged_in()):
            history.note_logged_in(session.key)
            raise Bypass(Reason.PAGE_REQUEST, "is a logged-in user's")

    def _tag(self, response: HttpResponse, stored: StoredResponse) -> StoredResponse:
        """Give the stored page and this visitor's response an ETag, and answer If-None-Match with it."""
        stored = stored.with_etag()
        if (etag := stored.header("etag")) is not None:
            response.headers["ETag"] = etag
            self.result = answer_conditions(self.request, response, by_date=False)
        return stored

    def _named_in_vary(self, response: HttpResponse) -> list[VaryField]:
        names = header_items(response, "Vary")
        if "cookie" in names and not self.recorder.varies_by_all_cookies():
            names = [name for name in names if name != "cookie"]
        return [VaryField("META", HttpHeaders.to_wsgi_name(name)) for name in names]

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


def _query_read(request: HttpRequest, fields: Sequence[VaryField]) -> str:
    if QUERY_STRING in fields:
        return str(peek_meta(request, "QUERY_STRING") or "")
    names = [name for holder, name in fields if holder == "GET"]
    given = parse_query(request).lists() if names else ()
    return urlencode([(name, values) for name, values in given if name in names], doseq=True)
