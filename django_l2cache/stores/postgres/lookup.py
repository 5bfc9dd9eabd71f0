"""A lookup that first catches up with the log, on each connection that its result comes from."""

from typing import TYPE_CHECKING, Any, cast

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper

from ...core import slots as slot_of
from ...core.entry import Entry
from ...core.reasons import Bypass, Reason
from ...core.scopes import current_request
from ...db.state import connection_state
from ...engine.admission import check_cacheable
from ...engine.reads import Lookup
from ...runtime import Runtime
from ..base import StoreError
from .feed import Feed, View

if TYPE_CHECKING:
    from .store import DatabaseStore


class Reader:
    """One connection's place in the log."""

    def __init__(self, runtime: Runtime, connection: BaseDatabaseWrapper) -> None:
        if connection.vendor != "postgresql":
            raise Bypass(Reason.UNSUPPORTED_DATABASE, connection.vendor)
        state = connection_state(connection)
        identity = state.identity(runtime)
        self.runtime, self.connection, self.raw = runtime, connection, connection.connection
        self.store = cast("DatabaseStore", runtime.store)
        self.manager = state.manager
        self.feed: Feed = self.store.feed(runtime, identity.entries, identity.versions)
        self.stamp = ""
        self._schema = slot_of.of_schema(identity.versions)
        self._kept: tuple[object, View] | None = None  # For VALIDATE "request".

    def catch_up(self, tables: tuple[str, ...]) -> View:
        transaction, request = self.manager.transaction, current_request.get()
        has_snapshot = transaction is not None and bool(transaction.has_snapshot)
        pending = transaction.flush_on_commit.slots if transaction else ()
        scope = None
        if self.runtime.config.validate == "request" and request and request.is_open and not pending:
            scope = (request, has_snapshot and transaction, self.store.last_write)
            if (kept := self._kept) and kept[0] == scope and kept[1].mirror is self.feed.mirror:
                return kept[1]
        self.store.recover(self.connection)
        view = self.feed.catch_up(
            self.connection, tables, has_snapshot=has_snapshot, has_own_ddl=self._schema in pending
        )
        if view.stamp != self.stamp:  # A function or the driver's own connection may have written.
            self.manager.first_level.clear()
            self.stamp = view.stamp
        if transaction is not None and has_snapshot and transaction.clock and view.clock:
            transaction.clock = view.clock
        self._kept = (scope, view) if scope and not view.own_slots else None
        return view

    def predates_snapshot(self, entry: Entry) -> bool:
        """A snapshot hides later commits from the catch-up too, and an entry loaded since may hold them."""
        transaction = self.manager.transaction
        if transaction is None or not transaction.has_snapshot:
            return True
        return bool(transaction.clock) and entry.created + entry.cost <= transaction.began_at


def reader_of(runtime: Runtime, connection: Any) -> Reader:
    if connection.connection is None or (
        connection.health_check_enabled and not connection.health_check_done
    ):
        connection.close_if_health_check_failed()
        connection.ensure_connection()
    reader: Reader | None = connection.__dict__.get("_l2cache_reader")
    if reader is None or reader.runtime is not runtime or reader.raw is not connection.connection:
        reader = connection._l2cache_reader = Reader(runtime, connection)
    return reader


class DatabaseLookup(Lookup):
    reader: Reader
    view: View
    _is_behind = False  # Whether it has waited since it caught up.
    _suits = False  # Whether this caller may have the entry that was looked at last.

    def find(self) -> Entry | None:
        self.reader = reader_of(self.runtime, self.manager.connection)
        self._catch_up()
        return super().find()

    def store(self, value: Any, slots: tuple[int, ...], *args: Any, **kwargs: Any) -> Entry:
        if self.reader.stamp != self.view.stamp:
            raise Bypass(Reason.BODY_WRITES)
        self.is_shared &= self.view.own_slots.isdisjoint(slots)
        return super().store(value, slots, *args, **kwargs)

    def slots_for(self, *, found_rows: bool) -> tuple[int, ...]:
        return super().slots_for(found_rows=True)  # The log has the keys of new rows too.

    def is_fresh(self, entry: Entry) -> bool:
        return super().is_fresh(entry) and self._suits

    def _catch_up(self) -> None:
        footprint = self.footprint
        # Only its entry tells what a function reads.
        tables = footprint.tables or getattr(self.cache.peek(self.key), "tables", ())
        self.view = view = self.reader.catch_up(tables)
        self._is_behind = False
        if unlogged := view.mirror.survey.unlogged:
            for table in footprint.tables:
                if table in unlogged:
                    raise Bypass(*unlogged[table])
        if view.own_slots and not view.own_slots.isdisjoint(footprint.slots):
            self.is_own, self.is_shared = True, False
        if (transaction := self.manager.transaction) is not None and transaction.has_snapshot:
            self.snapshot = transaction.clock or 0

    def _read_versions_of(self, entry: Entry) -> None:
        if self._is_behind:
            self._catch_up()
        views = [(self.reader, self.view)]
        if entry.sources is not None:
            views += self._views_of_others(entry)
        self._read(entry.slots, views)
        self._suits = True
        if self.manager.transaction is not None or entry.sources is not None:
            # The first level holds nothing from before this connection's last write.
            is_private = self.first_level is not None and self.first_level.entries.get(self.key) is entry
            for reader, view in views[is_private:]:
                self._suits &= view.own_slots.isdisjoint(entry.slots) and reader.predates_snapshot(entry)
        if entry.sources is not None:
            self._suits &= not any(_rests_on_unlogged(entry, reader, view) for reader, view in views)

    def _views_of_others(self, entry: Entry) -> list[tuple[Reader, View]]:
        found = []
        for alias in {source.alias for source in entry.sources.sources} - {self.manager.connection.alias}:
            check_cacheable(self.runtime, connection_state(connections[alias]), None)
            reader = reader_of(self.runtime, connections[alias])
            found.append((reader, reader.catch_up(entry.tables)))
        return found

    def _read_versions_for_load(self, slots: tuple[int, ...]) -> None:
        self._read(slots, [(self.reader, self.view)])

    def _read(self, slots: tuple[int, ...], views: list[tuple[Reader, View]]) -> None:
        self.newest, self.clock = 0, self.reader.store.clock
        for reader, view in views:
            self.newest = max(self.newest, view.mirror.newest(slots))
            if reader.feed.mirror is not view.mirror:
                raise StoreError("Another server has taken over.")

    def _newest_of_tables(self) -> int:
        return 0

    def _forget_versions(self) -> None:
        self._is_behind = True


def _rests_on_unlogged(entry: Entry, reader: Reader, view: View) -> bool:
    """A function may name a table as a dependency without reading it."""
    unlogged = view.mirror.survey.unlogged
    return any(
        table in unlogged and slot_of.of_table(reader.feed.database, table) in entry.sources.table_slots
        for table in entry.tables
    )
