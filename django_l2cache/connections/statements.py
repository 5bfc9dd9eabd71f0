"""Surrounds a statement that is more than a plain read."""

from typing import Any

from ..reasons import Bypass, Reason
from ..runtime import current
from ..sql.assignments import DATABASE
from ..sql.scripts import Control, Script
from ..transactions.changes import NO_CHANGE, Announcement, announce
from ..transactions.recording import refuse_recording
from . import effects, settings
from .catalog import Catalog, current_catalog
from .identity import databases_of
from .watcher import Watcher

MAX_SLOTS = 1000  # Past these, a transaction's writes count for tables, not rows.
WRITES = Bypass(Reason.BODY_WRITES)


class Watched:
    """Announces what the statement commits, delays what it does not, and follows what else it does."""

    def __init__(self, watcher: Watcher, script: Script, sql: str | None, params: Any = None) -> None:
        self.watcher, self.script, self.sql, self.params = watcher, script, sql, params
        self.runtime = current()
        self.change = NO_CHANGE
        self.announcement: Announcement | None = None
        self._catalog: Catalog | None = None

    def __enter__(self) -> "Watched":
        watcher, script = self.watcher, self.script
        self.transaction = transaction = watcher.transaction_for(script)
        self.was_aborted = transaction is not None and watcher.driver.is_aborted()
        if transaction is not None and script.control is None:
            watcher.note_query(transaction)
        self.writes = bool(script.writes or script.writes_anything)
        # Reading SQLite's catalog first would take a snapshot, and the write could then not wait for a lock.
        self.resolves_later = (
            transaction is not None and watcher.vendor == "sqlite" and not self._may_commit()
        )
        if self.writes:
            refuse_recording(WRITES)
            if not self.resolves_later:
                self._resolve()
        due = self.change if transaction is None or self._is_immediate() else NO_CHANGE
        if transaction is not None and self._may_commit():
            due = transaction.flush_on_commit
        if due.slots:
            self.announcement = Announcement(self.runtime, watcher.connection, due)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        watcher, script = self.watcher, self.script
        if self.announcement is not None:
            if error is None and watcher.driver.is_busy():
                watcher.unfinished.append(self.announcement)
            else:
                self.announcement.finish(
                    is_outcome_known=error is None or watcher.driver.is_outcome_known(error)
                )
        if self.writes and self.resolves_later:
            self._resolve()
            if not watcher.driver.is_open():  # A conflict clause has ended the transaction.
                announce(self.runtime, watcher.connection, self.change, may_refuse=False)
        if error is None and script.control is not None:
            self._follow_control(script.control)
        elif error is not None or script.may_commit:
            self._follow_doubt()
        if self.transaction is None and watcher.driver.is_open():  # The statement has begun one.
            watcher.transaction_for()
            watcher.manager.delay(self.change)
        if (transaction := watcher.manager.transaction) is not None:
            transaction.was_open = watcher.driver.is_open()
            if script.takes_snapshot:
                transaction.clock = 0
            if script.isolation is not None:
                transaction.has_snapshot = None
        if script.isolation is not None:
            watcher.isolation.note(script, in_transaction=transaction is not None)
        if script.assignments or script.temporary_tables:
            self._follow_settings(has_failed=error is not None)

    def _may_commit(self) -> bool:
        transaction, script = self.transaction, self.script
        if transaction is None or script.may_commit:
            return True
        return script.control is Control.RELEASE and transaction.is_savepoint

    def _is_immediate(self) -> bool:
        """Tell whether others may see the write before any commit."""
        if self.transaction is not None and self.transaction.may_have_ended:
            return True
        if self.watcher.vendor != "mysql":
            return False
        return self._catalog is None or not self._catalog.tables_with["no transactions"].isdisjoint(
            write.table[-1] for write in self.script.writes
        )

    def _resolve(self) -> None:
        watcher, runtime, script = self.watcher, self.runtime, self.script
        if runtime.store is not None:
            identity = watcher.identity(runtime)
            if not script.writes_anything and not self.was_aborted:
                self._catalog = current_catalog(runtime, watcher, identity)
            is_long = self.transaction is not None and len(self.transaction.flush_on_commit.slots) > MAX_SLOTS
            params = None if is_long else self.params
            self.change = effects.of_script(runtime, identity, self._catalog, script, params)
            may_switch = script.assignments and any(each.name == DATABASE for each in script.assignments)
            if may_switch or DATABASE in watcher.manager.session.lasting:
                self.change = self.change.joined(effects.of_databases(databases_of(watcher.vendor)))
        watcher.manager.delay(self.change)

    def _follow_control(self, control: Control) -> None:
        watcher, manager, name = self.watcher, self.watcher.manager, self.script.savepoint
        if control is Control.UNCLEAR:
            self._follow_doubt()
        elif control is Control.ROLLBACK or (control is Control.COMMIT and self.was_aborted):
            watcher.rolled_back()
        elif control is Control.COMMIT:
            watcher.committed()
        elif control is Control.BEGIN:
            if self.script.may_commit and self.transaction is not None:
                manager.end_either_way()
            if manager.transaction is None:
                manager.begin()
        elif control is Control.SAVEPOINT:
            if manager.transaction is None and watcher.driver.is_open():
                manager.begin().is_savepoint = True
            manager.savepoint(name)
        elif control is Control.ROLLBACK_TO:
            manager.rollback_to(name)
        elif self._may_commit() and not watcher.driver.is_open():
            watcher.committed()
        else:
            manager.release(name)

    def _follow_doubt(self) -> None:
        watcher, manager = self.watcher, self.watcher.manager
        if self.script.control is not Control.UNCLEAR:
            watcher.doubt()
            return
        if manager.transaction is None and (watcher.driver.is_open() or not watcher.driver.tells_if_open):
            manager.begin()
            manager.delay(self.change)
        manager.blur()
        watcher.doubt()

    def _follow_settings(self, *, has_failed: bool) -> None:
        manager, script = self.watcher.manager, self.script
        if has_failed and ";" not in (self.sql or ";"):
            return
        is_certain = not has_failed and script.control is None
        in_transaction = manager.transaction is not None
        before = manager.session
        session = settings.with_assignments(
            before,
            self.watcher.connection,
            script,
            self.sql if is_certain else None,
            self.params,
            in_transaction=in_transaction,
        )
        manager.session = settings.with_temporary_tables(session, script, self.runtime.tables.known)
        if manager.session is not before:
            refuse_recording(Bypass(Reason.CONNECTION_STATE, "is set up inside the body"))
            if manager.transaction is not None and not is_certain:  # A rollback may not undo it.
                manager.transaction.session_before = manager.session.committed()
