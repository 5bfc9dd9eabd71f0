"""Applies what a statement sets on its connection to the session that joins the connection's keys."""

from collections.abc import Container
from typing import Any

from ..reasons import Bypass
from ..sql.assignments import DATABASE, EVERYTHING, HARMLESS, UNNAMED, Value
from ..sql.scripts import Script
from ..transactions.session import Session
from .parameters import encode

TEMPORARY = "temporary table "
KEPT_BY_RESET_ALL = ("role", "session_authorization", UNNAMED, DATABASE)


def with_assignments(
    session: Session, connection: Any, script: Script, sql: str | None, params: Any, *, in_transaction: bool
) -> Session:
    """The statement's text and parameters stand for each value. `sql` is None if its effect is in doubt."""
    try:
        text = sql and repr((sql, encode(params)))
    except Bypass:
        text = None
    for assignment in script.assignments:
        name, value, is_local = assignment.resolved(params)
        if HARMLESS(name) or (is_local and not in_transaction) or _is_set_by_tenants(connection, name):
            continue
        if value is not Value.DEFAULT or text is None:
            session = session.assigned(name, text if value is Value.LITERAL else None, is_local=is_local)
            continue
        for each in [*session.lasting, *session.local] if name == EVERYTHING else [name]:
            if name != EVERYTHING or not (each in KEPT_BY_RESET_ALL or each.startswith(TEMPORARY)):
                session = session.reset(each)
        if _differs_from_new_connection(connection, name):
            session = session.assigned("timezone" if name == EVERYTHING else name, "default")
    return session


def with_temporary_tables(session: Session, script: Script, known: Container[str]) -> Session:
    """A temporary table hides the model's table of the same name."""
    for table in script.temporary_tables:
        if table in known:
            session = session.assigned(TEMPORARY + table, None)
    return session


def tenant_of(connection: Any) -> Any:
    """django-tenants sets the search path only with the next query, so the key takes it from the source."""
    return connection.schema_name, connection.include_public_schema


def has_tenants(connection: Any) -> bool:
    return hasattr(connection, "set_tenant") and hasattr(connection, "include_public_schema")


def _is_set_by_tenants(connection: Any, name: str) -> bool:
    return (
        name == "search_path"
        and has_tenants(connection)
        and getattr(connection, "_setting_search_path", True)
    )


def _differs_from_new_connection(connection: Any, name: str) -> bool:
    """Django sets these when it connects, so their defaults are other values."""
    if name in ("role", "session_authorization"):
        return "assume_role" in connection.settings_dict["OPTIONS"]
    return name in ("timezone", EVERYTHING)
