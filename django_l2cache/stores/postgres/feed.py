"""
Brings a mirror up to date, through the connection of the reader who needs it.

Whatever that connection can see has then been applied, so an entry whose versions have not risen is as good
as the query. And whatever a later query on it does not see will be applied at a later time of the clock.
"""

import logging
from typing import TYPE_CHECKING, NamedTuple

from django.db.backends.base.base import BaseDatabaseWrapper

from ...core.reasons import Bypass, Reason
from ...utils.clock import monotonic
from ...utils.locks import is_held
from ..base import StoreError
from .changes import SERIALIZABLE, Answer, call, parse
from .log import HOME
from .mirror import Mirror
from .position import Position
from .survey import Survey
from .wire import ask, is_idle, status_of

if TYPE_CHECKING:
    from .store import DatabaseStore

logger = logging.getLogger("django_l2cache")

ATTEMPTS = 5
RETRY_AFTER = 1.0  # Seconds until a database whose log is missing or unreadable is asked again.
# The seals of all tables are checked this often, or less often if there are more than so many.
CHECK_EVERY, CHECKS_A_SECOND = 1.0, 100
NOT_INSTALLED = (Reason.NO_TRIGGERS, "all tables")
ALL = ("",)  # Stands for all tables.


class Checked(NamedTuple):
    """A snapshot that the mirror has reached, and the tables whose seals were whole in it."""

    token: str
    position: Position | None
    tables: set[tuple[str, ...]]


class View(NamedTuple):
    """What a catch-up has shown of one connection."""

    mirror: Mirror
    clock: int | None  # A time at which the mirror held nothing that the connection's snapshot lacks.
    own_slots: frozenset[int] = frozenset()  # What its transaction has written.
    stamp: str = ""


class Feed:
    """Follows the log of one database, as connections with equal settings reach it."""

    def __init__(self, store: "DatabaseStore", database: str) -> None:
        self._store, self.database = store, database
        self.mirror: Mirror | None = None
        self.retry_at = 0.0
        self._home = ""
        self._refusal = NOT_INSTALLED
        self._checked = Checked("", None, set())
        self._check_at = 0.0
        self._sets_level = False  # It takes time, and few databases need it.

    def catch_up(
        self,
        connection: BaseDatabaseWrapper,
        tables: tuple[str, ...],
        *,
        has_snapshot: bool = False,
        has_own_ddl: bool = False,
    ) -> View:
        """Also check that the catalog still says of these tables what the survey found."""
        if status_of(connection.connection) is None:
            raise Bypass(Reason.CONNECTION_STATE, "is closed, busy or in a broken transaction")
        if is_held(self._store.lock):
            raise Bypass(Reason.CONNECTION_STATE, "is used by a signal handler in the middle of another read")
        try:
            return self._catch_up(connection, tables, has_snapshot, has_own_ddl)
        except BaseException:
            if is_held(self._store.lock):  # An interruption has struck just inside the `with`.
                self._store.lock.release()
            raise

    def _catch_up(
        self, connection: BaseDatabaseWrapper, tables: tuple[str, ...], has_snapshot: bool, has_own_ddl: bool
    ) -> View:
        needs_survey = False
        for _ in range(ATTEMPTS):
            home, mirror, checked = self._home or self._find_home(connection), self.mirror, self._checked
            if mirror is not None and not needs_survey:
                survey, tables = mirror.survey, ALL if monotonic() >= self._check_at else tables
                known = checked.token if ALL in checked.tables or tables in checked.tables else ""
            elif has_own_ddl:
                raise Bypass(Reason.CONNECTION_STATE, "may have changed tables in its transaction")
            else:
                survey, tables, known = self._survey(connection, home), ALL, ""
            names, seal = survey.everything if tables is ALL else survey.seal_of(tables)
            server, asked = (mirror.server, mirror.position) if mirror else ("", None)
            answer = self._ask(connection, call(home, known, server, asked, names))
            with self._store.lock:
                if self.mirror is not mirror:  # Another thread has met another server.
                    continue
                if answer is None:
                    assert mirror is not None
                    if tables is ALL:
                        self._check_at = monotonic() + CHECK_EVERY
                    return View(mirror, self._store.clock if mirror.position is checked.position else None)
                is_new_survey, needs_survey = needs_survey or mirror is None, answer.seal != seal
                if (
                    mirror is None
                    or asked is None
                    or _is_of_other_history(answer, server, asked, has_snapshot)
                ):
                    self._checked, self.mirror = Checked("", None, set()), None
                    if is_new_survey and not needs_survey:
                        return self._start(answer, survey)
                    continue
                is_latest = answer.position.covers(mirror.position)
                if answer.rows or answer.position != mirror.position:
                    mirror.apply(answer)
                # The catalog of an old snapshot says nothing of the present.
                if has_snapshot and not is_latest and (needs_survey or is_new_survey):
                    raise Bypass(Reason.SNAPSHOT)
                if needs_survey or (tables is not ALL and answer.may_tell_of_ddl()):
                    self._checked, self._check_at, tables = Checked("", None, set()), 0.0, ALL
                    continue
                if is_new_survey:
                    self._checked = Checked("", None, set())
                    mirror.adopt(survey)
                if survey is mirror.survey and (is_latest or not has_snapshot):
                    self._note_checked(mirror, tables, answer.token if is_latest else None)
                return self._view(mirror, answer, is_latest)
        raise StoreError("The database's tables, or its server, keep changing.")

    def _start(self, answer: Answer, survey: Survey) -> View:
        self.mirror = mirror = Mirror(self._store, self.database, answer, survey)
        self._note_checked(mirror, ALL, answer.token)
        return self._view(mirror, answer, True)

    def _note_checked(self, mirror: Mirror, tables: tuple[str, ...], token: str | None) -> None:
        if token is not None:
            if self._checked.token != token:
                self._checked = Checked(token, mirror.position, set())
            self._checked.tables.add(tables)
        if tables is ALL:
            self._check_at = monotonic() + max(CHECK_EVERY, mirror.survey.size / CHECKS_A_SECOND)

    def _view(self, mirror: Mirror, answer: Answer, is_latest: bool) -> View:
        clock = self._store.clock if is_latest and answer.is_exact else None
        if not answer.written:
            return View(mirror, clock)
        own = frozenset(slot for name in answer.written for slot in mirror.slots_of(name))
        return View(mirror, clock, own, answer.stamp)

    def _find_home(self, connection: BaseDatabaseWrapper) -> str:
        if monotonic() < self.retry_at:
            raise Bypass(*self._refusal)
        if not (home := ask(connection, HOME)):
            self._refusal, self.retry_at = NOT_INSTALLED, monotonic() + RETRY_AFTER
            raise Bypass(*NOT_INSTALLED)
        self._home = home
        return home

    def _survey(self, connection: BaseDatabaseWrapper, home: str) -> Survey:
        try:
            return Survey(connection, self._store.tables, self._store.config.trusted_functions, home)
        except StoreError as error:
            logger.warning("The tables of %r cannot be examined: %s", connection.alias, error)
            self._pause()
            raise

    def _pause(self) -> None:
        self._home, self._refusal = "", (Reason.STORE_UNAVAILABLE, "")
        self.retry_at = monotonic() + RETRY_AFTER

    def _ask(self, connection: BaseDatabaseWrapper, sql: str) -> Answer | None:
        try:
            text = ask(connection, sql, sets_level=self._sets_level)
        except StoreError as error:
            self._home = ""
            self._find_home(connection)
            logger.warning("The log of changes in %r cannot be read: %s", connection.alias, error)
            self._pause()
            raise
        if text == SERIALIZABLE:
            if not is_idle(connection):
                raise Bypass(Reason.ISOLATION, SERIALIZABLE)
            self._sets_level = True
            return self._ask(connection, sql)
        return parse(text) if text else None


def _is_of_other_history(answer: Answer, server: str, asked: Position, has_snapshot: bool) -> bool:
    """Outside a snapshot, a running primary goes back in time only if its whole machine does."""
    return answer.server != server or not (has_snapshot or answer.is_standby or answer.position.covers(asked))
