"""
Brings a mirror up to date, through the connection of the reader who needs it.

Whatever that connection can see has then been applied, so an entry whose versions have not risen is as good
as the query. And whatever a later query on it does not see will be applied at a later time of the clock.
"""

import json
from typing import TYPE_CHECKING, NamedTuple

from django.db.backends.base.base import BaseDatabaseWrapper

from ...reasons import Bypass, Reason
from ...utils.clock import monotonic
from ..base import StoreError
from .log import CHANGES, HOME
from .mirror import Mirror, Row
from .position import Position
from .survey import Survey
from .wire import ask, identifier

if TYPE_CHECKING:
    from ...runtime import Runtime
    from .store import DatabaseStore

ATTEMPTS = 4
RETRY_AFTER = 1.0  # Seconds until a database without the log is asked again.
# The seals of all tables are checked this often, or less often if there are more than so many.
CHECK_EVERY, CHECKS_A_SECOND = 1.0, 100
MAX_PENDING = 20_000
ALL = ("",)  # Stands for all tables.


class Answer(NamedTuple):
    token: str | None  # While the server gives the same, nothing has been committed.
    server: str
    is_standby: bool
    is_exact: bool  # Whether `xmax` and `running` are the connection's very snapshot.
    xmax: int
    running: list[int]
    rows: list[Row] | None
    seal: int
    written: list[str] | None  # By the connection's own open transaction.
    stamp: str | None  # Differs after each of its writes.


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

    def __init__(self, store: "DatabaseStore", runtime: "Runtime", database: str) -> None:
        self._store, self._runtime, self.database = store, runtime, database
        self.mirror: Mirror | None = None
        self.retry_at = 0.0
        self._home = ""
        self._checked = Checked("", None, set())
        self._check_at = 0.0

    def catch_up(
        self,
        connection: BaseDatabaseWrapper,
        tables: tuple[str, ...],
        *,
        has_snapshot: bool = False,
        has_own_ddl: bool = False,
    ) -> View:
        """Also check that the catalog still says of these tables what the survey found."""
        store, needs_survey = self._store, False
        for _ in range(ATTEMPTS):
            home, mirror, checked = self._home or self._find_home(connection), self.mirror, self._checked
            if needs_survey or mirror is None:
                if has_own_ddl:
                    raise Bypass(Reason.CONNECTION_STATE, "may have changed tables in its transaction")
                runtime, tables = self._runtime, ALL
                survey = Survey(connection, runtime.tables, runtime.functions, home)
            else:
                survey = mirror.survey
            began = monotonic()
            tables = ALL if began >= self._check_at else tables
            names, seal = survey.everything if tables is ALL else survey.seal_of(tables)
            is_usual = mirror is not None and survey is mirror.survey
            known = checked.token if is_usual and (ALL in checked.tables or tables in checked.tables) else ""
            asked = mirror.position if mirror else None
            answer = self._ask(connection, home, known, mirror, asked, names)
            with store.lock:
                if self.mirror is not mirror:  # Another thread has met another server.
                    continue
                if answer is None:
                    assert mirror is not None
                    if tables is ALL:
                        self._check_at = began + CHECK_EVERY
                    return View(mirror, store.clock if mirror.position is checked.position else None)
                reached = _position_in(answer)
                needs_survey = answer.seal != seal
                # Outside a snapshot, a primary goes back in time only if its whole machine does.
                if not (mirror and asked and answer.server == mirror.server) or not (
                    has_snapshot or answer.is_standby or reached.covers(asked)
                ):
                    self.mirror = None
                    if is_usual or needs_survey:
                        continue
                    mirror = Mirror(
                        self._runtime, self.database, answer.server, reached, survey, store.tick()
                    )
                    self._checked, self.mirror = Checked("", None, set()), mirror
                is_latest = answer.is_exact and reached.covers(mirror.position)
                if reached != mirror.position or answer.rows:
                    mirror.apply(answer.rows or (), reached, store.tick() if answer.rows else store.clock)
                # The catalog of an old snapshot says nothing of the present.
                is_present = is_latest or not has_snapshot
                if not is_present and (needs_survey or survey is not mirror.survey):
                    raise Bypass(Reason.SNAPSHOT)
                may_be_ddl = tables is not ALL and any(not row[0] for row in answer.rows or ())
                if needs_survey or may_be_ddl:
                    self._checked, self._check_at, tables = Checked("", None, set()), 0.0, ALL
                    continue
                if not is_usual and survey is not mirror.survey:
                    self._checked = Checked("", None, set())
                    mirror.adopt(survey, store.tick())
                if is_latest and answer.token and survey is mirror.survey:
                    if self._checked.token != answer.token:
                        self._checked = Checked(answer.token, mirror.position, set())
                    self._checked.tables.add(tables)
                if tables is ALL and is_present:
                    self._check_at = began + max(CHECK_EVERY, survey.size / CHECKS_A_SECOND)
                own = frozenset(slot for name in answer.written or () for slot in mirror.slots_of(name))
                return View(mirror, store.clock if is_latest else None, own, answer.stamp or "")
        raise StoreError("The database's tables, or its server, keep changing.")

    def _find_home(self, connection: BaseDatabaseWrapper) -> str:
        if monotonic() >= self.retry_at:
            self._home = ask(connection, HOME)
            self.retry_at = 0.0 if self._home else monotonic() + RETRY_AFTER
        if not (home := self._home):
            raise Bypass(Reason.NO_TRIGGERS, "all tables")
        return home

    def _ask(
        self,
        connection: BaseDatabaseWrapper,
        home: str,
        known: str,
        mirror: Mirror | None,
        asked: Position | None,
        names: str,
    ) -> Answer | None:
        start = "'',NULL,NULL"
        if mirror is not None and asked is not None:
            start = f"'{mirror.server}',{asked.xmax},'{{{','.join(map(str, asked.pending))}}}'"
        try:
            text = ask(connection, f"{identifier(home, CHANGES)}('{known}',{start},{names})")
        except StoreError:
            self._home = ""
            self._find_home(connection)
            raise
        return Answer(*json.loads(text)) if text else None


def _position_in(answer: Answer) -> Position:
    # A standby may list a transaction that has ended. Its rows show that it has.
    pending = frozenset(answer.running).difference(row[1] for row in answer.rows or ())
    if len(pending) > MAX_PENDING:
        raise Bypass(Reason.SNAPSHOT)
    return Position(answer.xmax, pending)
