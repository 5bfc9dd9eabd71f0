"""
Brings a process's versions up to date, through the connection of the read that needs them.

Whatever that connection can see has then been applied, so an entry whose versions have not risen is as good
as the query. And whatever a later query on it does not see will be applied at a later time of the clock.
"""

import logging
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

from django.db.backends.base.base import BaseDatabaseWrapper

from ...core.reasons import Bypass, Reason
from ...utils.clock import monotonic
from ...utils.locks import is_held
from ..base import StoreError
from .defaults import Defaults, defaults_of
from .local_versions import LocalVersions
from .log import select_home
from .position import Position
from .reading import SERIALIZABLE, Answer, call, parse
from .status import TriggerStatus
from .wire import ask, is_idle, status_of

if TYPE_CHECKING:
    from .store import DatabaseStore

logger = logging.getLogger("django_l2cache")

ATTEMPTS = 5
RETRY_AFTER = 1.0  # Seconds until a database whose log is missing or unreadable is asked again.
# The checksums of all tables are checked this often, or less often if there are more than so many.
CHECK_EVERY, CHECKS_A_SECOND = 1.0, 100
MAX_RANGES = 200  # Each range of running xids costs a standby's catch-up a few microseconds.
NOT_INSTALLED = (Reason.NO_TRIGGERS, "all tables")
ALL = ("",)  # Stands for all tables.


class Checked(NamedTuple):
    """A snapshot that the versions have reached, and the tables whose checksums were as expected in it."""

    token: str
    position: Position | None
    tables: set[tuple[str, ...]]


class Question(NamedTuple):
    """What a catch-up knew when it asked. Other threads may have moved on before the answer comes."""

    versions: LocalVersions | None
    position: Position | None
    checked: Checked
    status: TriggerStatus
    is_new_status: bool
    tables: tuple[str, ...]
    catalog_checksum: int
    defaults: Defaults


class CaughtUp(NamedTuple):
    """What a catch-up has shown of one connection."""

    versions: LocalVersions
    clock: int | None  # A time at which the versions held nothing that the connection's snapshot lacks.
    own_slots: frozenset[int] = frozenset()  # What its transaction has written.
    stamp: str = ""


class Retry(Enum):
    FOR_ALL_TABLES = auto()
    WITH_NEW_STATUS = auto()


class LogReader:
    """Follows the log of one database, as connections with equal settings reach it."""

    def __init__(self, store: "DatabaseStore", database: str) -> None:
        self._store, self.database = store, database
        self.versions: LocalVersions | None = None
        self.retry_at = 0.0
        self._home = ""
        self._refusal = NOT_INSTALLED
        self._checked = Checked("", None, set())
        self._check_at = 0.0
        self._sets_level = False  # That takes time, and few databases need it.
        self._log_checksum: str | None = None  # The last that was seen, even by versions that are gone.

    def catch_up(
        self,
        connection: BaseDatabaseWrapper,
        tables: tuple[str, ...],
        *,
        has_snapshot: bool = False,
        has_own_ddl: bool = False,
    ) -> CaughtUp:
        """Apply what the log has gained, and check that these tables' triggers are still as they were."""
        if status_of(connection.connection) is None:
            raise Bypass(Reason.CONNECTION_STATE, "is closed, busy or in a broken transaction")
        if is_held(self._store.lock):
            raise Bypass(Reason.CONNECTION_STATE, "is used by a signal handler in the middle of another read")
        outcome: CaughtUp | Retry | None = None
        try:
            for _ in range(ATTEMPTS):
                needs_status = outcome is Retry.WITH_NEW_STATUS
                question, sql = self._prepare(connection, tables, needs_status, has_own_ddl)
                answer = self._ask(connection, sql)
                with self._store.lock:
                    outcome = self._accept(question, answer, has_snapshot)
                if isinstance(outcome, CaughtUp):
                    return outcome
                tables = ALL
        except BaseException:
            if is_held(self._store.lock):  # An interruption has struck just inside the `with`.
                self._store.lock.release()
            raise
        raise StoreError("The database's tables, or its server, keep changing.")

    def _prepare(
        self, connection: BaseDatabaseWrapper, tables: tuple[str, ...], needs_status: bool, has_own_ddl: bool
    ) -> tuple[Question, str]:
        home, versions, checked = self._home or self._find_home(connection), self.versions, self._checked
        defaults = defaults_of(connection)
        if versions is not None and versions.defaults.values != defaults.values:
            if defaults.order < versions.defaults.order:
                raise Bypass(Reason.CONNECTION_STATE, "is older than a change of its role's default settings")
            versions = self.versions = None
        if versions is not None and not needs_status:
            status, tables = versions.status, ALL if monotonic() >= self._check_at else tables
            token = checked.token if ALL in checked.tables or tables in checked.tables else ""
        elif has_own_ddl:
            raise Bypass(Reason.CONNECTION_STATE, "may have changed tables in its transaction")
        else:
            status, tables, token, needs_status = self._read_status(connection, home), ALL, "", True
        names, checksum = status.everything if tables is ALL else status.expected_for(tables)
        server, position = (versions.server, versions.position) if versions else ("", None)
        question = Question(versions, position, checked, status, needs_status, tables, checksum, defaults)
        return question, call(home, token, server, position, names)

    def _accept(self, question: Question, answer: Answer | None, has_snapshot: bool) -> CaughtUp | Retry:
        """Call this under the store's lock. No answer means that nothing has been committed."""
        versions = question.versions
        if self.versions is not versions:  # Another thread has met another server.
            return Retry.FOR_ALL_TABLES
        if answer is None:
            assert versions is not None
            if question.tables is ALL:
                self._check_at = monotonic() + CHECK_EVERY
            is_latest = versions.position is question.checked.position
            return CaughtUp(versions, self._store.clock if is_latest else None)
        if versions is None or _is_of_other_history(question, answer, has_snapshot):
            return self._start(question, answer)
        return self._advance(versions, question, answer, has_snapshot)

    def _start(self, question: Question, answer: Answer) -> CaughtUp | Retry:
        self._checked, self.versions = Checked("", None, set()), None
        if not (question.is_new_status and _is_as_expected(question, answer)):
            return Retry.WITH_NEW_STATUS
        versions = LocalVersions(self._store, self.database, answer, question.status, question.defaults)
        self._distrust_writers(versions, question.status)
        self.versions = versions
        self._note_checked(versions, ALL, answer.token)
        return self._describe(versions, answer, is_latest=True)

    def _advance(
        self, versions: LocalVersions, question: Question, answer: Answer, has_snapshot: bool
    ) -> CaughtUp | Retry:
        is_latest, is_as_expected = (
            answer.position.covers(versions.position),
            _is_as_expected(question, answer),
        )
        if answer.rows or answer.position != versions.position:
            versions.apply(answer)
        # The catalog of an old snapshot says nothing of the present.
        is_old_snapshot = has_snapshot and not is_latest
        if is_old_snapshot and (question.is_new_status or not is_as_expected):
            raise Bypass(Reason.SNAPSHOT)
        if not is_as_expected or (question.tables is not ALL and answer.may_tell_of_ddl()):
            self._checked, self._check_at = Checked("", None, set()), 0.0
            return Retry.FOR_ALL_TABLES if is_as_expected else Retry.WITH_NEW_STATUS
        if question.is_new_status:
            self._checked = Checked("", None, set())
            self._distrust_writers(versions, question.status)
            versions.adopt(question.status)
        if question.status is versions.status and not is_old_snapshot:
            self._note_checked(versions, question.tables, answer.token if is_latest else None)
        return self._describe(versions, answer, is_latest=is_latest)

    def _distrust_writers(self, versions: LocalVersions, status: TriggerStatus) -> None:
        """A transaction that was running when the log was repaired may have written without it."""
        if log := status.catalog.log:
            # The catalog tells only when the repair began. Who has seen it happen knows when it had ended.
            has_seen_change = self._log_checksum not in (None, log.checksum)
            doubts_all = has_seen_change or log.has_missed_write
            horizon = log.next_xid if doubts_all else min(log.changed_by, log.next_xid)
            versions.distrust(horizon, log.other_databases_xids)
            self._log_checksum = log.checksum

    def _note_checked(self, versions: LocalVersions, tables: tuple[str, ...], token: str | None) -> None:
        if token is not None:
            if self._checked.token != token:
                self._checked = Checked(token, versions.position, set())
            self._checked.tables.add(tables)
        if tables is ALL:
            seconds = len(versions.status.catalog.relations) / CHECKS_A_SECOND
            self._check_at = monotonic() + max(CHECK_EVERY, seconds)

    def _describe(self, versions: LocalVersions, answer: Answer, *, is_latest: bool) -> CaughtUp:
        clock = self._store.clock if is_latest and answer.is_exact else None
        if not answer.written:
            return CaughtUp(versions, clock)
        own = frozenset(slot for name in answer.written for slot in versions.slots_of(name))
        return CaughtUp(versions, clock, own, answer.stamp)

    def _find_home(self, connection: BaseDatabaseWrapper) -> str:
        if monotonic() < self.retry_at:
            raise Bypass(*self._refusal)
        if not (home := ask(connection, select_home(self._store.config.log_schema))):
            self._pause(NOT_INSTALLED)
            raise Bypass(*NOT_INSTALLED)
        self._home = home
        return home

    def _read_status(self, connection: BaseDatabaseWrapper, home: str) -> TriggerStatus:
        try:
            return TriggerStatus(connection, self._store.config, self._store.tables, home)
        except StoreError as error:
            logger.warning("The tables of %r cannot be examined: %s", connection.alias, error)
            self._pause((Reason.STORE_UNAVAILABLE, ""))
            raise

    def _pause(self, refusal: tuple[Reason, str]) -> None:
        self._home, self._refusal, self.retry_at = "", refusal, monotonic() + RETRY_AFTER

    def _ask(self, connection: BaseDatabaseWrapper, sql: str) -> Answer | None:
        try:
            text = ask(connection, sql, sets_level=self._sets_level)
        except StoreError as error:
            self._home = ""
            self._find_home(connection)
            logger.warning("The log of changes in %r cannot be read: %s", connection.alias, error)
            self._pause((Reason.STORE_UNAVAILABLE, ""))
            raise
        if text == SERIALIZABLE:
            if not is_idle(connection):
                raise Bypass(Reason.ISOLATION, SERIALIZABLE)
            self._sets_level = True
            return self._ask(connection, sql)
        answer = parse(text) if text else None
        if answer and answer.is_standby and len(answer.position.pending) > MAX_RANGES:
            self._pause((Reason.SNAPSHOT, ""))
            raise Bypass(Reason.SNAPSHOT)
        return answer


def _is_as_expected(question: Question, answer: Answer) -> bool:
    expected = (question.catalog_checksum, question.status.log_checksum)
    return (answer.catalog_checksum, answer.log_checksum) == expected


def _is_of_other_history(question: Question, answer: Answer, has_snapshot: bool) -> bool:
    """Outside a snapshot, a running primary goes back in time only if its whole machine does."""
    if question.versions is None or question.position is None or answer.server != question.versions.server:
        return True
    return not (has_snapshot or answer.is_standby or answer.position.covers(question.position))
