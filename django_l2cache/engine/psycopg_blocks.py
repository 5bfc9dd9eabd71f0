"""Sees the ends of psycopg's pipeline() and transaction() blocks, which commit without telling Django."""

from typing import Any
from weakref import WeakValueDictionary

from ..db.state import ConnectionState
from ..utils.patches import Feature, Method, patch

_states: WeakValueDictionary[int, ConnectionState] = WeakValueDictionary()  # By the id of libpq's connection.


@patch("psycopg.Pipeline", "__exit__", feature=Feature.PSYCOPG)
def follow_pipeline(leave: Method) -> Method:
    """The statements of a pipeline are committed when its block ends."""
    return _followed(leave, may_roll_back=False)


@patch("psycopg.Transaction", "__exit__", feature=Feature.PSYCOPG)
def follow_transaction(leave: Method) -> Method:
    """A block of psycopg's own commits or rolls back without telling Django."""
    return _followed(leave, may_roll_back=True)


def follow(state: ConnectionState) -> None:
    """Have the state catch up as soon as a block ends, since its connection may then sit idle."""
    if (pgconn := _pgconn_of(state)) is not None:
        _states[id(pgconn)] = state


def _pgconn_of(state: ConnectionState) -> object:
    return getattr(state.connection.connection, "pgconn", None)


def _followed(leave: Method, *, may_roll_back: bool) -> Method:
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
