"""What each database's driver can tell about its connection."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any
from weakref import WeakSet

from django.db import Error
from django.db.backends.base.base import BaseDatabaseWrapper

from ..core.reasons import Bypass, Reason
from ..sql.parsing import ParsedSQL
from ..utils.interrupts import interrupt_behind, reraise_interrupt


class Driver:
    """
    Speaks to the driver's own connection, out of sight of Django's query log and wrappers.

    As it stands it is the driver that is not understood: nothing is cached, and each write is announced both
    at once and at the commit.
    """

    is_supported = False
    tells_if_open = False
    needs: tuple[str, ...] = ()  # The attributes by which a class knows a connection.

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        self.connection = connection
        self.raw = connection.connection
        self.errors: tuple[type[Exception], ...] = (Error, getattr(module_of(connection), "Error", Error))
        self.running: object = None  # Stands for a call of which the server may still be running the rest.

    def is_open(self) -> bool:
        """Tell whether a transaction has begun. Meaningful only with `tells_if_open`."""
        return False

    def opens_transaction(self, parsed: ParsedSQL) -> bool:
        """Tell whether the driver would begin a transaction for this statement."""
        return not self.connection.autocommit

    def is_aborted(self) -> bool:
        return False

    def is_behind(self) -> bool:
        """Tell whether a call has returned although the server may not have run all of it."""
        return self.running is not None

    def is_busy(self) -> bool:
        """Tell whether the server is still at work on an earlier statement."""
        return self.running is not None

    def has_ignored_end(self) -> bool:
        """Tell whether the driver's commit() or rollback() has just left the transaction open."""
        return False

    def has_surely_ended(self) -> bool:
        """Ask the server about a transaction that may have ended, if the driver cannot tell."""
        return False

    def has_old_snapshot(self) -> bool:
        """Tell whether reads outside a transaction may miss recent commits."""
        return False

    def note_read(self, cursor: object) -> None:
        self.running = None

    def note_switch(self) -> None:
        """Follow a statement that sets autocommit."""

    def is_outcome_known(self, error: BaseException) -> bool:
        """Tell whether the server is done with the statement that raised this."""
        return False

    def take_snapshot(self, table: str | None) -> None:
        """Have a transaction's snapshot begin now, as the read that the cache answers would have."""

    def ask(self, sql: str) -> Sequence[Sequence[Any]]:
        with self.connection.wrap_database_errors, closing(self.raw.cursor()) as cursor:
            cursor.execute(sql)
            return list(cursor.fetchall()) if cursor.description else []

    def ask_apart(self, sql: str) -> Sequence[Sequence[Any]]:
        """Ask in such a way that a refusal leaves the caller's transaction usable."""
        return self.ask(sql)


class PostgreSQL(Driver):
    is_supported = tells_if_open = True
    needs = ("info", "isolation_level", "autocommit")
    ACTIVE, IN_TRANSACTION, IN_ERROR, BROKEN = range(1, 5)  # libpq's states.

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        super().__init__(connection)
        # psycopg 3 makes its `info` anew for each use.
        self._pgconn = getattr(self.raw, "pgconn", None)
        self._info = self.raw and (self._pgconn or self.raw.info)

    def is_open(self) -> bool:
        return self._info.transaction_status in (self.IN_TRANSACTION, self.IN_ERROR)

    def is_behind(self) -> bool:
        return self._pgconn is not None and self._pgconn.pipeline_status != 0

    def is_busy(self) -> bool:
        return self._info is not None and (self._info.transaction_status == self.ACTIVE or self.is_behind())

    def opens_transaction(self, parsed: ParsedSQL) -> bool:
        return not self.raw.autocommit

    def has_ignored_end(self) -> bool:
        return self.raw is not None and self.is_open()  # As psycopg2 does after a BEGIN in SQL.

    def is_aborted(self) -> bool:
        return self._info is not None and self._info.transaction_status in (self.IN_ERROR, self.BROKEN)

    def is_outcome_known(self, error: BaseException) -> bool:
        cause = error.__cause__ or error
        has_answered = getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
        return bool(has_answered) or self._info.transaction_status not in (self.ACTIVE, self.BROKEN)

    def take_snapshot(self, table: str | None) -> None:
        self.ask("SELECT 1")

    def ask_apart(self, sql: str) -> Sequence[Sequence[Any]]:
        if self.raw.autocommit and not self.is_open():
            return self.ask(sql)
        self.ask("SAVEPOINT l2cache")
        try:
            return self.ask(sql)
        finally:
            if self.is_open():
                self.ask("ROLLBACK TO l2cache")
                self.ask("RELEASE l2cache")


class MySQL(Driver):
    """mysqlclient and PyMySQL."""

    is_supported = True
    needs: tuple[str, ...] = ("get_autocommit",)
    LOST = (2006, 2013, 2055)

    def opens_transaction(self, parsed: ParsedSQL) -> bool:
        try:
            return not self.raw.get_autocommit()
        except self.errors as error:  # It is closed, which the statement will report.
            reraise_interrupt(error)
            return not self.connection.autocommit

    def has_surely_ended(self) -> bool:
        return not self.ask("SELECT 1 /*M! AND @@in_transaction */ LIMIT 1")[0][0]  # Only MariaDB tells.

    def is_outcome_known(self, error: BaseException) -> bool:
        if interrupt_behind(error) is not None:  # Only a driver in C waits for the answer all the same.
            return type(self.raw).__module__.startswith("MySQLdb")
        return not any(code in self.LOST for code in error.args[:1])

    def take_snapshot(self, table: str | None) -> None:
        if table is None:  # MySQL takes one only when a table is read.
            raise Bypass(Reason.SNAPSHOT)
        self.ask(f"SELECT 1 FROM {self.connection.ops.quote_name(table)} LIMIT 1")


class MySQLConnector(MySQL):
    """MySQL Connector/Python. Reading its `autocommit` costs a query, so Django's word is taken."""

    needs = ("can_consume_results", "cmd_query")

    def opens_transaction(self, parsed: ParsedSQL) -> bool:
        return not (self.connection.autocommit and self.is_supported)

    def note_switch(self) -> None:
        self.is_supported = False


class SQLite(Driver):
    is_supported = tells_if_open = True
    needs = ("create_function", "executescript")
    OPENING_VERBS = ("insert", "update", "delete", "replace")

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        super().__init__(connection)
        self._cursors: WeakSet[object] = WeakSet()

    def is_open(self) -> bool:
        try:
            return bool(self.raw.in_transaction)
        except self.errors as error:
            reraise_interrupt(error)
            return False

    def opens_transaction(self, parsed: ParsedSQL) -> bool:
        try:
            return parsed.verb in self.OPENING_VERBS and self.raw.isolation_level is not None
        except self.errors as error:
            reraise_interrupt(error)
            return False

    def is_outcome_known(self, error: BaseException) -> bool:
        return True

    def note_read(self, cursor: object) -> None:
        self._cursors.add(cursor)

    def has_old_snapshot(self) -> bool:
        """With a write-ahead log, a half-read cursor holds the whole connection at its snapshot."""
        if not self._cursors:
            return False
        try:
            # SQLite refuses to redefine a function exactly while some statement is running.
            self.raw.create_function("l2cache_probe", 0, int)
            self.raw.create_function("l2cache_probe", 0, int)
        except self.errors as error:
            reraise_interrupt(error)
            return self._may_have_log()
        self._cursors.clear()
        return False

    def _may_have_log(self) -> bool:
        try:
            return bool(self.ask("PRAGMA journal_mode")[0][0] == "wal")
        except Error as error:
            reraise_interrupt(error)
            return True

    def take_snapshot(self, table: str | None) -> None:
        self.ask("SELECT 1 FROM sqlite_master LIMIT 1")


DRIVERS: dict[str, list[type[Driver]]] = {
    "postgresql": [PostgreSQL],
    "mysql": [MySQL, MySQLConnector],
    "sqlite": [SQLite],
}


def driver_for(connection: BaseDatabaseWrapper) -> Driver:
    """Go by what the connection can do: monitoring tools and pools put proxies in its place."""
    raw = connection.connection
    for kind in DRIVERS.get(connection.vendor, ()):
        if raw is None or all(hasattr(type(raw), name) or hasattr(raw, name) for name in kind.needs):
            return kind(connection)
    return Driver(connection)


def module_of(connection: BaseDatabaseWrapper) -> object:
    return getattr(connection, "Database", None)
