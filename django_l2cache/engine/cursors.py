"""Sees each statement at the cursor, below every execute wrapper, so that none can hide or reorder it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, wraps
from typing import Any

from django.db.backends.utils import CursorWrapper

from .. import runtime
from ..core.reasons import Bypass, Reason
from ..db.state import connection_state
from ..sql.parsing import Control, parse_sql
from ..utils.clock import monotonic
from ..utils.interrupts import reraise_interrupt
from .proxies import Drained
from .recorder import current_recorder, refuse_recording
from .statements import StatementTracker

MANY = object()  # Stands for the parameters of executemany(), which may be an iterator.


def install() -> None:
    cursor: Any = CursorWrapper
    cursor._execute = _watching(cursor._execute, many=False)
    cursor._executemany = _watching(cursor._executemany, many=True)
    cursor.callproc = _watching_procedures(cursor.callproc)
    for name, watch in DRIVER_METHODS.items():
        setattr(cursor, name, _watching_driver_method(name, watch))


def install_on_debug_cursor(debug_cursor: type[CursorWrapper]) -> None:
    """PostgreSQL's debug cursor has methods of its own that hide those of its base class."""
    for name in DRIVER_METHODS.keys() & vars(debug_cursor).keys():
        if not hasattr(method := getattr(debug_cursor, name), "is_watched"):
            setattr(debug_cursor, name, _watching_method(method, DRIVER_METHODS[name]))


def _watching(execute: Callable[..., Any], *, many: bool) -> Callable[..., Any]:
    @wraps(execute)
    def watched(cursor: CursorWrapper, sql: Any, params: object, *args: Any) -> Any:
        if not (runtime.built or runtime.is_ready()) or cursor.db.needs_rollback:
            return execute(cursor, sql, params, *args)
        state = connection_state(cursor.db)
        text = sql if type(sql) is str else _text_of(cursor, sql)
        parsed = parse_sql(state.vendor, text)
        if not parsed.is_plain_read or (parsed.is_several and state.vendor == "mysql"):
            if parsed.is_plain_read:
                refuse_recording(Bypass(Reason.RAW_SQL))
            statement = StatementTracker(state, parsed, text, MANY if many else params, cursor)
            result = statement.run(execute, cursor, sql, params, *args)
            return cursor.cursor if type(cursor.cursor) is Drained else result
        if current_recorder.get() is not None:
            refuse_recording(Bypass(Reason.RAW_SQL))
        if (transaction := state.transaction_for(parsed)) is not None:
            state.note_query(transaction)
        began = monotonic()
        try:
            result = execute(cursor, sql, params, *args)
        except BaseException:
            state.resync_transaction()
            raise
        state.driver.note_read(cursor.cursor)
        if state.unfinished:
            state.transaction_for()
        if cursor.db.execute_wrappers:
            state.wrapped_read = (str(text), params)
        if built := runtime.built:
            built.sampler.read(cursor.db.alias, text, params, began)
        return result

    return watched


def _watching_procedures(callproc: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(callproc)
    def watched(
        cursor: CursorWrapper, procname: str, params: object = None, *args: Any, **kwargs: Any
    ) -> Any:
        state = connection_state(cursor.db)
        text = "SELECT set_config(%s, %s, %s)" if "set_config" in str(procname) else None
        statement = StatementTracker(state, parse_sql(state.vendor, text), text, params, cursor)
        return statement.run(partial(callproc, cursor, procname, params, *args, **kwargs))

    return watched


def _watching_driver_method(name: str, watch: Callable[..., Any]) -> property:
    """A property, so that the cursor has the method only if its driver does."""
    return property(lambda cursor: partial(watch, cursor, getattr(cursor.cursor, name)))


def _watching_method(method: Callable[..., Any], watch: Callable[..., Any]) -> Callable[..., Any]:
    def watched(cursor: CursorWrapper, *args: Any, **kwargs: Any) -> Any:
        return watch(cursor, partial(method, cursor), *args, **kwargs)

    watched.is_watched = True  # type: ignore[attr-defined]
    return watched


def _text_of(cursor: CursorWrapper, sql: Any) -> str | None:
    """Return the text of a statement that is not a plain string, or None if it has none."""
    try:
        if isinstance(sql, str):
            return str.__str__(sql)
        if isinstance(sql, bytes | bytearray):
            return sql.decode()
        return str(sql.as_string(cursor.db.connection))
    except Exception as error:
        reraise_interrupt(error)
        return None


def _watch(cursor: CursorWrapper, sql: Any) -> StatementTracker:
    state, text = connection_state(cursor.db), _text_of(cursor, sql)
    refuse_recording(Bypass(Reason.RAW_SQL))
    return StatementTracker(state, parse_sql(state.vendor, text), text, MANY)


@contextmanager
def _copy(
    cursor: CursorWrapper, method: Callable[..., Any], statement: Any, *args: Any, **kwargs: Any
) -> Iterator[Any]:
    watched = _watch(cursor, statement)
    try:
        with watched, method(statement, *args, **kwargs) as copy:
            yield copy
    except BaseException as error:
        watched.recover(error)
        raise


def _stream(
    cursor: CursorWrapper, method: Callable[..., Any], query: Any, *args: Any, **kwargs: Any
) -> Iterator[Any]:
    watched = _watch(cursor, query)
    try:
        with watched:
            yield from method(query, *args, **kwargs)
    except BaseException as error:
        watched.recover(error)
        raise


def _copy_expert(
    cursor: CursorWrapper, method: Callable[..., Any], sql: Any, *args: Any, **kwargs: Any
) -> Any:
    return _watch(cursor, sql).run(partial(method, sql, *args, **kwargs))


def _copy_from(
    cursor: CursorWrapper, method: Callable[..., Any], file: Any, table: str, *args: Any, **kwargs: Any
) -> Any:
    quoted = table.replace('"', '""')
    return _watch(cursor, f'COPY "{quoted}" FROM STDIN').run(partial(method, file, table, *args, **kwargs))


def _executescript(cursor: CursorWrapper, method: Callable[..., Any], sql: Any) -> Any:
    statement = _watch(cursor, sql)
    # It first commits the open transaction, and begins none for its writes.
    statement.parsed = replace(statement.parsed, verb="", control=Control.UNCLEAR, may_commit=True)
    return statement.run(method, sql)


DRIVER_METHODS: dict[str, Callable[..., Any]] = {
    "copy": _copy,
    "stream": _stream,
    "copy_expert": _copy_expert,
    "copy_from": _copy_from,
    "executescript": _executescript,
}
