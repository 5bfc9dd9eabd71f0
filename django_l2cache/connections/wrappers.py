"""Sees the ends of transactions that Django asks of the driver without a statement."""

import sys
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper

from .. import runtime
from ..transactions.recording import current_recording
from . import cursors
from .watcher import watcher_of


def install() -> None:
    wrapper: Any = BaseDatabaseWrapper
    for name, replacement in REPLACEMENTS.items():
        setattr(wrapper, name, _replacing(getattr(wrapper, name), replacement))


def _replacing(original: Callable[..., Any], replacement: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(original)
    def method(connection: Any, *args: Any, **kwargs: Any) -> Any:
        return replacement(connection, partial(original, connection), *args, **kwargs)

    return method


def _connect(connection: Any, connect: Callable[[], None]) -> None:
    if backend := sys.modules.get("django.db.backends.postgresql.base"):
        cursors.install_on_debug_cursor(backend.CursorDebugWrapper)
    token = current_recording.set(None)  # Setting a connection up is no part of a cached function's work.
    try:
        connect()
    finally:
        current_recording.reset(token)


def _commit(connection: Any, commit: Callable[[], Any]) -> Any:
    return watcher_of(connection).commit(commit) if runtime.is_ready() else commit()


def _rollback(connection: Any, rollback: Callable[[], Any]) -> Any:
    watcher = watcher_of(connection)
    watcher.transaction_for()
    try:
        result = rollback()
    except BaseException:
        watcher.doubt()
        raise
    if not watcher.driver.has_ignored_end():
        watcher.rolled_back()
    return result


def _close(connection: Any, close: Callable[[], None]) -> None:
    watcher, raw = watcher_of(connection), connection.connection
    connection.validate_thread_sharing()
    watcher.transaction_for()
    try:
        close()
    finally:
        if raw is not None and (connection.connection is None or connection.closed_in_transaction):
            watcher.closed()


def _set_autocommit(
    connection: Any,
    set_autocommit: Callable[..., None],
    autocommit: bool,
    force_begin_transaction_with_broken_autocommit: bool = False,
) -> None:
    watcher = watcher_of(connection)
    if autocommit and watcher.manager.transaction is not None and not connection.in_atomic_block:
        # MySQL and SQLite commit here. MySQL leaves a transaction alone that BEGIN opened in autocommit.
        is_switch = watcher.vendor != "mysql" or not connection.autocommit
        if is_switch and watcher.transaction_for() is not None:
            watcher.commit(partial(connection._set_autocommit, True))
    watcher.is_atomic = not autocommit and force_begin_transaction_with_broken_autocommit
    set_autocommit(autocommit, force_begin_transaction_with_broken_autocommit)


REPLACEMENTS: dict[str, Callable[..., Any]] = {
    "connect": _connect,
    "_commit": _commit,
    "_rollback": _rollback,
    "close": _close,
    "set_autocommit": _set_autocommit,
}
