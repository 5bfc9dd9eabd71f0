"""Surrounds a statement that is more than a plain read, and each commit and rollback."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from django.db.backends.utils import CursorWrapper

from ..core.dependencies import NEVER_FRESH
from ..core.reasons import Bypass, Reason
from ..core.scopes import end_shared_checks
from ..core.versions import MARKED, NO_INVALIDATION
from ..db import settings
from ..db.manager import Transaction
from ..db.session import Session
from ..db.state import ConnectionState
from ..runtime import current
from ..sql.parsing import Control, ParsedSQL
from ..utils.interrupts import interrupt_behind, suppress_faults
from . import effects
from .catalog import schema_versions
from .proxies import Drained, Unfinished
from .recorder import mark_uncacheable
from .writes import PendingWrite, announce, lease_before_locking

T = TypeVar("T")

MAX_WRITTEN_SLOTS = 1000  # Past so many, a transaction's writes count for tables, not rows.
COMMIT = ParsedSQL("commit", control=Control.COMMIT, may_commit=True)
ROLLBACK = ParsedSQL("rollback", control=Control.ROLLBACK)


class StatementTracker:
    """
    Announces what the statement commits, delays what it does not, and follows what else it does.

    The `with` block follows a success, and an error of the database. Anything else, such as an exception
    that a signal handler raises at any instruction, is left to recover(): see run().
    """

    transaction: Transaction | None = None  # The one in which the statement was sent.
    invalidation = NO_INVALIDATION  # What the statement writes.
    committing = NO_INVALIDATION  # What the statement may commit, with its transaction's earlier writes.
    pending_write: PendingWrite | None = None
    _schema_version = 0  # From before `invalidation` was worked out.
    _is_immediate = False  # Whether others may see the write before any commit that is seen here.
    _has_invalidation = _is_sent = _is_followed = False

    def __init__(
        self,
        state: ConnectionState,
        statement: ParsedSQL,
        sql: str | None = None,
        params: object = None,
        cursor: CursorWrapper | None = None,
    ) -> None:
        self.state, self.statement, self.sql, self.params, self.cursor = state, statement, sql, params, cursor
        self.runtime = current()
        self.is_write = bool(statement.writes or statement.writes_anything)

    def run(self, action: Callable[..., T], *args: object) -> T:
        try:
            with self:
                return action(*args)
        except BaseException as error:
            self.recover(error)
            raise

    def __enter__(self) -> None:
        state, statement = self.state, self.statement
        self.transaction = transaction = state.transaction_for(statement)
        self.was_aborted = transaction is not None and state.driver.is_aborted()
        if transaction is not None and statement.control is None:
            state.note_query(transaction)
        may_commit = self._may_commit()
        if self.is_write:
            mark_uncacheable(Bypass(Reason.BODY_WRITES))
            self.runtime.sampler.write([write.table[-1] for write in statement.writes])
            if transaction is not None and transaction.lease_keeper is None and self._names_cached_table():
                lease_before_locking(self.runtime, state, transaction)
            # Reading SQLite's catalog first takes a snapshot, and the write could then not wait for a lock.
            if may_commit or state.vendor != "sqlite" or not state.driver.is_supported:
                self._find_invalidation()
        if transaction is not None and may_commit:
            self.committing = transaction.flush_on_commit
        elif may_commit or self._is_immediate:
            self.committing = self.invalidation
        if self.committing.slots:  # The new mark also stands in for that of any unfinished statements.
            self.committing = self.committing.joined(state.unfinished_invalidation)
            self.pending_write = PendingWrite(self.runtime, state.connection, self.committing)
            self.pending_write.begin()
        self._is_sent = True

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        driver = self.state.driver
        if self.statement.control not in (Control.SAVEPOINT, Control.RELEASE):
            end_shared_checks()
        if error is None:
            self._follow_cursor()
        elif not isinstance(error, driver.errors) or interrupt_behind(error):
            return
        self._follow_writes(error)
        is_piped = driver.tells_if_open and driver.is_behind()  # Whether it succeeds is not known yet.
        self._follow_transaction(has_failed=error is not None, is_piped=is_piped)
        if error is None or self.statement.is_several:
            self._follow_settings(is_certain=error is None and not is_piped)
        self._is_followed = True

    def _follow_writes(self, error: BaseException | None) -> None:
        if self._has_invalidation and not self.statement.writes_anything:
            self._allow_for_ddl()
        self._finish_write(error)
        if self.is_write and not self._has_invalidation:
            self._find_invalidation()
            if not self.state.driver.is_open():  # A conflict clause has ended the transaction.
                announce(self.runtime, self.state.connection, self.invalidation, may_refuse=False)

    def _follow_transaction(self, *, has_failed: bool, is_piped: bool) -> None:
        """Bring what is known of the transaction up to what the statement has done to it."""
        state, statement, driver = self.state, self.statement, self.state.driver
        if is_piped:
            self._assume_transaction()
        if statement.control is Control.UNCLEAR or (is_piped and statement.control):
            if driver.is_open() or not driver.tells_if_open:
                self._assume_transaction()
            state.manager.forget_savepoints()
            state.resync_transaction()
        elif statement.control is not None and not has_failed:
            self._follow_control(statement.control)
        elif has_failed or statement.may_commit:
            state.resync_transaction()
        if self.transaction is None and state.transaction_for(statement) is not None:
            state.manager.delay(self.invalidation)  # The statement has begun a transaction.
        if (transaction := state.manager.transaction) is not None:
            transaction.was_open = driver.is_open()
            if statement.takes_snapshot:
                transaction.clock = NEVER_FRESH

    def recover(self, error: BaseException) -> None:
        """Assume all that the statement could have done, unless it has been followed to its end."""
        state, manager, statement = self.state, self.state.manager, self.statement
        if self._is_followed:
            return
        if not self._is_sent:
            if self.pending_write is not None:
                self.pending_write.finish()
            return
        if state.vendor == "sqlite" or statement.is_several:
            with suppress_faults(*state.driver.errors):
                self._follow_cursor()
        self._finish_write(error)
        if self.is_write and not self._has_invalidation:
            self.invalidation = effects.of_databases(
                [state.identity(self.runtime.config).version_name], with_schema=True
            )
        if statement.control is not None or (self.transaction is not None and state.driver.tells_if_open):
            transaction = self._assume_transaction()
            transaction.is_savepoint = state.vendor == "sqlite"
            before, now = (self.transaction or transaction).session_before, manager.session
            if statement.control is not None and now is not before and state.vendor == "postgresql":
                manager.session = Session({**before.lasting, **now.lasting}, now.local).unsure()
        manager.delay(self.invalidation)
        if statement.control is not None:
            manager.forget_savepoints()
        self._follow_settings(is_certain=False)
        if state.has_ended():
            state.end_unseen()
        state.resync_transaction()

    def _may_commit(self) -> bool:
        transaction, statement = self.transaction, self.statement
        if transaction is None or statement.may_commit:
            return True
        return statement.control is Control.RELEASE and transaction.is_savepoint

    def _names_cached_table(self) -> bool:
        statement, cached = self.statement, self.runtime.tables.dependants
        return statement.writes_anything or any(write.table[-1] in cached for write in statement.writes)

    def _find_invalidation(self) -> None:
        state, transaction = self.state, self.transaction
        is_unsure = state.driver.is_behind() or not state.driver.is_supported
        is_long = transaction is not None and len(transaction.flush_on_commit.slots) > MAX_WRITTEN_SLOTS
        params = None if is_long or is_unsure else self.params
        versions = schema_versions(self.runtime, state)
        self._schema_version = versions.last_change
        self.invalidation, skips_transaction = effects.of_statement(
            self.runtime, state, self.statement, params, versions
        )
        may_have_ended = transaction is not None and transaction.may_have_ended
        self._is_immediate = is_unsure or skips_transaction or may_have_ended
        state.manager.delay(self.invalidation)
        self._has_invalidation = True

    def _allow_for_ddl(self) -> None:
        """A write that has waited for a migration's lock fires the triggers which that has added."""
        state, version = self.state, schema_versions(self.runtime, self.state).last_change
        if version != self._schema_version or version == MARKED:
            whole = effects.of_databases(
                [state.identity(self.runtime.config).version_name], with_schema=False
            )
            self.invalidation = self.invalidation.joined(whole)
            state.manager.delay(whole)
            if self._may_commit() or self._is_immediate or state.vendor == "mysql":
                announce(self.runtime, state.connection, whole, may_refuse=False)

    def _follow_cursor(self) -> None:
        """Fetch the rest of a statement that outlasts execute(), or keep its mark until that is fetched."""
        state, statement, cursor = self.state, self.statement, self.cursor
        state.driver.running = None
        if cursor is None:
            return
        if state.vendor == "sqlite":
            if self.pending_write and cursor.cursor.description:
                with state.connection.wrap_database_errors:
                    cursor.cursor = Drained(cursor.cursor)
        elif state.vendor == "mysql" and (
            statement.is_several or (statement.writes_anything and cursor.cursor.description)
        ):
            cursor.cursor = Unfinished(cursor.cursor, state)

    def _finish_write(self, error: BaseException | None) -> None:
        """Lift the marks, unless the server is still running the statement."""
        driver = self.state.driver
        if driver.is_behind():
            if self.pending_write is not None:
                self.state.wait_for(self.pending_write, self.committing)
            return
        is_outcome_known = error is None or driver.is_outcome_known(error)
        self.state.finish_statements(is_outcome_known=is_outcome_known)
        if self.pending_write is not None:
            has_committed = error is None and self.statement.control is Control.COMMIT
            self.pending_write.finish(is_outcome_known=is_outcome_known, has_committed=has_committed)

    def _assume_transaction(self) -> Transaction:
        manager = self.state.manager
        transaction = manager.transaction or manager.begin()
        manager.delay(self.invalidation)
        return transaction

    def _follow_control(self, control: Control) -> None:
        state, manager, name = self.state, self.state.manager, self.statement.savepoint
        if control in (Control.COMMIT, Control.ROLLBACK):
            if state.driver.has_ignored_end():
                return
            if control is Control.ROLLBACK or self.was_aborted:
                state.rolled_back()
            else:
                state.committed()
        elif control is Control.BEGIN:
            if self.statement.may_commit and self.transaction is not None:
                manager.end_either_way()
            if manager.transaction is None:
                manager.begin()
        elif control is Control.SAVEPOINT:
            if manager.transaction is None and state.driver.is_open():
                manager.begin().is_savepoint = True
            manager.savepoint(name)
        elif control is Control.ROLLBACK_TO:
            manager.rollback_to(name)
        elif self._may_commit() and not state.driver.is_open():
            state.committed()
        else:
            manager.release(name)

    def _follow_settings(self, *, is_certain: bool) -> None:
        state, manager, statement = self.state, self.state.manager, self.statement
        transaction = manager.transaction
        if statement.isolation is not None:
            if transaction is not None:
                transaction.has_snapshot = None
            told = statement if is_certain else replace(statement, isolation="")
            state.isolation.note(told, in_transaction=transaction is not None)
        if not (statement.assignments or statement.temporary_tables or statement.dropped_tables):
            return
        if any(each.name == "autocommit" for each in statement.assignments):
            state.driver.note_switch()
        is_certain = is_certain and statement.control is None
        before = manager.session
        manager.session = settings.after_statement(
            before,
            state.connection,
            statement,
            self.sql if is_certain else None,
            self.params,
            self.runtime.tables.known,
            in_transaction=transaction is not None,
        )
        if manager.session is not before:
            mark_uncacheable(Bypass(Reason.CONNECTION_STATE, "is set up by the cached code"))
            if transaction is not None and not is_certain:  # A rollback may not undo it.
                transaction.session_before = manager.session.committed()
