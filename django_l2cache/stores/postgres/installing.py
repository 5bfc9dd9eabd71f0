"""Works out the steps that put the log and the triggers in place, repair them, or take them away."""

import json
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TextIO

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper

from ...conf import Config
from ...conf.key_columns import key_columns
from ...conf.tables import Tables
from ...core.names import bare_table
from ..base import StoreError
from . import log, reading
from .catalog import ALWAYS, LIGHT_TRIGGER, REPLICA, ROW_TRIGGER, Catalog, Relation, Trigger, read_catalog
from .checksums import is_ours
from .status import TriggerStatus
from .steps import Step, run_steps
from .wire import ask, identifier, literal

PATIENCE = "10s"  # For reading the text of a view whose table is locked. That wait holds up no writer.
# Triggers with keys take several times the memory, in each connection that writes their table. So a table
# that each tenant has gets the light one if there are this many tenants, or this many tables in all.
MANY_SCHEMAS, MANY_TABLES = 100, 1000
EVENTS = {
    "l2cache_insert": ("INSERT", " REFERENCING NEW TABLE AS new_rows"),
    "l2cache_update": ("UPDATE", " REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows"),
    "l2cache_delete": ("DELETE", " REFERENCING OLD TABLE AS old_rows"),
    "l2cache_truncate": ("TRUNCATE", ""),
    LIGHT_TRIGGER: ("INSERT OR UPDATE OR DELETE OR TRUNCATE", ""),
    ROW_TRIGGER: ("INSERT OR UPDATE OR DELETE", ""),
}
# ENABLE TRIGGER ALL, with which pg_restore ends, would else make the trigger fire for each row of any write.
EACH_REPLICATED_ROW = "ROW WHEN (pg_catalog.current_setting('session_replication_role') = 'replica')"
# django-tenants migrates with a tenant's schema first on the path, and that schema may be dropped.
NEW_HOME = f"""(SELECT nspname::text FROM pg_catalog.pg_namespace n
    WHERE nspname IN ('public', pg_catalog.current_schema())
    AND pg_catalog.has_schema_privilege(oid, 'CREATE')
    AND NOT EXISTS (SELECT FROM pg_catalog.pg_class WHERE relnamespace = n.oid AND relname = '{log.LOG}')
    ORDER BY nspname = 'public' DESC LIMIT 1)"""


class InstalledTrigger(NamedTuple):
    schema: str
    table: str
    name: str


def primaries(config: Config) -> list[str]:
    """Return an alias for each PostgreSQL database that takes writes, the default one first."""
    found: dict[tuple[object, ...], str] = {}
    for alias in sorted(connections, key=lambda alias: alias != "default"):
        if alias not in config.replicas and (connection := connections[alias]).vendor == "postgresql":
            given = connection.settings_dict
            place = (given["HOST"], given["PORT"], given["NAME"], given["OPTIONS"].get("service"))
            found.setdefault(place, alias)
    return list(found.values())


def find_homes(connection: BaseDatabaseWrapper, config: Config) -> list[str]:
    """Return the schema of the log, and that of a log which processes without LOG_SCHEMA would use."""
    homes = (ask(connection, log.select_home(schema)) for schema in dict.fromkeys([config.log_schema, None]))
    return list(dict.fromkeys(filter(None, homes)))


def install_steps(alias: str, config: Config, tables: Tables, *, everything: bool = False) -> list[Step]:
    """Return what is left to do, or with `everything` also what has been done. Steps can be repeated."""
    connection = _connect(alias)
    homes = find_homes(connection, config)
    if not (home := config.log_schema or next(iter(homes), None) or ask(connection, NEW_HOME)):
        raise StoreError(
            f"The user of {alias!r} may create tables neither in public nor in its own schema. "
            "Name a schema in LOG_SCHEMA."
        )
    if len(home.encode()) > 63 or "$" in home:
        raise StoreError(f"LOG_SCHEMA must be a name of at most 63 bytes, without '$', and not {home!r}.")
    status = TriggerStatus(connection, config, tables, home, PATIENCE)
    functions = {function.name: function for function in log.shared_functions(home)}
    trigger_steps: list[Step] = []
    schemas = Counter(each.name for each in status.catalog.relations.values())
    for relation in _choose_relations(status):
        is_light = schemas[relation.name] >= (2 if schemas.total() >= MANY_TABLES else MANY_SCHEMAS)
        if keyed := None if is_light else _choose_keys_function(tables, home, relation):
            functions[keyed.name] = keyed
        trigger_steps += _put_triggers(home, relation, keyed, is_light=is_light, everything=everything)
    # Tables that this project has no model for may be cached by another.
    wanted = {(each.schema, each.name) for found in status.relations.values() for each in found.values()}
    unwanted = tables.known - status.relations.keys()
    surplus = [
        trigger
        for trigger in _find_triggers(connection, home)
        if (trigger.schema, trigger.table) not in wanted and bare_table(trigger.table) in unwanted
    ]
    return [
        *(_open_schema(connection, home) if config.log_schema else ()),
        *_install_log(connection, home, status.catalog, functions.values(), everything=everything),
        *(step for former in homes if former != home for step in _retire(connection, former, home)),
        *trigger_steps,
        *_drop_triggers(surplus),
    ]


def uninstall_steps(alias: str, config: Config) -> list[Step]:
    connection, steps = _connect(alias), []
    for home in find_homes(connection, config):
        functions = read_catalog(connection, home, (), PATIENCE).functions
        tables = (identifier(home, log.LOG), identifier(home, log.FIGURES))
        drops = [f"DROP TABLE IF EXISTS {', '.join(tables)}", *_drop_functions(home, functions)]
        steps += [
            Step("Stop all readers", _drop_functions(home, [reading.CATCH_UP, reading.CATCH_UP_OF_0_2])),
            *_drop_triggers(_find_triggers(connection, home)),
            Step("Drop the log and its functions", drops, tables[0], stops_reads=True),
        ]
    return steps


def install_after_migrate(
    using: str,
    config: Config,
    tables: Tables,
    verbosity: int = 1,
    stdout: TextIO | None = None,
    **kwargs: object,
) -> None:
    """A table that is left without triggers is only not cached, so that does not fail the migration."""
    is_primary = connections[using].vendor == "postgresql" and using not in config.replicas
    if config.version_store != "database" or not config.namespaces or not is_primary:
        return
    try:
        steps = install_steps(using, config, tables)
        failures = run_steps(using, steps)
    except StoreError as error:
        steps, failures = [], [str(error)]
    for step in steps if verbosity >= 2 else ():
        print(f"django_l2cache: {step.description}", file=stdout or sys.stdout)
    for failure in failures:
        print(f"django_l2cache could not do this, so less is cached. {failure}", file=sys.stderr)


def _connect(alias: str) -> BaseDatabaseWrapper:
    connection = connections[alias]
    if connection.vendor != "postgresql":
        raise StoreError(
            f"The store 'database' needs PostgreSQL, but {alias!r} is {connection.display_name}."
        )
    connection.cursor().close()  # A cursor connects, and lets django-tenants set its path.
    return connection


def _open_schema(connection: BaseDatabaseWrapper, home: str) -> Iterator[Step]:
    """Every role may use LOG_SCHEMA, unless that would let it reach anything besides the store."""
    is_closed = ask(
        connection,
        f"""(SELECT (NOT has_schema_privilege('public', n.oid, 'USAGE') AND pg_has_role(nspowner, 'USAGE')
        AND NOT EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relname !~ '^django_l2cache_')
        AND NOT EXISTS (SELECT FROM pg_proc WHERE pronamespace = n.oid AND proname !~ '^l2cache_'))::text
        FROM pg_namespace n WHERE nspname = {literal(home)})""",
    )
    grant = f"GRANT USAGE ON SCHEMA {identifier(home)} TO PUBLIC"
    if not is_closed:
        yield Step(f"Create the schema {home}", [f"CREATE SCHEMA IF NOT EXISTS {identifier(home)}", grant])
    elif is_closed == "true":
        yield Step(f"Let all roles use the schema {home}", [grant])


def _install_log(
    connection: BaseDatabaseWrapper,
    home: str,
    found: Catalog,
    writing: Iterable[log.Function],
    *,
    everything: bool,
) -> Iterator[Step]:
    table, owner = identifier(home, log.LOG), identifier(found.log.owner) if found.log else "CURRENT_USER"

    def create(function: log.Function) -> list[str]:
        name = f"FUNCTION {function.signature(home)}"
        return [
            function.definition(home),
            f"ALTER {name} OWNER TO {owner}",
            f"GRANT ALL ON {name} TO {owner}",
            f"GRANT ALL ON {name} TO PUBLIC" if function.is_public else f"REVOKE ALL ON {name} FROM PUBLIC",
        ]

    def needs_repair(function: log.Function) -> bool:
        right = (function.body, "SECURITY DEFINER" in function.options, True, function.is_public)
        return everything or found.functions.get(function.name) != right

    statements = [statement for each in writing if needs_repair(each) for statement in create(each)]
    is_blocked = found.log is not None and not found.log.owner_can_log
    is_guarded = found.log and found.log.guards == [ALWAYS, ALWAYS, REPLICA] and not found.log.is_public
    if everything or is_blocked or not is_guarded:
        unblocking = [
            f"GRANT USAGE ON SCHEMA {identifier(home)} TO {owner}",
            f"GRANT ALL ON {table} TO {owner}",
            f"ALTER TABLE {table} NO FORCE ROW LEVEL SECURITY",
        ]
        statements = [
            *log.create_tables(home),
            f"REVOKE ALL ON {table} FROM PUBLIC",
            *(unblocking if is_blocked else ()),
            *statements,
            *log.create_guards(home),
            # A snapshot from before a new log must not pass for one that has read all of it.
            f"SELECT {identifier(home, log.INVALIDATE)}()",
        ]
        yield Step(f"Create the log and its functions in the schema {home}", statements, table, is_blocked)
    elif statements:
        yield Step(f"Create the functions that write the log in the schema {home}", statements)
    # This is a later transaction, so its xid is above that of each writer which the repair came too late for.
    readers = reading.functions(home, connection.pg_version)  # type: ignore[attr-defined]
    if statements or any(map(needs_repair, readers)):
        yield Step(
            "Create the functions that read the log", [each for one in readers for each in create(one)]
        )


def _retire(connection: BaseDatabaseWrapper, former: str, home: str) -> Iterator[Step]:
    """Processes without LOG_SCHEMA still find the former log. They must stop reading, and still be heard."""
    functions = read_catalog(connection, former, (), PATIENCE).functions
    if readers := [name for name in (reading.CATCH_UP, reading.CATCH_UP_OF_0_2) if name in functions]:
        body = f"BEGIN RETURN {identifier(home, log.INVALIDATE)}(slots); END"
        forward = log.invalidator(former)._replace(body=body).definition(former)
        yield Step(f"Retire the log in the schema {former}", [*_drop_functions(former, readers), forward])


def _choose_relations(status: TriggerStatus) -> Iterable[Relation]:
    """Leave alone somebody else's table that only shares its name with one of the site's."""
    chosen = {oid: each for found in status.relations.values() for oid, each in found.items()}
    sources = {oid for each in chosen.values() for oid in each.sources}
    for namesakes in status.namesakes.values():
        if not all(each.is_foreign for each in namesakes):
            for each in namesakes:
                if each.is_foreign and each.oid not in sources:
                    del chosen[each.oid]
    return chosen.values()


def _choose_keys_function(tables: Tables, home: str, relation: Relation) -> log.Function | None:
    # Rows of a foreign partition cannot be handed to a trigger, and such tables count as a whole anyway.
    if relation.kind != "r" or relation.sources:
        return None
    wanted = key_columns(tables).get(bare_table(relation.name), {})
    columns = {name: is_uuid for name, is_uuid in relation.is_uuid.items() if name.casefold() in wanted}
    return log.keys_function(home, columns) if columns else None


def _put_triggers(
    home: str, relation: Relation, keyed: log.Function | None, *, is_light: bool, everything: bool
) -> Iterator[Step]:
    table, needed = identifier(relation.schema, relation.name), relation.needed_triggers(is_light=is_light)
    surplus = sorted(relation.triggers.keys() & EVENTS.keys() - needed.keys())
    statements = [f"DROP TRIGGER IF EXISTS {name} ON {table}" for name in surplus]
    for name, enabled in needed.items():
        events, referencing = EVENTS[name]
        function, referencing = (keyed.name, referencing) if keyed and referencing else (log.WHOLE_TABLE, "")
        if everything or relation.triggers.get(name) != Trigger(enabled, function, name == ROW_TRIGGER):
            level, mode = (EACH_REPLICATED_ROW, "REPLICA") if name == ROW_TRIGGER else ("STATEMENT", "ALWAYS")
            statements += [
                f"CREATE OR REPLACE TRIGGER {name} AFTER {events} ON {table}{referencing} "
                f"FOR EACH {level} EXECUTE FUNCTION {identifier(home, function)}()",
                f"ALTER TABLE ONLY {table} ENABLE {mode} TRIGGER {name}",
            ]
    if statements:
        yield Step(f"Add triggers to {relation}", statements, table, stops_reads=bool(surplus))


def _find_triggers(connection: BaseDatabaseWrapper, home: str) -> list[InstalledTrigger]:
    """Return the triggers on the user's tables that write this log."""
    query = f"""to_json(ARRAY(SELECT ARRAY[n.nspname, relname, tgname] FROM pg_trigger
        JOIN pg_proc p ON p.oid = tgfoid JOIN pg_namespace home ON home.oid = pronamespace
        JOIN pg_class c ON c.oid = tgrelid JOIN pg_namespace n ON n.oid = relnamespace
        WHERE home.nspname = {literal(home)} AND {is_ours("proname")}
        AND relname NOT IN ('{log.LOG}', '{log.FIGURES}') ORDER BY 1))::text"""
    return [InstalledTrigger(*row) for row in json.loads(ask(connection, query))]


def _drop_triggers(triggers: list[InstalledTrigger]) -> list[Step]:
    steps: dict[str, Step] = {}
    for trigger in triggers:
        table = identifier(trigger.schema, trigger.table)
        description = f"Drop the triggers of {trigger.schema}.{trigger.table}"
        step = steps.setdefault(table, Step(description, [], table, stops_reads=True))
        step.statements.append(f"DROP TRIGGER IF EXISTS {identifier(trigger.name)} ON {table}")
    return list(steps.values())


def _drop_functions(home: str, names: Iterable[str]) -> list[str]:
    return [f"DROP FUNCTION IF EXISTS {identifier(home, name)}" for name in names]
