"""One read's view of the versions, after catching up with the log on the connection that the read is for."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ...core import slots as slot_of
from ...core.entry import Entry
from ...core.reasons import Bypass, Reason
from ...core.scopes import shared_checks
from ...core.versions import MARKED, Versions
from ...db.state import ConnectionState
from ..base import StoreError, StoreView
from .log_reader import CaughtUp
from .status import Fault
from .wire import array, ask

if TYPE_CHECKING:
    from .store import DatabaseStore


class ConnectionReader:
    """One connection's place in the log."""

    def __init__(self, store: "DatabaseStore", state: ConnectionState) -> None:
        if state.vendor != "postgresql":
            raise Bypass(Reason.UNSUPPORTED_DATABASE, state.vendor)
        identity = state.identity(store.config)
        self.store, self.state, self.raw = store, state, state.connection.connection
        self.log = store.log_reader(identity.entry_name, identity.version_name)
        self.stamp = ""  # The stamp differs after each write of the connection's open transaction.
        self._schema_slot = slot_of.of_schema(identity.version_name)

    def catch_up(self, tables: tuple[str, ...]) -> CaughtUp:
        manager, connection = self.state.manager, self.state.connection
        transaction = manager.transaction
        has_snapshot = transaction is not None and bool(transaction.has_snapshot)
        pending = transaction.flush_on_commit.slots if transaction else ()
        checks = shared_checks() if self.store.config.validate == "request" and not pending else None
        # Under VALIDATE "request", a check serves until this process writes or the snapshot ends.
        check_key = (self, has_snapshot and transaction, self.store.last_write)
        earlier = checks and checks.get(check_key)
        if isinstance(earlier, CaughtUp) and earlier.versions is self.log.versions:
            return earlier
        self.store.recover(connection)
        caught_up = self.log.catch_up(
            connection, tables, has_snapshot=has_snapshot, has_own_ddl=self._schema_slot in pending
        )
        if caught_up.stamp != self.stamp:  # A function or the driver's own connection may have written.
            manager.first_level.clear()
            self.stamp = caught_up.stamp
        if transaction is not None and has_snapshot and transaction.clock and caught_up.clock:
            transaction.clock = caught_up.clock
        if checks is not None and not caught_up.own_slots:
            checks[check_key] = caught_up
        return caught_up


def reader_of(store: "DatabaseStore", state: ConnectionState) -> ConnectionReader:
    connection = state.connection
    if connection.connection is None or state.needs_health_check():
        state.connect()
    reader = state.store_reader
    if (
        not isinstance(reader, ConnectionReader)
        or reader.store is not store
        or reader.raw is not connection.connection
    ):
        reader = state.store_reader = ConnectionReader(store, state)
    return reader


class LogView(StoreView):
    def __init__(self, reader: ConnectionReader, tables: tuple[str, ...]) -> None:
        self._reader, self._tables = reader, tables
        self.forget()

    def versions(self, slots: Sequence[int]) -> Versions:
        local = self._caught_up.versions
        now = self._reader.store.clock  # Versions are raised before the clock moves.
        last_change = local.newest(slots)
        if self._reader.log.versions is not local:
            raise StoreError("Another server has taken over.")
        return Versions(last_change, now)

    def versions_of(self, entry: Entry) -> Versions:
        dependencies, database = entry.dependencies, self._reader.log.database
        versions, status = self.versions(dependencies.slots), self._caught_up.versions.status
        for table in dependencies.tables if status.unlogged or status.unlogged_namesakes else ():
            # Cached code may have read a table of the same name in another database.
            if slot_of.of_table(database, table) in dependencies.table_slots and self._find_fault(table):
                return Versions(MARKED, versions.now)
        return versions

    def versions_before_load(self, slots: Sequence[int], tables: Sequence[str]) -> Versions:
        for table in tables:
            if fault := self._find_fault(table):
                raise Bypass(*fault)
        return self.versions(slots)

    def through(self, other: ConnectionState, tables: tuple[str, ...]) -> "LogView":
        return LogView(reader_of(self._reader.store, other), tables)

    def may_be_newer_than_snapshot(self, entry: Entry) -> bool:
        # A snapshot hides later commits from the catch-up too, and an entry loaded since may hold them.
        transaction = self._reader.state.manager.transaction
        return transaction is not None and entry.finished > transaction.began_at

    def has_seen_write(self) -> bool:
        return self._reader.stamp != self._caught_up.stamp

    def forget(self) -> None:
        self._caught_up = self._reader.catch_up(self._tables)
        self.uncommitted = self._caught_up.own_slots

    def _find_fault(self, table: str) -> Fault | None:
        """Say why the table, as this connection would find it, cannot be cached."""
        status = self._caught_up.versions.status
        if table in status.unlogged or not (namesakes := status.unlogged_namesakes.get(table)):
            return status.unlogged.get(table)
        if table in self._reader.store.tables.named_with_schema:  # The search path has no say then.
            return next(iter(namesakes.values()))
        on_path = f"""(SELECT min(oid)::text FROM unnest({array(map(str, namesakes))}::oid[]) AS oid
            WHERE pg_catalog.pg_table_is_visible(oid))"""
        oid = ask(self._reader.state.connection, on_path)
        return namesakes[int(oid)] if oid else None
