"""Surrounds a statement that is more than a plain read, and each commit and rollback."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from django.db.backends.utils import CursorWrapper

from ..reasons import Bypass, Reason
from ..runtime import current
from ..sql.scripts import Control, Script
from ..transactions.changes import NO_CHANGE, Announcement, announce
from ..transactions.manager import Transaction
from ..transactions.recording import refuse_recording
from ..transactions.session import Session
from ..utils.interrupts import interrupt_behind, suppress_faults
from ..versions.base import MARKED
from . import effects, settings
from .catalog import schema_version
from .proxies import Drained, Unfinished
from .watcher import Watcher

T = TypeVar("T")

MAX_SLOTS = 1000  # Past these, a transaction's writes count for tables, not rows.
WRITES = Bypass(Reason.BODY_WRITES)
COMMIT = Script("commit", control=Control.COMMIT, may_commit=True)
ROLLBACK = Script("rollback", control=Control.ROLLBACK)


class Watched:
    """
    Announces what the statement commits, delays what it does not, and follows what else it does.

    The `with` block follows a success, and an error of the database. Anything else, such as an exception
    that a signal handler raises at any instruction, is left to recover(): see run().
    """

    transaction: Transaction | None = None  # The one in which it was sent.
    change = due = NO_CHANGE  # What it writes, and what it may commit.
    announcement: Announcement | None = None
    _schema_version = 0  # From before its change was worked out.
    _is_resolved = _is_immediate = _is_sent = _is_followed = False

    def __init__(
        self,
        watcher: Watcher,
        script: Script,
        sql: str | None = None,
        params: object = None,
        cursor: CursorWrapper | None = None,
    ) -> None:
        self.watcher, self.script, self.sql, self.params, self.cursor = watcher, script, sql, params, cursor
        self.runtime = current()
        self.writes = bool(script.writes or script.writes_anything)

    def run(self, action: Callable[..., T], *args: object) -> T:
        try:
            with self:
                return action(*args)
        except BaseException as error:
            self.recover(error)
            raise

    def __enter__(self) -> None:
        watcher, script = self.watcher, self.script
        self.transaction = transaction = watcher.transaction_for(script)
        self.was_aborted = transaction is not None and watcher.driver.is_aborted()
        if transaction is not None and script.control is None:
            watcher.note_query(transaction)
        may_commit = self._may_commit()
        if self.writes:
            refuse_recording(WRITES)
            self.runtime.sampler.write(write.table[-1] for write in script.writes)
            # Reading SQLite's catalog first takes a snapshot, and the write could then not wait for a lock.
            if may_commit or watcher.vendor != "sqlite" or not watcher.driver.is_supported:
                self._resolve()
        if transaction is not None and may_commit:
            self.due = transaction.flush_on_commit
        elif may_commit or self._is_immediate:
            self.due = self.change
        if self.due.slots:
            self.due = self.due.joined(watcher.unfinished_change)  # One announcement waits for them all.
            self.announcement = Announcement(self.runtime, watcher.connection, self.due)
            self.announcement.begin()
        self._is_sent = True

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        watcher, script, driver = self.watcher, self.script, self.watcher.driver
        if error is None:
            self._follow_cursor()
        elif not isinstance(error, driver.errors) or interrupt_behind(error):
            return
        if self._is_resolved and not script.writes_anything:
            self._allow_for_ddl()
        self._finish(error)
        if self.writes and not self._is_resolved:
            self._resolve()
            if not driver.is_open():  # A conflict clause has ended the transaction.
                announce(self.runtime, watcher.connection, self.change, may_refuse=False)
        is_piped = driver.tells_if_open and driver.is_behind()  # Whether it succeeds is not known yet.
        if is_piped:
            self._assume_transaction()
        if script.control is Control.UNCLEAR or (is_piped and script.control):
            if driver.is_open() or not driver.tells_if_open:
                self._assume_transaction()
            watcher.manager.blur()
            watcher.doubt()
        elif error is None and script.control is not None:
            self._follow_control(script.control)
        elif error is not None or script.may_commit:
            watcher.doubt()
        if self.transaction is None and watcher.transaction_for(script) is not None:  # It has begun one.
            watcher.manager.delay(self.change)
        if (transaction := watcher.manager.transaction) is not None:
            transaction.was_open = driver.is_open()
            if script.takes_snapshot:
                transaction.clock = 0
        if error is None or script.is_several:
            self._follow_settings(is_certain=error is None and not is_piped)
        self._is_followed = True

    def recover(self, error: BaseException) -> None:
        """Assume all that the statement could have done, unless it has been followed to its end."""
        watcher, manager, script = self.watcher, self.watcher.manager, self.script
        if self._is_followed:
            return
        if not self._is_sent:
            if self.announcement is not None:
                self.announcement.finish()
            return
        if watcher.vendor == "sqlite" or script.is_several:
            with suppress_faults(*watcher.driver.errors):
                self._follow_cursor()
        self._finish(error)
        if self.writes and not self._is_resolved:
            self.change = effects.of_databases([watcher.identity(self.runtime).versions], with_schema=True)
        if script.control is not None or (self.transaction is not None and watcher.driver.tells_if_open):
            transaction = self._assume_transaction()
            transaction.is_savepoint = watcher.vendor == "sqlite"
            before, now = (self.transaction or transaction).session_before, manager.session
            if script.control is not None and now is not before and watcher.vendor == "postgresql":
                manager.session = Session({**before.lasting, **now.lasting}, now.local).doubted()
        manager.delay(self.change)
        if script.control is not None:
            manager.blur()
        self._follow_settings(is_certain=False)
        if watcher.has_ended():
            watcher.end_unseen()
        watcher.doubt()

    def _may_commit(self) -> bool:
        transaction, script = self.transaction, self.script
        if transaction is None or script.may_commit:
            return True
        return script.control is Control.RELEASE and transaction.is_savepoint

    def _resolve(self) -> None:
        watcher, transaction = self.watcher, self.transaction
        is_unsure = watcher.driver.is_behind() or not watcher.driver.is_supported
        is_long = transaction is not None and len(transaction.flush_on_commit.slots) > MAX_SLOTS
        params = None if is_long or is_unsure else self.params
        self._schema_version = schema_version(self.runtime, watcher)
        self.change, skips_transaction = effects.of_script(self.runtime, watcher, self.script, params)
        # Whether others may see the write before any commit that is seen here.
        self._is_immediate = (
            is_unsure or skips_transaction or bool(transaction and transaction.may_have_ended)
        )
        watcher.manager.delay(self.change)
        self._is_resolved = True

    def _allow_for_ddl(self) -> None:
        """A write that has waited for a migration's lock fires the triggers which that has added."""
        watcher, version = self.watcher, schema_version(self.runtime, self.watcher)
        if version != self._schema_version or version == MARKED:
            whole = effects.of_databases([watcher.identity(self.runtime).versions], with_schema=False)
            self.change = self.change.joined(whole)
            watcher.manager.delay(whole)
            if self._may_commit() or self._is_immediate or watcher.vendor == "mysql":
                announce(self.runtime, watcher.connection, whole, may_refuse=False)

    def _follow_cursor(self) -> None:
        """Deal with a statement that has not ended when execute() returns."""
        watcher, script, cursor = self.watcher, self.script, self.cursor
        watcher.driver.running = None
        if cursor is None:
            return
        if watcher.vendor == "sqlite":
            if self.announcement and cursor.cursor.description:
                with watcher.connection.wrap_database_errors:
                    cursor.cursor = Drained(cursor.cursor)
        elif watcher.vendor == "mysql" and (
            script.is_several or (script.writes_anything and cursor.cursor.description)
        ):
            cursor.cursor = Unfinished(cursor.cursor, watcher)

    def _finish(self, error: BaseException | None) -> None:
        driver = self.watcher.driver
        if driver.is_behind():
            if self.announcement is not None:
                self.watcher.wait_for(self.announcement, self.due)
            return
        is_outcome_known = error is None or driver.is_outcome_known(error)
        self.watcher.finish_statements(is_outcome_known=is_outcome_known)
        if self.announcement is not None:
            self.announcement.finish(is_outcome_known=is_outcome_known)

    def _assume_transaction(self) -> Transaction:
        manager = self.watcher.manager
        transaction = manager.transaction or manager.begin()
        manager.delay(self.change)
        return transaction

    def _follow_control(self, control: Control) -> None:
        watcher, manager, name = self.watcher, self.watcher.manager, self.script.savepoint
        if control in (Control.COMMIT, Control.ROLLBACK):
            if watcher.driver.has_ignored_end():
                return
            if control is Control.ROLLBACK or self.was_aborted:
                watcher.rolled_back()
            else:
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

    def _follow_settings(self, *, is_certain: bool) -> None:
        watcher, manager, script = self.watcher, self.watcher.manager, self.script
        transaction = manager.transaction
        if script.isolation is not None:
            if transaction is not None:
                transaction.has_snapshot = None
            told = script if is_certain else replace(script, isolation="")
            watcher.isolation.note(told, in_transaction=transaction is not None)
        if not (script.assignments or script.temporary_tables or script.dropped_tables):
            return
        if any(each.name == "autocommit" for each in script.assignments):
            watcher.driver.note_switch()
        is_certain = is_certain and script.control is None
        before = manager.session
        manager.session = settings.after_script(
            before,
            watcher.connection,
            script,
            self.sql if is_certain else None,
            self.params,
            self.runtime.tables.known,
            in_transaction=transaction is not None,
        )
        if manager.session is not before:
            refuse_recording(Bypass(Reason.CONNECTION_STATE, "is set up inside the body"))
            if transaction is not None and not is_certain:  # A rollback may not undo it.
                transaction.session_before = manager.session.committed()
