"""Puts the log and the triggers in place, takes them away, and says what is missing."""

import json
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from django.db import Error, connections, transaction
from django.db.backends.base.base import BaseDatabaseWrapper

from ...conf import Config
from ...conf.key_columns import key_columns
from ...conf.tables import Tables
from ...core.names import bare_table
from ...core.reasons import Bypass, Notice, Reason
from ...runtime import current
from ..base import StoreError
from . import changes, log
from .survey import TRIGGERS, Relation, Survey
from .wire import array, ask, identifier, literal

# A trigger needs a lock for which the table's later writers would queue.
LOCK_TIMEOUT = "10s"
LOCK = int.from_bytes(b"l2cacheI")
INSTALL = "Run manage.py migrate or manage.py l2cache install, as the owner of the tables."
EVENTS = {
    "l2cache_insert": ("INSERT", " REFERENCING NEW TABLE AS new_rows"),
    "l2cache_update": ("UPDATE", " REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows"),
    "l2cache_delete": ("DELETE", " REFERENCING OLD TABLE AS old_rows"),
    "l2cache_truncate": ("TRUNCATE", ""),
    "l2cache_replicated": ("INSERT OR UPDATE OR DELETE", ""),
}
# django-tenants migrates with a tenant's schema first on the path, and that schema may be dropped.
NEW_HOME = f"""(SELECT nspname::text FROM pg_catalog.pg_namespace n,
    LATERAL (SELECT EXISTS (
        SELECT FROM pg_catalog.pg_class WHERE relnamespace = n.oid AND relname = '{log.LOG}'
    )) AS found (has_log)
    WHERE pg_catalog.has_schema_privilege(oid, 'CREATE') AND CASE WHEN has_log THEN nspname = {log.HOME}
        ELSE nspname IN ('public', pg_catalog.current_schema()) END
    ORDER BY has_log DESC, nspname = 'public' DESC LIMIT 1)"""


class Step(NamedTuple):
    """One transaction. It locks at most one of the user's tables, and so cannot be part of a deadlock."""

    description: str
    statements: list[str]


class Installed(NamedTuple):
    tables: list[str]
    functions: dict[str, str]  # To their bodies.
    triggers: list[list[str]]  # The schema, the table, the trigger and the function.


def primaries(config: Config) -> list[str]:
    """Return an alias for each PostgreSQL database that takes writes, the default one first."""
    found: dict[tuple[object, ...], str] = {}
    for alias in sorted(connections, key=lambda alias: alias != "default"):
        if alias not in config.replicas and (connection := connections[alias]).vendor == "postgresql":
            given = connection.settings_dict
            place = (given["HOST"], given["PORT"], given["NAME"], given["OPTIONS"].get("service"))
            found.setdefault(place, alias)
    return list(found.values())


def install_steps(alias: str, *, everything: bool = False) -> list[Step]:
    """Return what is left to do, or with `everything` also what has been done. Steps can be repeated."""
    runtime, connection = current(), _connected(alias)
    if not (home := ask(connection, f"coalesce({NEW_HOME}, {log.HOME})")):
        raise StoreError(f"The user of {alias!r} may create tables neither in public nor in its own schema.")
    present = Installed([], {}, []) if everything else _installed(connection, home)
    survey = Survey(connection, runtime.tables, runtime.functions, home, LOCK_TIMEOUT)
    relations = {oid: each for found in survey.relations.values() for oid, each in found.items()}
    reading = changes.functions(home, connection.pg_version)  # type: ignore[attr-defined]
    functions = {function.name: function for function in (*log.shared_functions(home), *reading)}
    steps = []
    for relation in relations.values():
        keyed = _keys_function(runtime.tables, home, relation)
        if keyed is not None:
            functions[keyed.name] = keyed
        if statements := list(_trigger_statements(home, relation, keyed, everything=everything)):
            steps.append(Step(f"Add triggers to {relation}", statements))
    has_log = len(present.tables) == 2 and any(row[2] == "l2cache_guard" for row in present.triggers)
    shared = [] if has_log else log.table_statements(home)
    for function in functions.values():
        if present.functions.get(function.name) != function.body:
            shared += function.statements(home)
    if not has_log:  # A snapshot from before a new log must not pass for one that has read all of it.
        shared += [*log.guard_statements(home), f"SELECT {identifier(home, log.INVALIDATE)}()"]
    if shared:
        steps.insert(0, Step(f"Create the log and its functions in the schema {home}", shared))
    # Tables that this project has no model for may be cached by another.
    wanted = {(each.schema, each.name) for each in relations.values()}
    unwanted = runtime.tables.known - survey.relations.keys()
    surplus = [
        row
        for row in _installed(connection, home).triggers
        if (row[0], row[1]) not in wanted and bare_table(row[1]) in unwanted
    ]
    return steps + _dropping_triggers(surplus)


def uninstall_steps(alias: str) -> list[Step]:
    connection = _connected(alias)
    if not (home := ask(connection, log.HOME)):
        return []
    present = _installed(connection, home)
    others = [name for name in present.functions if name != changes.CHANGES]
    return [
        Step("Stop all readers", [f"DROP FUNCTION IF EXISTS {identifier(home, changes.CHANGES)}"]),
        *_dropping_triggers([row for row in present.triggers if row[1] != log.LOG]),
        Step(
            "Drop the log and its functions",
            [
                *(f"DROP TABLE IF EXISTS {identifier(home, name)}" for name in present.tables),
                *(f"DROP FUNCTION IF EXISTS {identifier(home, name)}" for name in others),
            ],
        ),
    ]


def as_sql(steps: list[Step]) -> str:
    lines = []
    for description, statements in steps:
        lines += ["-- " + " ".join(description.split()), ";\n".join(["BEGIN", *statements, "COMMIT;\n"])]
    return "\n".join(lines)


def run(alias: str, steps: list[Step]) -> list[str]:
    """Take each step that can be taken, and return what went wrong with the others."""
    failures = []
    for step in steps:
        try:
            with transaction.atomic(alias), connections[alias].cursor() as cursor:
                # On the driver's cursor, as a SET through Django's would join the connection's keys.
                cursor.cursor.execute(f"SET LOCAL lock_timeout = '{LOCK_TIMEOUT}'")
                for statement in (f"SELECT pg_catalog.pg_advisory_xact_lock({LOCK})", *step.statements):
                    cursor.execute(statement)
        except Error as error:
            failures.append(f"{step.description}: " + str(error).partition("\n")[0])
    return failures


def install_after_migrate(using: str, verbosity: int = 1, stdout: Any = None, **kwargs: Any) -> None:
    """A table that is left without triggers is only not cached, so that does not fail the migration."""
    config = current().config
    is_primary = connections[using].vendor == "postgresql" and using not in config.replicas
    if config.version_store != "database" or not config.namespaces or not is_primary:
        return
    try:
        steps = install_steps(using)
        failures = run(using, steps)
    except StoreError as error:
        steps, failures = [], [str(error)]
    for step in steps if verbosity >= 2 else ():
        print(f"django_l2cache: {step.description}", file=stdout or sys.stdout)
    for failure in failures:
        print(f"django_l2cache could not do this, so less is cached. {failure}", file=sys.stderr)


def problems_of(connection: BaseDatabaseWrapper, config: Config, tables: Tables) -> list[Notice]:
    """Say which cached tables of this database are not cached, and why."""
    home, alias = ask(connection, log.HOME), connection.alias
    survey = Survey(connection, tables, config.deterministic_functions, home)
    faults = {table: fault for table, fault in sorted(survey.unlogged.items()) if survey.relations[table]}
    if not home or changes.CHANGES not in _installed(connection, home).functions:
        text = f"Nothing is cached in {alias!r}, where the version store is not installed."
        return [Notice("no_triggers", text, INSTALL)] if any(survey.relations.values()) else []
    return [
        Notice("no_triggers", f"{table} is not cached in {alias!r}: {Bypass(*fault)}.", INSTALL)
        if fault[0] is Reason.NO_TRIGGERS
        else Notice(
            "unlogged_view",
            f"{table} is not cached in {alias!r}: {Bypass(*fault)}.",
            "No trigger shows when it changes. List what it follows in DEPENDS_ON, or exclude its model.",
        )
        for table, fault in faults.items()
    ]


def _connected(alias: str) -> BaseDatabaseWrapper:
    connection = connections[alias]
    if connection.vendor != "postgresql":
        raise StoreError(
            f"The store 'database' needs PostgreSQL, but {alias!r} is {connection.display_name}."
        )
    connection.cursor().close()  # It connects, and lets django-tenants set its path.
    return connection


def _installed(connection: BaseDatabaseWrapper, home: str) -> Installed:
    schema = f"(SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = {literal(home)})"
    names = array([log.INVALIDATE, log.WHOLE_TABLE, changes.CHANGES, changes.ROWS])
    ours = f"pronamespace = {schema} AND (proname = ANY ({names}) OR proname ~ '^l2cache_keys_')"
    tables, functions, triggers = json.loads(
        ask(
            connection,
            f"""json_build_array(
            ARRAY(SELECT relname FROM pg_catalog.pg_class
                WHERE relnamespace = {schema} AND relname IN ('{log.LOG}', '{log.FIGURES}')),
            (SELECT json_object_agg(proname, prosrc) FROM pg_catalog.pg_proc WHERE {ours}),
            ARRAY(SELECT ARRAY[nspname, relname, tgname, proname] FROM pg_catalog.pg_trigger
                JOIN pg_catalog.pg_proc p ON p.oid = tgfoid JOIN pg_catalog.pg_class c ON c.oid = tgrelid
                JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace WHERE {ours} ORDER BY 1))::text""",
        )
    )
    return Installed(tables, functions or {}, triggers)


def _keys_function(tables: Tables, home: str, relation: Relation) -> log.Function | None:
    # Rows of a foreign partition cannot be handed to a trigger, and such tables count as a whole anyway.
    if relation.kind != "r" or relation.sources:
        return None
    wanted = key_columns(tables).get(bare_table(relation.name), {})
    columns = {name: is_uuid for name, is_uuid in relation.is_uuid.items() if name.casefold() in wanted}
    return log.keys_function(home, columns) if columns else None


def _trigger_statements(
    home: str, relation: Relation, keyed: log.Function | None, *, everything: bool
) -> Iterator[str]:
    table = identifier(relation.schema, relation.name)
    for name, enabled in relation.needed_triggers().items():
        events, referencing = EVENTS[name]
        function, referencing = (keyed.name, referencing) if keyed and referencing else (log.WHOLE_TABLE, "")
        if everything or relation.triggers.get(name, [])[:3] != [enabled, home, function]:
            level, mode = ("STATEMENT", "ALWAYS") if TRIGGERS[name] == "A" else ("ROW", "REPLICA")
            yield (
                f"CREATE OR REPLACE TRIGGER {name} AFTER {events} ON {table}{referencing} "
                f"FOR EACH {level} EXECUTE FUNCTION {identifier(home, function)}()"
            )
            yield f"ALTER TABLE ONLY {table} ENABLE {mode} TRIGGER {name}"


def _dropping_triggers(triggers: list[list[str]]) -> list[Step]:
    steps: dict[tuple[str, str], Step] = {}
    for schema, table, trigger, _ in triggers:
        step = steps.setdefault((schema, table), Step(f"Drop the triggers of {schema}.{table}", []))
        step.statements.append(f"DROP TRIGGER IF EXISTS {identifier(trigger)} ON {identifier(schema, table)}")
    return list(steps.values())
