"""Applies what a statement sets on its connection to the session that joins the connection's keys."""

from collections.abc import Container

from django.db.backends.base.base import BaseDatabaseWrapper

from ..core.reasons import Bypass
from ..sql.assignments import DATABASE, EVERYTHING, HARMLESS, TEMPORARY, UNNAMED, Value
from ..sql.parameters import encode
from ..sql.parsing import ParsedSQL
from .session import Session

KEPT_BY_RESET_ALL = ("role", "session_authorization", UNNAMED, DATABASE)


def after_statement(
    session: Session,
    connection: BaseDatabaseWrapper,
    parsed: ParsedSQL,
    sql: str | None,
    params: object,
    known_tables: Container[str],
    *,
    in_transaction: bool,
) -> Session:
    """The statement's text and parameters stand for each value. `sql` is None if its effect is in doubt."""
    try:
        text = sql and repr((sql, encode(params)))
    except Bypass:
        text = None
    for assignment in parsed.assignments:
        name, value, is_local = assignment.resolved(params)
        if (is_local and not in_transaction) or _changes_no_result(connection, name, known_tables):
            continue
        if name == DATABASE and text and _has_only_own_database(connection, parsed):
            value = Value.DEFAULT
        if value is Value.DEFAULT and text is not None:
            session = _after_reset(session, connection, name)
        else:
            session = session.assigned(name, text if value is Value.LITERAL else None, is_local=is_local)
    # SQLite's rollback brings a table back, and does not restore the session.
    if sql is not None and not (in_transaction and connection.vendor == "sqlite"):
        session = _after_drops(session, parsed.dropped_tables)
    for table in parsed.temporary_tables:
        if table in known_tables:  # A temporary table hides the model's table of the same name.
            session = session.assigned(TEMPORARY + table, None)
    return session


def _changes_no_result(connection: BaseDatabaseWrapper, name: str, known_tables: Container[str]) -> bool:
    if name.startswith(TEMPORARY):
        return name.removeprefix(TEMPORARY) not in known_tables
    return bool(HARMLESS(name)) or _is_set_by_tenants(connection, name)


def _after_reset(session: Session, connection: BaseDatabaseWrapper, name: str) -> Session:
    if name != EVERYTHING:
        session = session.reset(name)
    else:
        for each in (*session.lasting, *session.local):
            if each not in KEPT_BY_RESET_ALL and not each.startswith(TEMPORARY):
                session = session.reset(each)
    if _differs_from_new_connection(connection, name):
        session = session.assigned("timezone" if name == EVERYTHING else name, "default")
    return session


def _after_drops(session: Session, dropped: list[str]) -> Session:
    for name in [name for name in session.lasting if name.startswith(TEMPORARY)]:
        if EVERYTHING in dropped or name.removeprefix(TEMPORARY) in dropped:
            session = session.reset(name)
    return session


def tenant_of(connection: BaseDatabaseWrapper) -> tuple[str, bool]:
    """django-tenants sets the search path only with the next query, so the key takes it from the source."""
    return connection.schema_name, connection.include_public_schema  # type: ignore[attr-defined]


def has_tenants(connection: BaseDatabaseWrapper) -> bool:
    return hasattr(connection, "set_tenant") and hasattr(connection, "include_public_schema")


def _has_only_own_database(connection: BaseDatabaseWrapper, parsed: ParsedSQL) -> bool:
    if parsed.is_several:
        return False
    if connection.vendor == "sqlite":
        return {row[1] for row in connection.connection.execute("PRAGMA database_list")} <= {"main", "temp"}
    return parsed.database_used == str(connection.settings_dict["NAME"]).casefold()


def _is_set_by_tenants(connection: BaseDatabaseWrapper, name: str) -> bool:
    return (
        name == "search_path"
        and has_tenants(connection)
        and getattr(connection, "_setting_search_path", True)
    )


def _differs_from_new_connection(connection: BaseDatabaseWrapper, name: str) -> bool:
    """Django sets these when it connects, so their defaults are other values."""
    if name in ("role", "session_authorization"):
        return "assume_role" in connection.settings_dict["OPTIONS"]
    return name in ("timezone", EVERYTHING)
