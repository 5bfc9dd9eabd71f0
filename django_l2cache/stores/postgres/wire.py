"""Runs the store's own SQL on the driver's connection, out of sight of Django's query log and wrappers."""

from collections.abc import Iterable, Sequence
from time import sleep
from typing import TYPE_CHECKING, Any, cast

from django.db.backends.base.base import BaseDatabaseWrapper

from ...utils.clock import monotonic
from ...utils.interrupts import reraise_interrupt, suppress_faults
from ..base import StoreError

if TYPE_CHECKING:
    from psycopg.pq.abc import PGconn

IDLE, IN_TRANSACTION = 0, 2  # libpq's states in which a connection takes a statement.
ACTIVE = 1
PATIENCE = 0.5  # Seconds for which an interruption waits for the answer that is under way.
READ_COMMITTED = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED"
UNDO = "ROLLBACK TO l2cache;RELEASE l2cache"
FAILED = 7  # The status of a result that is an error.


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


def ask(
    connection: BaseDatabaseWrapper,
    expression: str,
    *,
    after: Sequence[str] = (),
    sets_level: bool = True,
    undoes: bool = False,
) -> str:
    """
    Evaluate a text expression, after any other statements, in one round trip.

    With `sets_level`, a statement outside a transaction is READ COMMITTED whatever the default is.
    With `undoes`, a transaction of the caller's keeps none of the locks, local settings and writes.
    If the server refuses, raise StoreError and leave the caller's transaction as it was. If the connection is
    lost, raise Django's error, as the caller's own statement would have.
    """
    raw = connection.connection
    if (status := status_of(raw)) is None:
        raise StoreError("The connection is closed, busy or in a broken transaction.")
    is_alone = status == IDLE and raw.autocommit
    select = ";".join([*after, "SELECT"]) if after else "SELECT"
    if is_alone:
        sql = f"{READ_COMMITTED};{select} {expression}" if sets_level else f"{select} {expression}"
    elif hasattr(raw, "pgconn"):
        sql = f"SAVEPOINT l2cache;{select} {expression};{UNDO if undoes else 'RELEASE l2cache'}"
    elif undoes:  # A setting cannot carry the answer past the rollback.
        sql = f"SAVEPOINT l2cache;{select} {expression}"
    else:  # psycopg2 gives only the last statement's rows.
        sql = (
            f"SAVEPOINT l2cache;{select} pg_catalog.set_config('l2cache.answer', {expression}, true) IS NULL;"
            "RELEASE l2cache;SHOW l2cache.answer"
        )
    try:
        value = _value_of(connection, sql)
        if undoes and not is_alone and not hasattr(raw, "pgconn"):
            _value_of(connection, f"{UNDO};SELECT ''")
        return value or ""
    except connection.Database.Error as error:  # type: ignore[attr-defined]
        reraise_interrupt(error)
        with connection.wrap_database_errors:
            if raw.closed:
                raise
            if not is_alone:
                with raw.cursor() as cursor:
                    cursor.execute(UNDO)
        raise StoreError(str(error).partition("\n")[0]) from error


def _value_of(connection: Any, sql: str) -> str | None:
    raw, value = connection.connection, None
    if not hasattr(raw, "pgconn"):
        with raw.cursor() as cursor:
            cursor.execute(sql)
            return cast("str | None", cursor.fetchone()[0])
    psycopg, pgconn = connection.Database, raw.pgconn
    # A cursor first begins the transaction, and keeps other threads out.
    if (pgconn.transaction_status == IDLE and not raw.autocommit) or connection.allow_thread_sharing:
        with raw.cursor() as cursor:
            results = [cursor.execute(sql, prepare=False).pgresult]
            while cursor.nextset():
                results.append(cursor.pgresult)
    else:  # What a cursor does in the end, in a third of the time.
        try:
            pgconn.send_query(sql.encode("ascii" if sql.isascii() else raw.info.encoding))
            results = raw.wait(psycopg.generators.execute(pgconn))
        except BaseException:
            with suppress_faults(psycopg.Error):
                _discard_answer(pgconn)
            raise
    for result in results:
        if result.status == FAILED:
            raise psycopg.errors.error_from_result(result, encoding=raw.info.encoding)
        if result.nfields:
            value = result.get_value(0, 0)
    return value and value.decode("ascii" if value.isascii() else raw.info.encoding)


def _discard_answer(pgconn: "PGconn") -> None:
    """After an interruption, the connection takes no statement until the answer has been read."""
    deadline = monotonic() + PATIENCE
    while pgconn.transaction_status == ACTIVE and monotonic() < deadline:
        pgconn.consume_input()
        if pgconn.is_busy():
            sleep(0.001)
        else:
            pgconn.get_result()
