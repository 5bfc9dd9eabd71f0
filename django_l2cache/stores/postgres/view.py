"""One read's view of the log. It first catches up with the log, on the connection that the read is for."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ...core import slots as slot_of
from ...core.entry import Entry
from ...core.reasons import Bypass, Reason
from ...core.scopes import shared_checks
from ...core.versions import MARKED, Versions
from ...db.state import ConnectionState
from ..base import StoreError, StoreView
from .feed import View

if TYPE_CHECKING:
    from .store import DatabaseStore


class Reader:
    """One connection's place in the log."""

    def __init__(self, store: "DatabaseStore", state: ConnectionState) -> None:
        if state.vendor != "postgresql":
            raise Bypass(Reason.UNSUPPORTED_DATABASE, state.vendor)
        identity = state.identity(store.config)
        self.store, self.state, self.raw = store, state, state.connection.connection
        self.feed = store.feed(identity.entries, identity.versions)
        self.stamp = ""  # It differs after each write of the connection's open transaction.
        self._schema_slot = slot_of.of_schema(identity.versions)

    def catch_up(self, tables: tuple[str, ...]) -> View:
        manager, connection = self.state.manager, self.state.connection
        transaction = manager.transaction
        has_snapshot = transaction is not None and bool(transaction.has_snapshot)
        pending = transaction.flush_on_commit.slots if transaction else ()
        checks = shared_checks() if self.store.config.validate == "request" and not pending else None
        # Under VALIDATE "request", a check serves until this process writes or the snapshot ends.
        check_key = (self, has_snapshot and transaction, self.store.last_write)
        earlier = checks and checks.get(check_key)
        if isinstance(earlier, View) and earlier.mirror is self.feed.mirror:
            return earlier
        self.store.recover(connection)
        view = self.feed.catch_up(
            connection, tables, has_snapshot=has_snapshot, has_own_ddl=self._schema_slot in pending
        )
        if view.stamp != self.stamp:  # A function or the driver's own connection may have written.
            manager.first_level.clear()
            self.stamp = view.stamp
        if transaction is not None and has_snapshot and transaction.clock and view.clock:
            transaction.clock = view.clock
        if checks is not None and not view.own_slots:
            checks[check_key] = view
        return view


def reader_of(store: "DatabaseStore", state: ConnectionState) -> Reader:
    connection = state.connection
    if connection.connection is None or state.needs_health_check():
        state.connect()
    reader = state.store_reader
    if not isinstance(reader, Reader) or reader.store is not store or reader.raw is not connection.connection:
        reader = state.store_reader = Reader(store, state)
    return reader


class LogView(StoreView):
    def __init__(self, reader: Reader, tables: tuple[str, ...]) -> None:
        self._reader, self._tables = reader, tables
        self.forget()

    def versions(self, slots: Sequence[int]) -> Versions:
        mirror = self._caught_up.mirror
        now = self._reader.store.clock  # The mirror raises versions before it moves the clock.
        last_change = mirror.newest(slots)
        if self._reader.feed.mirror is not mirror:
            raise StoreError("Another server has taken over.")
        return Versions(last_change, now)

    def versions_of(self, entry: Entry) -> Versions:
        dependencies, database = entry.dependencies, self._reader.feed.database
        versions = self.versions(dependencies.slots)
        if unlogged := self._caught_up.mirror.survey.unlogged:
            # Cached code may have read a table of the same name in another database.
            for table in unlogged.keys() & dependencies.tables:
                if slot_of.of_table(database, table) in dependencies.table_slots:
                    return Versions(MARKED, versions.now)
        return versions

    def versions_before_load(self, slots: Sequence[int], tables: Sequence[str]) -> Versions:
        unlogged = self._caught_up.mirror.survey.unlogged
        for table in tables:
            if table in unlogged:
                raise Bypass(*unlogged[table])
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
