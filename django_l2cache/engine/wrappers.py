"""Sees the ends of transactions that Django asks of the driver without a statement."""

import sys
from collections.abc import Callable
from functools import partial, wraps
from typing import TypeVar

from django.db.backends.base.base import BaseDatabaseWrapper

from .. import runtime
from ..db.state import connection_state
from ..sql.parsing import ParsedSQL
from ..utils.interrupts import call_with
from . import clones, cursors, psycopg_blocks
from .recorder import current_recorder
from .statements import COMMIT, ROLLBACK, StatementTracker

T = TypeVar("T")


def install() -> None:
    clones.install()
    for name, replacement in REPLACEMENTS.items():
        setattr(BaseDatabaseWrapper, name, _replacing(getattr(BaseDatabaseWrapper, name), replacement))


def _replacing(original: Callable[..., T], replacement: Callable[..., T]) -> Callable[..., T]:
    @wraps(original)
    def method(connection: BaseDatabaseWrapper, *args: object, **kwargs: object) -> T:
        return replacement(connection, partial(original, connection), *args, **kwargs)

    return method


def _connect(connection: BaseDatabaseWrapper, connect: Callable[[], None]) -> None:
    if backend := sys.modules.get("django.db.backends.postgresql.base"):
        cursors.install_on_debug_cursor(backend.CursorDebugWrapper)
        if backend.is_psycopg3:
            psycopg_blocks.install(backend.Database)
    connection_state(connection).catch_up()  # A pool may hand out the very connection that was last seen.
    call_with(current_recorder, None, connect)  # Setting it up is no part of a cached function's work.
    psycopg_blocks.follow(connection_state(connection))


def _end(parsed: ParsedSQL, connection: BaseDatabaseWrapper, end: Callable[[], T]) -> T:
    if connection.connection is None or not runtime.is_ready():
        return end()
    return StatementTracker(connection_state(connection), parsed).run(end)


def _close(connection: BaseDatabaseWrapper, close: Callable[[], None]) -> None:
    state, raw = connection_state(connection), connection.connection
    connection.validate_thread_sharing()
    state.closing()
    try:
        close()
    finally:
        if raw is not None and (connection.connection is None or connection.closed_in_transaction):
            state.closed()


def _set_autocommit(
    connection: BaseDatabaseWrapper,
    set_autocommit: Callable[..., None],
    autocommit: bool,
    force_begin_transaction_with_broken_autocommit: bool = False,
) -> None:
    state = connection_state(connection)
    if state.manager.transaction is None:
        if not autocommit and runtime.is_ready():  # Inside a transaction it would take a second connection.
            runtime.current().leases.refresh(connection)
    elif autocommit and not connection.in_atomic_block:
        if state.is_atomic and not connection.run_commit_hooks_on_set_autocommit_on:
            # An interruption, perhaps while the commit waited for the store, left atomic() unfinished.
            connection.rollback()
        # MySQL and SQLite commit here. MySQL leaves a transaction alone that BEGIN opened in autocommit.
        is_switch = state.vendor != "mysql" or not connection.autocommit
        if is_switch and state.transaction_for() is not None:
            StatementTracker(state, COMMIT).run(connection._set_autocommit, True)  # type: ignore[attr-defined]
    state.is_atomic = not autocommit and force_begin_transaction_with_broken_autocommit
    set_autocommit(autocommit, force_begin_transaction_with_broken_autocommit)


REPLACEMENTS: dict[str, Callable[..., object]] = {
    "connect": _connect,
    "_commit": partial(_end, COMMIT),
    "_rollback": partial(_end, ROLLBACK),
    "close": _close,
    "set_autocommit": _set_autocommit,
}
