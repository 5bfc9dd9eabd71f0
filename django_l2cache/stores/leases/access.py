"""Reaches a database's lease table outside any transaction, and out of sight of Django's query log."""

import os
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from django.db.backends.base.base import NO_DB_ALIAS, BaseDatabaseWrapper

from ...db.state import connection_state
from ...utils.clock import monotonic
from ...utils.interrupts import reraise_interrupt, suppress_faults
from ...utils.threads import start_thread
from ..file.directory import check_usable, open_shared
from .table import CREATE, NOW, TABLE, LeaseTable, Run

T = TypeVar("T")

PATIENCE = 2.0
# It raises no error, which would fill the server's log.
FIND_IN_POSTGRESQL = f"""
    SELECT relnamespace::regnamespace::text FROM pg_catalog.pg_class
    WHERE oid = pg_catalog.to_regclass('{TABLE}') AND current_setting('transaction_read_only') = 'off'
    AND has_table_privilege(oid, 'SELECT') AND has_table_privilege(oid, 'INSERT')
    AND has_table_privilege(oid, 'UPDATE') AND has_table_privilege(oid, 'DELETE')
"""
# No database, no table, no right to it, or a server that is read-only.
REFUSED_BY_MYSQL = {1044, 1046, 1142, 1143, 1146, 1290, 1792, 1836}


class NoTable(Exception):
    """The table is missing, or may not be written."""


class Access(ABC):
    remedy: str  # For NoTable.

    @abstractmethod
    def use(self, connection: BaseDatabaseWrapper | None, work: Callable[[LeaseTable], T]) -> T:
        """Do some work that may be repeated. `connection` is this thread's, if it may be used."""

    @abstractmethod
    def can_write(self, connection: BaseDatabaseWrapper) -> bool:
        """Find out without changing or creating anything."""

    def try_again(self) -> None:  # noqa: B027
        """Forget that an attempt has hung."""


def access_to(connection: BaseDatabaseWrapper, version_name: str) -> Access | None:
    """Return None for a database that no other process can share, or that is never cached."""
    if connection.vendor not in NOW or connection.alias == NO_DB_ALIAS:
        return None
    if connection.vendor != "sqlite":
        return ServerAccess(connection)
    path = version_name.removeprefix("sqlite:")
    return FileAccess(Path(path)) if os.path.isabs(path) and "mode=memory" not in path else None


class ServerAccess(Access):
    """Uses the caller's connection if it is idle, and otherwise one that lasts for this work only."""

    remedy = f"Run manage.py migrate, and grant SELECT, INSERT, UPDATE and DELETE on the table {TABLE}."

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        self._vendor = connection.vendor
        options = {
            name: value for name, value in connection.settings_dict["OPTIONS"].items() if name != "pool"
        }
        settings = {**connection.settings_dict, "OPTIONS": options}
        self._new_wrapper = partial(type(connection), settings, connection.alias)
        self._name: str | None = None  # With its schema, since a session may change the search path.
        self._hangs_until = 0.0

    def use(self, connection: BaseDatabaseWrapper | None, work: Callable[[LeaseTable], T]) -> T:
        if connection is not None and (state := connection_state(connection)).is_idle():
            is_as_opened = not (state.manager.session.digest or state.has_tenants)
            try:
                if self._name is not None:
                    return work(LeaseTable(self._vendor, self._name, partial(_run, connection.connection)))
                if is_as_opened:
                    return self._find_and_use(connection.connection, work)
            except NoTable:
                raise
            except Exception as error:  # The session may have another role, or have lost its server.
                reraise_interrupt(error)
        return self._use_in_thread(work)

    def can_write(self, connection: BaseDatabaseWrapper) -> bool:
        connection.ensure_connection()
        try:
            self.use(connection, LeaseTable.rehearse)
        except NoTable:
            return False
        return True

    def try_again(self) -> None:
        self._hangs_until = 0.0

    def _use_in_thread(self, work: Callable[[LeaseTable], T]) -> T:
        """A pooler may have no server connection left but the one that the caller's transaction holds."""
        if monotonic() < self._hangs_until:
            raise TimeoutError("the database gives no second connection")
        outcomes: SimpleQueue[tuple[T] | Exception] = SimpleQueue()

        def attempt() -> None:
            try:
                outcome: tuple[T] | Exception = (self._connect_and_use(work),)
            except Exception as error:
                outcome = error
            self._hangs_until = 0.0
            outcomes.put(outcome)

        if not start_thread(attempt, "l2cache-lease"):
            attempt()
        try:
            outcome = outcomes.get(timeout=PATIENCE)
        except Empty:
            self._hangs_until = monotonic() + 15 * PATIENCE
            raise TimeoutError("the database gives no second connection") from None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome[0]

    def _connect_and_use(self, work: Callable[[LeaseTable], T]) -> T:
        # Not connect(), whose signal would run the project's code.
        wrapper: Any = self._new_wrapper()
        with closing(wrapper.get_new_connection(wrapper.get_connection_params())) as raw:
            wrapper.connection = raw
            wrapper._set_autocommit(True)
            if role := wrapper.settings_dict["OPTIONS"].get("assume_role"):
                _run(raw, "SELECT set_config('role', %s, false)", [role])
            return self._find_and_use(raw, work)

    def _find_and_use(self, raw: Any, work: Callable[[LeaseTable], T]) -> T:
        run: Run = partial(_run, raw)
        try:
            if self._vendor == "mysql":
                [[database]] = run("SELECT DATABASE() LIMIT 1", [])
                schemas = [] if database is None else [f"`{database.replace('`', '``')}`"]
            else:
                schemas = [schema for [schema] in run(FIND_IN_POSTGRESQL, [])]
            if not schemas:
                raise NoTable
            name = f"{schemas[0].replace('%', '%%')}.{TABLE}"
            result = work(LeaseTable(self._vendor, name, run))
        except Exception as error:
            if isinstance(error, NoTable) or (self._vendor == "mysql" and _code(error) in REFUSED_BY_MYSQL):
                self._name = None
                raise NoTable from None
            raise
        self._name = name
        return result


class FileAccess(Access):
    """For SQLite, whose one write lock must stay free: a second, small database beside the project's."""

    def __init__(self, database: Path) -> None:
        self._database = database
        self._path = database.with_name(f"{database.name}-l2cache")
        self.remedy = f"Let every process of the project create and write {self._path}."

    def use(self, connection: BaseDatabaseWrapper | None, work: Callable[[LeaseTable], T]) -> T:
        try:
            return self._use(work)
        except sqlite3.DatabaseError as error:
            # It is damaged, or a stopped process has its lock. Each store notices that its row has gone.
            reraise_interrupt(error)
            with suppress_faults(OSError):
                self._path.unlink()
            return self._use(work)

    def can_write(self, connection: BaseDatabaseWrapper | None) -> bool:
        with suppress_faults(OSError):
            check_usable(self._path, is_default=False)
            return True
        return False

    def _use(self, work: Callable[[LeaseTable], T]) -> T:
        if not self._path.exists() and self._database.exists():
            with suppress_faults(OSError):
                os.close(open_shared(self._path, like=self._database))
        if not (self._path.exists() and self.can_write(None)):
            raise NoTable
        with closing(sqlite3.connect(self._path, timeout=PATIENCE, isolation_level=None)) as raw:
            raw.executescript(f"PRAGMA journal_mode=MEMORY; PRAGMA synchronous=OFF; {CREATE}")
            return work(
                LeaseTable("sqlite", TABLE, lambda sql, params: _run(raw, sql.replace("%s", "?"), params))
            )


def _run(raw: Any, sql: str, params: Sequence[object]) -> Sequence[Sequence[Any]]:
    with closing(raw.cursor()) as cursor:
        cursor.execute(sql, tuple(params))
        return list(cursor.fetchall()) if cursor.description else []


def _code(error: Exception) -> object:
    return getattr(error, "errno", None) or next(iter(error.args), None)
