"""Finds a connection for the store's work that no query has asked for: figures, checks and invalidations."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper

from ...db.state import connection_state
from ...utils.clock import monotonic
from ...utils.interrupts import reraise_interrupt
from ...utils.threads import start_thread
from ..base import StoreError
from .wire import IDLE, READ_COMMITTED, ask, status_of

PATIENCE = 3  # Seconds for a second connection to open, and as many for its first answer.
_hangs_until: dict[str, float] = {}  # By alias.


@contextmanager
def borrowed(alias: str, *, is_apart: bool = False) -> Iterator[BaseDatabaseWrapper]:
    """
    Yield a connection, and turn every failure into StoreError.

    An open transaction of this thread is joined: until it ends, a pooler may have no other connection.
    If the thread has no connection, or with `is_apart`, one is opened for the block.
    """
    try:
        connection = connections[alias]
        raw = connection.connection
        if is_apart or raw is None or raw.closed:
            with _brief(connection) as brief:
                yield brief
        elif status_of(raw) == IDLE and not raw.autocommit:
            try:
                with raw.cursor() as cursor:
                    cursor.execute(READ_COMMITTED)
                yield connection
            finally:
                raw.commit()
        else:
            state = connection_state(connection)
            if (transaction := state.transaction_for()) is not None:
                state.note_query(transaction)
            yield connection
    except StoreError:
        raise
    except Exception as error:  # Test runners forbid connections with errors of their own.
        reraise_interrupt(error)
        raise StoreError(f"The database {alias!r} cannot be used: {error}") from error


@contextmanager
def _brief(like: BaseDatabaseWrapper) -> Iterator[BaseDatabaseWrapper]:
    """It is not from Django's pool, and soon gives up on a pooler: the caller may have filled either."""
    if monotonic() < _hangs_until.get(like.alias, 0):
        raise StoreError(f"The database {like.alias!r} gives no second connection.")
    options = {"connect_timeout": PATIENCE, **like.settings_dict["OPTIONS"]}
    options.pop("pool", None)
    connection = type(like)({**like.settings_dict, "OPTIONS": options, "AUTOCOMMIT": True}, like.alias)
    answered: SimpleQueue[None] = SimpleQueue()

    def open_with_deadline(parameters: dict[str, Any]) -> Any:
        raw = type(like).get_new_connection(connection, parameters)
        line = socket.fromfd(raw.fileno(), socket.AF_INET, socket.SOCK_STREAM)
        if not start_thread(partial(_cut_unless, answered, line, like.alias), "l2cache-deadline"):
            line.close()
        return raw

    connection.get_new_connection = open_with_deadline  # type: ignore[method-assign,assignment]
    try:
        connection.connect()
        ask(connection, "''")
        answered.put(None)
        yield connection
    finally:
        answered.put(None)
        connection.close()


def _cut_unless(answered: SimpleQueue[None], line: socket.socket, alias: str) -> None:
    with line, suppress(OSError):
        try:
            answered.get(timeout=PATIENCE)
        except Empty:
            _hangs_until[alias] = monotonic() + 3 * PATIENCE
            line.shutdown(socket.SHUT_RDWR)
