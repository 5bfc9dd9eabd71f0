"""Finds a connection for the store's work that no query has asked for: figures, checks and invalidations."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper

from ...db.side_connection import SideConnections
from ...db.state import connection_state
from ...utils.interrupts import reraise_interrupt
from ..base import StoreError
from .wire import IDLE, READ_COMMITTED, status_of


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
            with SideConnections(connection).connect() as side:
                yield side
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
