"""Sees the ends of psycopg's pipeline() and transaction() blocks, which commit without telling Django."""

from collections.abc import Callable
from functools import cache, wraps
from types import ModuleType
from typing import Any
from weakref import WeakValueDictionary

from ..db.state import ConnectionState

_states: WeakValueDictionary[int, ConnectionState] = WeakValueDictionary()  # By the id of libpq's connection.


@cache
def install(psycopg: ModuleType) -> None:
    psycopg.Pipeline.__exit__ = _followed(psycopg.Pipeline.__exit__, may_roll_back=False)
    psycopg.Transaction.__exit__ = _followed(psycopg.Transaction.__exit__, may_roll_back=True)


def follow(state: ConnectionState) -> None:
    """Have the watcher catch up as soon as a block ends, since its connection may then sit idle."""
    if (pgconn := _pgconn_of(state)) is not None:
        _states[id(pgconn)] = state


def _pgconn_of(state: ConnectionState) -> object:
    return getattr(state.connection.connection, "pgconn", None)


def _followed(leave: Callable[..., object], *, may_roll_back: bool) -> Callable[..., object]:
    @wraps(leave)
    def leaving(block: Any, *exception: object) -> object:
        try:
            return leave(block, *exception)
        finally:
            state = _states.get(id(block.pgconn))
            if state is not None and _pgconn_of(state) is block.pgconn:
                state.transaction_for()
                if may_roll_back:  # To a savepoint that was not seen.
                    state.manager.forget_savepoints()

    return leaving
