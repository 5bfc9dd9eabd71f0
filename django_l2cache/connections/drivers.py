"""What each database's driver can tell about its connection."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any
from weakref import WeakSet

from django.db import DatabaseError

from ..reasons import Bypass, Reason
from ..sql.scripts import Script


class Driver:
    """Speaks to the driver's own connection, out of sight of Django's query log and wrappers."""

    is_supported = False
    rolls_back_settings = False
    tells_if_open = False

    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self.raw = connection.connection

    def is_open(self) -> bool:
        """Tell whether a transaction has begun. Meaningful only with `tells_if_open`."""
        return False

    def opens_transaction(self, script: Script) -> bool:
        """Tell whether the driver would begin a transaction for this statement."""
        return not self.connection.autocommit

    def is_aborted(self) -> bool:
        return False

    def is_busy(self) -> bool:
        """Tell whether the server is still at work on an earlier statement."""
        return False

    def has_ignored_end(self) -> bool:
        """Tell whether the driver's commit() or rollback() has just left the transaction open."""
        return False

    def has_surely_ended(self) -> bool:
        """Ask the server about a transaction that may have ended, if the driver cannot tell."""
        return False

    def has_old_snapshot(self) -> bool:
        """Tell whether reads outside a transaction may miss recent commits."""
        return False

    def note_read(self, cursor: Any) -> None:
        pass

    def is_outcome_known(self, error: BaseException) -> bool:
        """Tell whether the server is done with the statement that raised this."""
        return isinstance(error, Exception)

    def take_snapshot(self, table: str | None) -> None:
        """Have a transaction's snapshot begin now, as the read that the cache answers would have."""

    def ask(self, sql: str) -> Sequence[Any]:
        with self.connection.wrap_database_errors, closing(self.raw.cursor()) as cursor:
            cursor.execute(sql)
            return list(cursor.fetchall())


class PostgreSQL(Driver):
    is_supported = rolls_back_settings = tells_if_open = True
    ACTIVE, IN_TRANSACTION, IN_ERROR, BROKEN = range(1, 5)  # libpq's states.

    def __init__(self, connection: Any) -> None:
        super().__init__(connection)
        # psycopg 3 makes its `info` anew for each use.
        self._info: Any = self.raw and (getattr(self.raw, "pgconn", None) or self.raw.info)

    def is_open(self) -> bool:
        return self._info.transaction_status in (self.IN_TRANSACTION, self.IN_ERROR)

    def is_busy(self) -> bool:
        return bool(self._info.transaction_status == self.ACTIVE)

    def opens_transaction(self, script: Script) -> bool:
        return not self.raw.autocommit

    def has_ignored_end(self) -> bool:
        return self.raw is not None and self.is_open()  # As psycopg2 does after a BEGIN in SQL.

    def is_aborted(self) -> bool:
        return self._info.transaction_status in (self.IN_ERROR, self.BROKEN)

    def is_outcome_known(self, error: BaseException) -> bool:
        cause = error.__cause__ or error
        has_answered = getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
        return bool(has_answered) or self._info.transaction_status not in (self.ACTIVE, self.BROKEN)

    def take_snapshot(self, table: str | None) -> None:
        self.ask("SELECT 1")


class MySQL(Driver):
    is_supported = True
    LOST_DURING_QUERY = (2013, 2055)

    def opens_transaction(self, script: Script) -> bool:
        try:
            return not self.raw.get_autocommit()
        except self.connection.Database.Error:  # It is closed, which the statement will report.
            return not self.connection.autocommit

    def is_busy(self) -> bool:
        try:
            return bool(self.raw.more_results())
        except (AttributeError, self.connection.Database.Error):
            return False

    def has_surely_ended(self) -> bool:
        is_mariadb = "mariadb" in self.raw.get_server_info().lower()
        return is_mariadb and not self.ask("SELECT @@in_transaction")[0][0]

    def is_outcome_known(self, error: BaseException) -> bool:
        code = error.args[0] if error.args else None
        return isinstance(error, Exception) and code not in self.LOST_DURING_QUERY

    def take_snapshot(self, table: str | None) -> None:
        if table is None:  # MySQL takes one only when a table is read.
            raise Bypass(Reason.SNAPSHOT)
        self.ask(f"SELECT 1 FROM {self.connection.ops.quote_name(table)} LIMIT 1")


class SQLite(Driver):
    is_supported = tells_if_open = True
    OPENING_VERBS = ("insert", "update", "delete", "replace")

    def __init__(self, connection: Any) -> None:
        super().__init__(connection)
        self._cursors: WeakSet[Any] = WeakSet()

    def is_open(self) -> bool:
        try:
            return bool(self.raw.in_transaction)
        except self.connection.Database.Error:
            return False

    def opens_transaction(self, script: Script) -> bool:
        try:
            return script.verb in self.OPENING_VERBS and self.raw.isolation_level is not None
        except self.connection.Database.Error:
            return False

    def is_outcome_known(self, error: BaseException) -> bool:
        return True

    def note_read(self, cursor: Any) -> None:
        self._cursors.add(cursor)

    def has_old_snapshot(self) -> bool:
        """With a write-ahead log, a half-read cursor holds the whole connection at its snapshot."""
        if not self._cursors:
            return False
        try:
            # SQLite refuses to redefine a function exactly while some statement is running.
            self.raw.create_function("l2cache_probe", 0, int)
            self.raw.create_function("l2cache_probe", 0, int)
        except self.connection.Database.Error:
            try:
                return bool(self.ask("PRAGMA journal_mode")[0][0] == "wal")
            except DatabaseError:
                return True
        self._cursors.clear()
        return False

    def take_snapshot(self, table: str | None) -> None:
        self.ask("SELECT 1 FROM sqlite_master LIMIT 1")


DRIVERS: dict[str, type[Driver]] = {"postgresql": PostgreSQL, "mysql": MySQL, "sqlite": SQLite}
