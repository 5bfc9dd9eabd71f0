"""Runs the store's own SQL on the driver's connection, out of sight of Django's query log and wrappers."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper

from ...connections.watcher import watcher_of
from ...utils.interrupts import reraise_interrupt
from ..base import StoreError

IDLE, IN_TRANSACTION = 0, 2  # libpq's states in which a connection takes a statement.


def literal(text: str) -> str:
    """Quote a text so that it reads the same whatever standard_conforming_strings is."""
    quoted = "'" + text.replace("'", "''") + "'"
    return "E" + quoted.replace("\\", "\\\\") if "\\" in text else quoted


def identifier(*parts: str) -> str:
    return ".".join('"' + part.replace('"', '""') + '"' for part in parts)


def array(texts: Iterable[str]) -> str:
    items = ('"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"' for text in texts)
    return literal("{" + ",".join(items) + "}")


def status_of(raw: Any) -> int | None:
    """Return IDLE or IN_TRANSACTION, or None if the connection cannot take a statement now."""
    if raw is None or raw.closed:
        return None
    info = getattr(raw, "pgconn", None) or raw.info
    status: int = info.transaction_status
    return None if status not in (IDLE, IN_TRANSACTION) or getattr(info, "pipeline_status", False) else status


def is_idle(connection: BaseDatabaseWrapper) -> bool:
    """Tell whether a statement on this connection would be a transaction of its own."""
    return status_of(connection.connection) == IDLE and connection.connection.autocommit


def ask(connection: BaseDatabaseWrapper, expression: str, *, after: Iterable[str] = ()) -> str:
    """
    Evaluate a text expression, after any statements that give no rows, in one round trip.

    If the server refuses, raise StoreError and leave the caller's transaction as it was. If the connection is
    lost, raise Django's error, as the caller's own statement would have.
    """
    raw = connection.connection
    if (status := status_of(raw)) is None:
        raise StoreError("The connection is closed, busy or in a broken transaction.")
    is_alone = status == IDLE and raw.autocommit
    select = ";".join([*after, "SELECT"])
    if is_alone:  # Under SERIALIZABLE, reading the log could make writers fail.
        sql = f"SET TRANSACTION ISOLATION LEVEL READ COMMITTED;{select} {expression}"
    elif hasattr(raw, "pgconn"):
        sql = f"SAVEPOINT l2cache;{select} {expression};RELEASE l2cache"
    else:  # psycopg2 gives only the last statement's rows.
        sql = (
            f"SAVEPOINT l2cache;{select} pg_catalog.set_config('l2cache.answer', {expression}, true) IS NULL;"
            "RELEASE l2cache;SHOW l2cache.answer"
        )
    try:
        return _value_of(raw, sql) or ""
    except connection.Database.Error as error:  # type: ignore[attr-defined]
        reraise_interrupt(error)
        with connection.wrap_database_errors:
            if raw.closed:
                raise
            if not is_alone:
                with raw.cursor() as cursor:
                    cursor.execute("ROLLBACK TO l2cache;RELEASE l2cache")
        raise StoreError(str(error).partition("\n")[0]) from error


def _value_of(raw: Any, sql: str) -> str | None:
    with raw.cursor() as cursor:
        if hasattr(raw, "pgconn"):
            cursor.execute(sql, prepare=False)
            while not cursor.pgresult.nfields:
                cursor.nextset()
        else:
            cursor.execute(sql)
        value: str | None = cursor.fetchone()[0]
    return value


@contextmanager
def borrowed(alias: str, *, is_apart: bool = False) -> Iterator[BaseDatabaseWrapper]:
    """
    Yield a connection for work that no query has asked for, and turn every failure into StoreError.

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
                    cursor.execute("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
                yield connection
            finally:
                raw.commit()
        else:
            watcher = watcher_of(connection)
            if (transaction := watcher.transaction_for()) is not None:
                watcher.note_query(transaction)
            yield connection
    except StoreError:
        raise
    except Exception as error:  # Test runners forbid connections with errors of their own.
        reraise_interrupt(error)
        raise StoreError(f"The database {alias!r} cannot be used: {error}") from error


@contextmanager
def _brief(like: BaseDatabaseWrapper) -> Iterator[BaseDatabaseWrapper]:
    options = {name: value for name, value in like.settings_dict["OPTIONS"].items() if name != "pool"}
    connection = type(like)({**like.settings_dict, "OPTIONS": options, "AUTOCOMMIT": True}, like.alias)
    try:
        connection.connect()
        yield connection
    finally:
        connection.close()
