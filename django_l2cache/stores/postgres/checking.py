"""Says what keeps a database's tables from being cached, and proves that their writes reach a reader."""

from django.db import transaction
from django.db.backends.base.base import BaseDatabaseWrapper

from ...conf import Config
from ...conf.tables import Tables
from ...core.reasons import Bypass, Notice, Reason
from ..base import StoreError
from . import log, reading
from .catalog import LIGHT_TRIGGER
from .status import Fault, TriggerStatus
from .wire import READ_COMMITTED, ask, identifier, is_idle, literal

INSTALL = "Run manage.py migrate or manage.py l2cache install, as the owner of the tables."
DECLARE = "No trigger shows when it changes. List what it follows in DEPENDS_ON, or exclude its model."
UNPUBLISH = (
    "A subscriber that lacks the table stops. Publish named tables, or keep the log in a LOG_SCHEMA and "
    "publish the other schemas. Or run manage.py l2cache install on each subscriber, whose log then ignores "
    "the publisher's rows."
)


def find_problems(
    connection: BaseDatabaseWrapper, config: Config, tables: Tables, *, tries_writes: bool = False
) -> list[Notice]:
    home, alias = ask(connection, log.select_home(config.log_schema)), connection.alias
    status = TriggerStatus(connection, config, tables, home)
    if not status.catalog.log or reading.CATCH_UP not in status.catalog.functions:
        text = f"Nothing is cached in {alias!r}, where the version store is not installed or out of reach."
        return [Notice("no_triggers", text, INSTALL)] if any(status.relations.values()) else []
    faults = {table: fault for table, fault in status.unlogged.items() if status.relations[table]}
    for table, namesakes in status.unlogged_namesakes.items():
        for oid, fault in namesakes.items():
            if not status.catalog.relations[oid].is_foreign:
                faults.setdefault(table, fault)
    notices = [_describe(alias, table, fault) for table, fault in sorted(faults.items())]
    is_log = f"schemaname = {literal(home)} AND tablename = '{log.LOG}'"
    if ask(connection, f"(SELECT min(pubname::text) FROM pg_catalog.pg_publication_tables WHERE {is_log})"):
        notices.append(Notice("published_log", f"The log of {alias!r} is in a publication.", UNPUBLISH))
    if tries_writes and (failure := _try_writes(connection, home, status)):
        notices.append(Notice("no_triggers", f"The log of {alias!r} does not work: {failure}", INSTALL))
    return notices


def _describe(alias: str, table: str, fault: Fault) -> Notice:
    text = f"{table} is not cached in {alias!r}: {Bypass(*fault)}."
    if fault.reason is Reason.NO_TRIGGERS:
        return Notice("no_triggers", text, INSTALL)
    return Notice("unlogged_view", text, DECLARE)


def _try_writes(connection: BaseDatabaseWrapper, home: str, status: TriggerStatus) -> str | None:
    """Fire each trigger function, look for its row as a cached read would, and roll all of that back."""
    writes: dict[str, str] = {}  # By the relation that the log should then name.
    if ask(connection, "pg_catalog.current_setting('transaction_read_only')") == "off":
        writes[""] = f"SELECT {identifier(home, log.INVALIDATE)}('{{0}}')"
        # The functions of release 0.2 log no statement that changes no row.
        untried = {name for name, function in status.catalog.functions.items() if log.WRITE in function.body}
        for relation in status.catalog.relations.values():
            trigger = relation.triggers.get("l2cache_insert") or relation.triggers.get(LIGHT_TRIGGER)
            if trigger and trigger.function in untried and relation.may_insert:
                untried.remove(trigger.function)
                table = identifier(relation.schema, relation.name)
                writes[relation.name] = f"INSERT INTO {table} SELECT WHERE false"
    settings = [f"SET LOCAL {log.PROBING} = on", "SET LOCAL lock_timeout = '1s'"]
    read = reading.call(home, "", "", None, "NULL")
    is_outermost = is_idle(connection)
    try:
        with transaction.atomic(connection.alias), connection.cursor() as cursor:
            if is_outermost:
                cursor.execute(READ_COMMITTED)
            text = ask(connection, read, after=[*settings, *writes.values()], undoes=True)
    except StoreError as error:
        return str(error)
    if text == reading.SERIALIZABLE:  # Such a transaction may not read the log.
        return None
    missing = sorted(name or log.INVALIDATE for name in writes.keys() - reading.parse(text).written)
    return f"a write by this role does not reach it from {', '.join(missing)}." if missing else None
