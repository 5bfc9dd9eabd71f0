"""Sees the ends of transactions that Django asks of the driver without a statement."""

import sys
from functools import partial

from django.db.backends.base.base import BaseDatabaseWrapper

from .. import runtime
from ..db.state import ConnectionState, connection_state
from ..sql.parsing import ParsedSQL
from ..utils import patches
from ..utils.interrupts import call_with
from ..utils.patches import Feature, Method, patch
from . import psycopg_blocks
from .recorder import current_recorder
from .statements import COMMIT, ROLLBACK, StatementTracker
from .writes import StoreListener

ConnectionState.listener = StoreListener()


@patch(BaseDatabaseWrapper, "connect", feature=Feature.ALWAYS)
def follow_connect(connect: Method) -> Method:
    """Starts anew with each connection. The signal connection_created comes after its first statements."""

    def following(connection: BaseDatabaseWrapper) -> None:
        if backend := sys.modules.get("django.db.backends.postgresql.base"):
            patches.install(Feature.POSTGRESQL)
            if backend.is_psycopg3:
                patches.install(Feature.PSYCOPG)
        state = connection_state(connection)
        state.follow_new_connection()  # A pool may hand out the very connection that was last seen.
        # The statements that set up a connection are no part of any cached code's work.
        call_with(current_recorder, None, partial(connect, connection))
        psycopg_blocks.follow(state)

    return following


@patch(BaseDatabaseWrapper, "_commit", feature=Feature.ALWAYS)
def track_commit(commit: Method) -> Method:
    """Marks a transaction's writes before they are committed. A hook from on_commit() comes too late."""
    return _tracking_end(commit, COMMIT)


@patch(BaseDatabaseWrapper, "_rollback", feature=Feature.ALWAYS)
def track_rollback(rollback: Method) -> Method:
    """Forgets what a transaction has read and written. Django sends no signal for a rollback."""
    return _tracking_end(rollback, ROLLBACK)


def _tracking_end(end: Method, as_statement: ParsedSQL) -> Method:
    """The driver ends the transaction without SQL, so the tracker gets a statement that does the same."""

    def tracked(connection: BaseDatabaseWrapper) -> object:
        if connection.connection is None or not runtime.is_ready():
            return end(connection)
        return StatementTracker(connection_state(connection), as_statement).run(end, connection)

    return tracked


@patch(BaseDatabaseWrapper, "close", feature=Feature.ALWAYS)
def follow_close(close: Method) -> Method:
    """Closing rolls a transaction back, and may hand what was set on the connection to a pool."""

    def following(connection: BaseDatabaseWrapper) -> None:
        state, raw = connection_state(connection), connection.connection
        connection.validate_thread_sharing()
        state.closing()
        try:
            close(connection)
        finally:
            if raw is not None and (connection.connection is None or connection.closed_in_transaction):
                state.closed()

    return following


@patch(BaseDatabaseWrapper, "set_autocommit", feature=Feature.ALWAYS)
def follow_autocommit(set_autocommit: Method) -> Method:
    """On MySQL and SQLite, turning autocommit on commits the open transaction."""

    def following(
        connection: BaseDatabaseWrapper,
        autocommit: bool,
        force_begin_transaction_with_broken_autocommit: bool = False,
    ) -> None:
        state = connection_state(connection)
        if state.manager.transaction is None:
            # Inside the coming transaction, a look at the leases would take a second connection.
            if not autocommit and runtime.is_ready():
                runtime.current().leases.prepare_for_transaction(connection)
        elif autocommit and not connection.in_atomic_block:
            _end_before_autocommit(state)
        # Only atomic() passes the last argument.
        state.is_atomic = not autocommit and force_begin_transaction_with_broken_autocommit
        set_autocommit(connection, autocommit, force_begin_transaction_with_broken_autocommit)

    return following


def _end_before_autocommit(state: ConnectionState) -> None:
    connection = state.connection
    if state.is_atomic and not connection.run_commit_hooks_on_set_autocommit_on:
        # An interruption, perhaps while the commit waited for the store, has left atomic() unfinished.
        connection.rollback()
    # MySQL leaves a transaction alone that BEGIN has opened in autocommit.
    is_switch = state.vendor != "mysql" or not connection.autocommit
    if is_switch and state.transaction_for() is not None:
        StatementTracker(state, COMMIT).run(connection._set_autocommit, True)  # type: ignore[attr-defined]
