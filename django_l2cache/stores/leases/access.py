"""Reaches a database's lease table outside any transaction, and gives each statement a deadline."""

import os
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from django.db.backends.base.base import NO_DB_ALIAS, BaseDatabaseWrapper

from ...db.side_connection import SideConnections, fetch_all
from ...db.state import connection_state
from ...utils.interrupts import reraise_interrupt, suppress_faults
from ..file.directory import check_usable, open_shared
from .table import CREATE, NOW, TABLE, LeaseTable

T = TypeVar("T")
Work = Callable[[LeaseTable], T]

# A stamp waits for no standby or disk. The write that relies on it comes later in the log, and does.
# Row security must raise an error, since no rows would mean that there is no rival.
POSTGRESQL_LIMITS = (
    "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = off; "
    "SET LOCAL lock_timeout = 200; SET LOCAL statement_timeout = 1000; SET LOCAL row_security = off; "
)
MARIADB_LIMITS = "SET STATEMENT lock_wait_timeout = 0, max_statement_time = 1 FOR "
MYSQL_LIMITS = " /*+ SET_VAR(lock_wait_timeout = 1) SET_VAR(max_execution_time = 1000) */ "
FIND = {
    "postgresql": f"""SELECT relnamespace::regnamespace::text, '' FROM pg_catalog.pg_class
        WHERE oid = pg_catalog.to_regclass('{TABLE}')""",
    "mysql": """SELECT CONCAT('`', REPLACE(DATABASE(), '`', '``'), '`'), VERSION() LIMIT 1""",
}
# PostgreSQL's codes are strings, and MySQL's are numbers.
MISSING = {"42P01", "3F000", 1046, 1049, 1146}
READ_ONLY = {"25006", 1290, 1792, 1836}
REFUSED = {"42501", 1044, 1142, 1143} | READ_ONLY
TIMED_OUT = {"55P03", "57014", 1205, 1969, 3024}
SHORT_PATIENCE = 0.25


class NoTable(Exception):
    """The table has not been made, so no store can take a lease."""


class Refused(Exception):
    """This process lacks a right to the table, or its server is read-only."""


class ReadOnly(Refused):
    """The server or the session takes no writes at all, which may change at any moment."""


class Access(ABC):
    remedy: str  # For NoTable and Refused.

    @abstractmethod
    def use(self, connection: BaseDatabaseWrapper | None, work: Work[T], *, has_committed: bool = False) -> T:
        """Do work that may be repeated. `connection` is this thread's, if it may be used."""

    def use_for_reader(self, connection: BaseDatabaseWrapper | None, work: Work[T]) -> T:
        """As use(), for work that writes although the caller does not, and so must not wait for a commit."""
        return self.use(connection, work)

    def is_at_hand(self, connection: BaseDatabaseWrapper) -> bool:
        """Tell whether use() needs no second connection."""
        return True

    def can_write(self, connection: BaseDatabaseWrapper) -> bool:
        """Find out without changing or creating anything."""
        connection.ensure_connection()
        with suppress_faults(NoTable, Refused):
            self.use(connection, LeaseTable.rehearse)
            return True
        return False


def access_to(connection: BaseDatabaseWrapper, version_name: str) -> Access | None:
    """Return None for a database that no other process can share, or that is never cached."""
    if connection.vendor not in NOW or connection.alias == NO_DB_ALIAS:
        return None
    if connection.vendor != "sqlite":
        return ServerAccess(connection)
    path = version_name.removeprefix("sqlite:")
    return FileAccess(Path(path)) if os.path.isabs(path) and "mode=memory" not in path else None


class ServerAccess(Access):
    """Uses the caller's connection while no transaction is open on it, and otherwise a side connection."""

    remedy = f"Run manage.py migrate, and grant SELECT, INSERT, UPDATE and DELETE on the table {TABLE}."

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        self._vendor, self._side = connection.vendor, SideConnections(connection)
        self._name: str | None = None  # With its schema, since a session may change the search path.
        self._is_mariadb = False

    def use(self, connection: BaseDatabaseWrapper | None, work: Work[T], *, has_committed: bool = False) -> T:
        if connection is not None and self.is_at_hand(connection, has_committed):
            commits = not connection_state(connection).is_idle()
            try:
                return self._work_on(connection.connection, work, commits=commits)
            except Exception as error:  # The session may have another role, or have lost its server.
                reraise_interrupt(error)
                if isinstance(error, NoTable) or _code_of(error) in TIMED_OUT:
                    raise
        return self._side.call(partial(self._work_on, work=work))

    def use_for_reader(self, connection: BaseDatabaseWrapper | None, work: Work[T]) -> T:
        if self._vendor == "mysql":  # No deadline on the server limits a commit's wait for a replica.
            return self._side.call(partial(self._work_on, work=work), SHORT_PATIENCE)
        return self.use(connection, work)

    def is_at_hand(self, connection: BaseDatabaseWrapper, has_committed: bool = False) -> bool:
        state = connection_state(connection)
        if self._name is None and (state.manager.session.digest or state.has_tenants):
            return False
        if state.is_idle():
            return True
        driver = state.driver
        if driver.raw is None or driver.raw is not connection.connection or connection.allow_thread_sharing:
            return False
        # PostgreSQL's drivers begin a transaction only with its first statement. MySQL's do not tell.
        return state.has_ended() if driver.tells_if_open else has_committed and driver.is_supported

    def _work_on(self, raw: Any, work: Work[T], *, commits: bool = False) -> T:
        run = partial(self._run, raw, commits)
        try:
            if (name := self._name) is None:
                schema, version = next(iter(run(FIND[self._vendor])), (None, ""))
                if schema is None:
                    raise NoTable
                name, self._is_mariadb = f"{schema}.{TABLE}", "mariadb" in version.lower()
            self._name = name
            return work(LeaseTable(self._vendor, name, run))
        except Exception as error:
            if _code_of(error) in MISSING:
                self._name = None
                raise NoTable from None
            if _code_of(error) in REFUSED:
                refusal = ReadOnly if _code_of(error) in READ_ONLY else Refused
                raise refusal(f"{str(error).strip()}. {self.remedy}") from None
            raise

    def _run(self, raw: Any, commits: bool, sql: str) -> list[Any]:
        if self._vendor == "postgresql":
            sql = POSTGRESQL_LIMITS + sql
        else:
            sql = MARIADB_LIMITS + sql if self._is_mariadb else sql.replace(" ", MYSQL_LIMITS, 1)
        try:
            rows = fetch_all(raw, sql)
            if commits:
                raw.commit()
        except BaseException:
            if commits:  # The caller's transaction must not go on from this one, with its settings.
                with suppress_faults(Exception):
                    raw.rollback()
            raise
        return rows


class FileAccess(Access):
    """For SQLite, whose one write lock must stay free: a second, small database beside the project's."""

    def __init__(self, database: Path) -> None:
        self._database = database
        self._path = database.with_name(f"{database.name}-l2cache")
        self.remedy = f"Let every process of the project create and write {self._path}."

    def use(self, connection: BaseDatabaseWrapper | None, work: Work[T], *, has_committed: bool = False) -> T:
        try:
            return self._use(work)
        except sqlite3.DatabaseError as error:
            reraise_interrupt(error)
            if not self.can_write(None):
                raise Refused(f"{error}. {self.remedy}") from None
            # The file is damaged, or a stopped process has its lock. Each store will miss its row.
            with suppress_faults(OSError):
                self._path.unlink()
            return self._use(work)

    def can_write(self, connection: BaseDatabaseWrapper | None) -> bool:
        with suppress_faults(OSError):
            check_usable(self._path, is_default=False)
            return True
        return False

    def _use(self, work: Work[T]) -> T:
        if not self._path.exists() and self._database.exists():
            with suppress_faults(OSError):
                os.close(open_shared(self._path, like=self._database))
        if self._path.is_symlink() or not self._path.is_file():
            raise NoTable
        with closing(sqlite3.connect(self._path, timeout=2, isolation_level=None)) as raw:
            raw.executescript(f"PRAGMA journal_mode=MEMORY; PRAGMA synchronous=OFF; {CREATE}")
            return work(LeaseTable("sqlite", TABLE, partial(fetch_all, raw)))


def _code_of(error: Exception) -> object:
    codes = (getattr(error, name, None) for name in ("errno", "pgcode"))
    number = error.args[0] if error.args and isinstance(error.args[0], int) else None
    return next(filter(None, codes), None) or number or getattr(error, "sqlstate", None)
