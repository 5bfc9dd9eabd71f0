"""Sees each statement at the cursor, below every execute wrapper, so that none can hide or reorder it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from django.db.backends.utils import CursorWrapper

from .. import runtime
from ..core.reasons import Bypass, Reason
from ..core.scopes import current_request, end_shared_checks
from ..db.state import ConnectionState, connection_state
from ..sql.parsing import Control, parse_sql
from ..utils.clock import monotonic
from ..utils.interrupts import reraise_interrupt
from ..utils.patches import Feature, Method, patch
from .proxies import Drained
from .recorder import current_recorder, mark_uncacheable
from .selects import takes_no_lock
from .statements import StatementTracker
from .writes import lease_before_locking

MANY = object()  # Stands for the parameters of executemany(), which may be an iterator.


@patch(CursorWrapper, "_execute", feature=Feature.ALWAYS)
def track_execute(execute: Method) -> Method:
    """Sees every write, and counts reads for the advice. An execute wrapper cannot stay the innermost one."""
    return _tracking(execute, is_many=False)


@patch(CursorWrapper, "_executemany", feature=Feature.ALWAYS)
def track_executemany(execute: Method) -> Method:
    """Sees every write that is made with many sets of parameters."""
    return _tracking(execute, is_many=True)


def _tracking(execute: Method, *, is_many: bool) -> Method:
    def tracked(cursor: CursorWrapper, sql: Any, params: object, *args: Any) -> Any:
        if not (runtime.built or runtime.is_ready()) or cursor.db.needs_rollback:
            return execute(cursor, sql, params, *args)
        state = connection_state(cursor.db)
        text = sql if type(sql) is str else _text_of(cursor, sql)
        statement = parse_sql(state.vendor, text)
        if statement.is_plain_read and current_recorder.get() is not None:
            mark_uncacheable(Bypass(Reason.RAW_SQL))
        # MySQL answers for the first of several statements while it runs the others.
        if not statement.is_plain_read or (statement.is_several and state.vendor == "mysql"):
            tracker = StatementTracker(state, statement, text, MANY if is_many else params, cursor)
            result = tracker.run(execute, cursor, sql, params, *args)
            return cursor.cursor if type(cursor.cursor) is Drained else result
        if (transaction := state.transaction_for(statement)) is not None:
            state.note_query(transaction)
            if transaction.lease_keeper is None and _locks_cached_rows(str(text)):
                lease_before_locking(runtime.current(), state, transaction)
        began = monotonic()
        try:
            result = execute(cursor, sql, params, *args)
        except BaseException:
            state.resync_transaction()
            end_shared_checks()
            raise
        _after_read(state, cursor, str(text), params, began)
        return result

    return tracked


def _locks_cached_rows(sql: str) -> bool:
    """Recognise select_for_update(). If another lock is overlooked, a wait merely comes while it is held."""
    is_locking = " FOR UPDATE" in sql or " FOR NO KEY UPDATE" in sql
    return is_locking and any(map(sql.casefold().__contains__, runtime.current().tables.dependants))


def _after_read(
    state: ConnectionState, cursor: CursorWrapper, sql: str, params: object, began: float
) -> None:
    state.driver.note_read(cursor.cursor)
    if state.unfinished:
        state.transaction_for()  # The server has caught up, so this lifts the marks that were waiting.
    if cursor.db.execute_wrappers:
        state.wrapped_read = (sql, params)
    if (built := runtime.built) is None:
        return
    built.sampler.read(cursor.db.alias, sql, params, began)
    may_share_checks = built.config.validate == "request" and current_request.get() is not None
    if may_share_checks and not takes_no_lock(built, state.vendor, sql):
        end_shared_checks()


@patch(CursorWrapper, "callproc", feature=Feature.ALWAYS)
def track_procedures(callproc: Method) -> Method:
    """A procedure may write anything, and execute wrappers do not see its call."""

    def tracked(
        cursor: CursorWrapper, procname: str, params: object = None, *args: Any, **kwargs: Any
    ) -> Any:
        state = connection_state(cursor.db)
        text = "SELECT set_config(%s, %s, %s)" if "set_config" in str(procname) else None
        tracker = StatementTracker(state, parse_sql(state.vendor, text), text, params, cursor)
        return tracker.run(partial(callproc, cursor, procname, params, *args, **kwargs))

    return tracked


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


def _track(cursor: CursorWrapper, sql: Any) -> StatementTracker:
    state, text = connection_state(cursor.db), _text_of(cursor, sql)
    mark_uncacheable(Bypass(Reason.RAW_SQL))
    return StatementTracker(state, parse_sql(state.vendor, text), text, MANY)


@contextmanager
def _copy(
    cursor: CursorWrapper, method: Callable[..., Any], statement: Any, *args: Any, **kwargs: Any
) -> Iterator[Any]:
    tracker = _track(cursor, statement)
    try:
        with tracker, method(statement, *args, **kwargs) as copy:
            yield copy
    except BaseException as error:
        tracker.recover(error)
        raise


def _stream(
    cursor: CursorWrapper, method: Callable[..., Any], query: Any, *args: Any, **kwargs: Any
) -> Iterator[Any]:
    tracker = _track(cursor, query)
    try:
        with tracker:
            yield from method(query, *args, **kwargs)
    except BaseException as error:
        tracker.recover(error)
        raise


def _copy_expert(
    cursor: CursorWrapper, method: Callable[..., Any], sql: Any, *args: Any, **kwargs: Any
) -> Any:
    return _track(cursor, sql).run(partial(method, sql, *args, **kwargs))


def _copy_from(
    cursor: CursorWrapper, method: Callable[..., Any], file: Any, table: str, *args: Any, **kwargs: Any
) -> Any:
    quoted = table.replace('"', '""')
    return _track(cursor, f'COPY "{quoted}" FROM STDIN').run(partial(method, file, table, *args, **kwargs))


def _executescript(cursor: CursorWrapper, method: Callable[..., Any], sql: Any) -> Any:
    tracker = _track(cursor, sql)
    # SQLite's driver first commits the open transaction, and begins none for the script's writes.
    tracker.statement = replace(tracker.statement, verb="", control=Control.UNCLEAR, may_commit=True)
    return tracker.run(method, sql)


DRIVER_METHODS: dict[str, Callable[..., Any]] = {
    "copy": _copy,
    "stream": _stream,
    "copy_expert": _copy_expert,
    "copy_from": _copy_from,
    "executescript": _executescript,
}


def _tracking_driver_method(name: str) -> Callable[[object], object]:
    def replace_method(original: object) -> object:
        """The cursor passes these methods on to the driver's, where a write would go unseen."""
        track = DRIVER_METHODS[name]
        # As a property, the method is only there if the driver has it.
        return property(lambda cursor: partial(track, cursor, getattr(cursor.cursor, name)))

    return replace_method


def _tracking_debug_method(name: str) -> Callable[[Any], object]:
    def replace_method(original: Method | property) -> object:
        """With DEBUG, PostgreSQL's cursor has methods of its own for COPY, which hide the patched ones."""
        if isinstance(original, property):
            return original
        track = DRIVER_METHODS[name]
        return lambda cursor, *args, **kwargs: track(cursor, partial(original, cursor), *args, **kwargs)

    return replace_method


for _name in DRIVER_METHODS:
    patch(CursorWrapper, _name, feature=Feature.ALWAYS)(_tracking_driver_method(_name))
for _name in ("copy", "copy_expert"):
    patch("django.db.backends.postgresql.base.CursorDebugWrapper", _name, feature=Feature.POSTGRESQL)(
        _tracking_debug_method(_name)
    )
