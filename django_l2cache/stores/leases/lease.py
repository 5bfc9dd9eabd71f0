"""
One process's part in the protocol by which stores find each other.

1. A store that is in use keeps its row live. It stamps the row first, and looks at the others afterwards.
2. A process serves hits only for TRUST seconds after a look that found no rival live. A rival is another
   store that caches one of the same tables.
3. A process that has just made its row live, and finds a rival live, waits a little longer than TRUST before
   it writes. By then each of the rival's processes has looked again, or has stopped serving.
4. Once a rival's row has lapsed, the store drops its entries before it serves again.
"""

import logging
import socket
from collections.abc import Iterable
from time import sleep
from typing import NamedTuple

from django.db.backends.base.base import BaseDatabaseWrapper

from ...core import slots
from ...core.keys import digest_of
from ...core.reasons import Bypass, Reason, gettext_noop
from ...utils.clock import monotonic
from ...utils.interrupts import reraise_interrupt
from ..base import StoreError, VersionStore
from .access import Access, NoTable
from .table import KEPT_FOR, LIFE, LeaseTable, Row

logger = logging.getLogger("django_l2cache")

LOOK_EVERY = 1.0
TRUST = 1.2  # Longer, so that other threads go on while one looks.
WAIT = 1.3
STAYS_LIVE = 7.0  # After a look, with a margin for the commit that relies on it.
# In milliseconds, as the table's times are.
STAMP_EVERY = 5_000
KNOWN_AFTER = 5_000  # A row that has been live for so long has been seen by every rival.
GRACE = 4_000  # Time enough for a process that still uses a store's former name to stamp its row again.

REMEDY = gettext_noop(
    "Give all processes one store: set VERSION_STORE to 'database' on PostgreSQL, or one REDIS_URL and "
    "KEY_PREFIX, or on one host one VERSIONS_DIR."
)

UNSURE = (Reason.STORE_UNAVAILABLE, "")

# By database, the store and the name under which this process last registered, whatever its settings were.
_registered: dict[str, tuple[VersionStore, str]] = {}


class View(NamedTuple):
    """What a look has found."""

    trusted_until: float = 0.0
    has_table: bool = True
    refusal: tuple[Reason, str] | None = None  # Why nothing may be served.
    since: int | None = None  # Of the store's own row.
    writes_from: float = 0.0


class Lease:
    def __init__(self, store: VersionStore, database: str, tables: set[str], access: Access) -> None:
        self.access = access
        self.serves_until = 0.0  # Until then, a hit need not call admit().
        self._view = View()
        self._look_at = 0.0
        self._store, self._database = store, database
        self._cached = {str(slots.of_table("", table)) for table in tables}
        self._settled: int | None = None  # As the last look found it.
        self._looked_at = 0  # On the database's clock.
        self._live_until = 0.0
        self._has_failed = False  # Whether the row may have lapsed, since looks have failed.

    @property
    def is_in_use(self) -> bool:
        return self._view.trusted_until > 0

    def check_cacheable(self, connection: BaseDatabaseWrapper) -> None:
        """Raise Bypass unless no other store's write can have been committed without this one knowing."""
        view = self._current(connection)
        if view.refusal is not None:
            raise Bypass(*view.refusal)

    def await_turn(self, connection: BaseDatabaseWrapper | None) -> bool:
        """Return when no rival is serving hits, or False if this store could not register."""
        view = self._current(connection)
        if view.writes_from and (remaining := view.writes_from - monotonic()) > 0:
            sleep(remaining)
        return not self._has_failed

    def make_up_for_failure(self) -> None:
        """Register after a commit, which may have freed the connection that was not to be had before it."""
        if self._has_failed:
            self.access.try_again()
            self.expire()
            if not self.await_turn(None):
                self.expire()

    def renew_if_due(self, connection: BaseDatabaseWrapper | None, *, lead: float = 0.0) -> None:
        self._current(connection, lead)

    def expire(self) -> None:
        self.serves_until = self._look_at = 0.0

    def rivals(self, connection: BaseDatabaseWrapper) -> list[str]:
        """List the other stores that are live, without registering this one."""
        own = self._own_row()
        rows, now = self.access.use(connection, lambda table: table.read(own.store))
        return _labels(row for row in self._rivals_of(own, rows) if row.expires > now)

    def _current(self, connection: BaseDatabaseWrapper | None, lead: float = 0.0) -> View:
        """A look made during the caller's call holds for that call, however long it took."""
        view, began = self._view, monotonic()
        if began + lead < self._look_at and began < view.trusted_until:
            return view
        self._look_at = began + LOOK_EVERY
        try:
            own = self._own_row()
            found = self.access.use(connection, lambda table: self._look(table, own))
            self._has_failed, self._live_until = False, began + STAYS_LIVE
        except NoTable:
            found, self._settled, self._has_failed = View(has_table=False), 0, False
        except Exception as error:
            reraise_interrupt(error)
            if view.has_table and view.refusal != UNSURE:
                logger.warning(
                    "Nothing is cached until the lease in %s can be renewed: %s", self._database, error
                )
            self._has_failed = view.has_table and monotonic() > self._live_until
            found = view._replace(refusal=UNSURE if view.has_table else None)
            began = monotonic()
            self._look_at = began + LOOK_EVERY
        self._view = found = found._replace(trusted_until=began + TRUST)
        self.serves_until = 0.0 if found.refusal else began + LOOK_EVERY
        self._log(view, found)
        return found

    def _look(self, table: LeaseTable, own: Row) -> View:
        self._retire_former_name(table, own)
        rows, now = table.read(own.store)
        found = next((row for row in rows if row.id == own.id), None)
        if self._settled is not None and (found is None or now - self._looked_at > KEPT_FOR - LIFE):
            self._settled = -1  # Rivals' rows may have been lost or pruned unseen.
        if found is None or not LIFE - STAMP_EVERY < found.expires - now <= LIFE:
            table.stamp(own)
            if any(row.expires < now - KEPT_FOR for row in rows):
                table.prune()
            rows, now = table.read(own.store)
            [found] = [row for row in rows if row.id == own.id]
        self._looked_at = now
        rivals, view = self._rivals_of(own, rows), self._view
        if live := _labels(row for row in rivals if row.expires > now):
            writes_from = view.writes_from
            if found.since != view.since and now - found.since < KNOWN_AFTER:
                writes_from = monotonic() + WAIT
            refusal = None if self._store.sees_writes else (Reason.OTHER_STORE, "; ".join(live))
            return View(0, True, refusal, found.since, writes_from)
        try:
            if not self._store.sees_writes:
                self._settle(table, own, rows, now)
        except StoreError:
            return View(0, True, UNSURE, found.since)
        return View(0, True, None, found.since)

    def _settle(self, table: LeaseTable, own: Row, rows: list[Row], now: int) -> None:
        """Drop the store's entries, unless that has been done since the last rival's row lapsed."""
        whole = (slots.of_database(self._database),)
        settled = max(row.settled if row.settled <= now else 0 for row in rows if row.store == own.store)
        if self._settled == -1 or any(row.expires > settled for row in self._rivals_of(own, rows)):
            self._store.change(whole)
            table.settle(own, settled := now)
        elif self._settled not in (None, settled):  # By another process: renew any copy of the version.
            self._store.read(whole)
        self._settled = settled

    def _retire_former_name(self, table: LeaseTable, own: Row) -> None:
        """Do not wait long for a store that was this one: before Redis restarted, or a test's settings."""
        store, name = _registered.get(self._database, (self._store, own.store))
        if name != own.store:
            table.shorten(name, GRACE if store is self._store else 0)
        _registered[self._database] = (self._store, own.store)

    def _own_row(self) -> Row:
        # Versions go by the database's name, so processes that call it otherwise do not share them.
        store = digest_of(f"{self._store.identity()} {self._database}").hex()
        cached = " ".join(sorted(self._cached))
        label = f"{self._store.kind} {self._store.location[-200:]} on {socket.gethostname()[:64]}"
        label = label.encode("ascii", "backslashreplace").decode()[:300]  # Whatever the database's encoding.
        return Row(digest_of(f"{store} {cached}").hex(), store, label, cached, 0, 0, 0)

    def _rivals_of(self, own: Row, rows: list[Row]) -> list[Row]:
        return [
            row for row in rows if row.store != own.store and not self._cached.isdisjoint(row.cached.split())
        ]

    def _log(self, before: View, after: View) -> None:
        was, now = (view.refusal and view.refusal[0] is Reason.OTHER_STORE for view in (before, after))
        if now and not was and after.refusal:
            logger.warning("Nothing is cached, because %s. %s", Bypass(*after.refusal), REMEDY)
        elif was and after.refusal is None:
            logger.warning("No other version store uses the database any more, so caching resumes.")


def _labels(rows: Iterable[Row]) -> list[str]:
    return sorted({row.label for row in rows})[:3]
