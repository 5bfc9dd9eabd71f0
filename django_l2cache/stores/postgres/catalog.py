"""Reads from PostgreSQL's catalog what there is of the store, and of the tables that it is to follow."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from django.db.backends.base.base import BaseDatabaseWrapper

from . import checksums, log
from .checksums import IS_RELATION, is_ours
from .wire import array, ask, literal

ALWAYS, REPLICA = "A", "R"  # How a trigger is enabled.
# Logical replication fires only triggers on rows.
STATEMENT_TRIGGERS = ("l2cache_insert", "l2cache_update", "l2cache_delete", "l2cache_truncate")
LIGHT_TRIGGER = "l2cache_any"  # One does for all four, in a third of the memory, but cannot log keys.
ROW_TRIGGER = "l2cache_replicated"


class Trigger(NamedTuple):
    enabled: str
    function: str | None  # None if the function is in another schema than the log.
    has_condition: bool


@dataclass(frozen=True)
class Relation:
    oid: int
    schema: str
    name: str
    kind: str
    checksum: int
    sources: list[int]  # The relations whose writes change this one.
    triggers: dict[str, Trigger]
    is_uuid: dict[str, bool]  # Its integer and UUID columns.
    definition: str | None  # A SELECT of the view, or of the conditions of its row security.
    # Whether the relation is off the search path and somebody else's, as a namesake in an archive is.
    is_foreign: bool = field(compare=False)
    may_insert: bool = field(compare=False)

    def __str__(self) -> str:
        return f"{self.schema}.{self.name}"

    def needed_triggers(self, *, is_light: bool) -> dict[str, str]:
        """Map the name of each trigger that the relation needs to how it must be enabled."""
        names = (LIGHT_TRIGGER,) if is_light else STATEMENT_TRIGGERS
        needed = dict.fromkeys(names if self.kind in ("r", "p") else (), ALWAYS)
        # A partitioned table would hand a trigger on rows down to its partitions, which have their own.
        return {**needed, ROW_TRIGGER: REPLICA} if self.kind == "r" else needed


class InstalledFunction(NamedTuple):
    body: str
    has_owners_rights: bool  # Whether it is SECURITY DEFINER.
    is_owned: bool  # Whether the log's owner owns it, and may call it.
    is_public: bool


class InstalledLog(NamedTuple):
    owner: str
    checksum: str
    owner_can_log: bool
    is_public: bool
    guards: list[str]  # How each trigger on the log and the figures is enabled.
    changed_by: int  # The xid of the last transaction that changed the checksum.
    next_xid: int
    other_databases_xids: list[int]
    has_missed_write: bool  # Whether a running transaction could not write the log. A standby cannot tell.


class Catalog(NamedTuple):
    log: InstalledLog | None
    functions: dict[str, InstalledFunction]
    relations: dict[int, Relation]

    def is_writing(self, home: str, name: str | None) -> bool:
        """Tell whether a trigger that calls this function is sure to write the log."""
        function, writer = self.functions.get(name or ""), self.functions.get(log.WRITE)
        if not (self.log and self.log.owner_can_log):
            return False
        # Another owner's right to the log could lapse and come back with no trace in the checksum.
        if not (function and function.is_owned and function.has_owners_rights):
            return False
        if log.WRITE in function.body:
            return writer is not None and writer.is_owned and writer.body == log.writer(home).body
        return log.LOG in function.body  # The functions of release 0.2 write the log themselves.


# A statement fires the triggers of the table that it names, and none of that table's parents or children.
_SOURCES = """(
    SELECT inhrelid FROM pg_inherits WHERE inhparent = c.oid
    UNION SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid
    UNION SELECT refobjid FROM pg_rewrite r
        JOIN pg_depend ON classid = r.tableoid AND objid = r.oid AND refclassid = c.tableoid
        WHERE ev_class = c.oid AND c.relkind = 'v' AND ev_type = '1' AND refobjid <> ev_class
    UNION SELECT refobjid FROM pg_policy p
        JOIN pg_depend ON classid = p.tableoid AND objid = p.oid AND refclassid = c.tableoid
        WHERE polrelid = c.oid) AS sources (oid)"""
_RELATIONS = f"""SELECT c.oid::int8, n.nspname AS schema, c.relname AS name, c.relkind AS kind,
    {checksums.RELATION_CHECKSUM} AS checksum,
    ARRAY(SELECT oid::int8 FROM {_SOURCES} ORDER BY 1) AS sources,
    (SELECT json_object_agg(tgname, json_build_array(
            tgenabled, CASE WHEN pronamespace = (TABLE home) THEN proname END, tgqual IS NOT NULL))
        FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid WHERE tgrelid = c.oid AND {is_ours("tgname")}
    ) AS triggers,
    (SELECT coalesce(json_object_agg(attname, atttypid = 'uuid'::regtype ORDER BY attname), '{{}}')
        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0
        AND atttypid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype, 'uuid'::regtype)) AS is_uuid,
    CASE WHEN c.relkind = 'v' THEN pg_get_viewdef(c.oid) WHEN c.relrowsecurity THEN (
        SELECT 'SELECT ' || string_agg(pg_get_expr(polqual, polrelid), ', ' ORDER BY oid)
        FROM pg_policy WHERE polrelid = c.oid AND polcmd IN ('r', '*')) END AS definition,
    NOT (pg_table_is_visible(c.oid) OR pg_has_role(c.relowner, 'USAGE')
        OR c.relowner IN (SELECT relowner FROM log)) AS is_foreign,
    has_table_privilege(c.oid, 'INSERT') AND has_schema_privilege(n.oid, 'USAGE') AS may_insert
FROM reached JOIN pg_class c ON c.relname = reached.name AND {IS_RELATION}
JOIN pg_namespace n ON n.oid = c.relnamespace ORDER BY n.nspname, c.relname"""
# The catalog has xids of 32 bits. age() counts from the next xid, which turns them into those of the log.
_LOG = f"""SELECT pg_get_userbyid(c.relowner) AS owner, {checksums.LOG_CHECKSUM} AS checksum,
    {checksums.OWNER_CAN_LOG} AS owner_can_log,
    has_any_column_privilege('public', c.oid, 'SELECT') AS is_public,
    ARRAY(SELECT tgenabled FROM pg_trigger JOIN pg_class t ON t.oid = tgrelid WHERE {is_ours("tgname")}
        AND t.relnamespace = c.relnamespace AND t.relname IN (c.relname, '{log.FIGURES}')
        ORDER BY 1) AS guards,
    origin - (SELECT min(age(xid)) FROM unnest({checksums.LOG_XMINS}) AS xid) AS changed_by,
    greatest(origin, snapshot_end::text::int8) AS next_xid,
    ARRAY(SELECT origin - age(backend_xid) FROM pg_stat_activity
        WHERE datname <> current_database() AND backend_xid IS NOT NULL) AS other_databases_xids,
    EXISTS (SELECT FROM pg_locks JOIN pg_database d ON d.oid = database WHERE datname = current_database()
        AND (locktype, classid, objid) = ('advisory', {log.SPARE_LOCKS}, 0)) AS has_missed_write
FROM log JOIN pg_class c USING (oid), pg_snapshot_xmax(pg_current_snapshot()) AS snapshot_end,
LATERAL (SELECT snapshot_end::text::int8 + age(snapshot_end::xid) OFFSET 0) AS xids (origin)"""
_FUNCTIONS = f"""SELECT json_object_agg(proname, json_build_array(prosrc, prosecdef,
    proowner IN (SELECT relowner FROM log) AND has_function_privilege(proowner, oid, 'EXECUTE'),
    has_function_privilege('public', oid, 'EXECUTE')))
FROM pg_proc WHERE pronamespace = (TABLE home) AND {is_ours("proname")}"""


def read_catalog(
    connection: BaseDatabaseWrapper, home: str, names: Iterable[str], lock_timeout: str
) -> Catalog:
    """Read the relations of these names in every schema, and those whose writes change them."""
    query = f"""(WITH RECURSIVE home AS (SELECT oid FROM pg_namespace WHERE nspname = {literal(home)}),
    log AS (SELECT oid, relowner FROM pg_class WHERE relname = '{log.LOG}' AND relnamespace = (TABLE home)),
    reached (name) AS (
        SELECT unnest({array(names)}::name[])
        UNION SELECT source.relname FROM reached JOIN pg_class c ON c.relname = name AND {IS_RELATION},
        LATERAL {_SOURCES} JOIN pg_class source USING (oid))
    SELECT json_build_array((SELECT to_json(found) FROM ({_LOG}) AS found), ({_FUNCTIONS}),
        ARRAY(SELECT to_json(found) FROM ({_RELATIONS}) AS found))::text)"""
    settings = [
        "SET LOCAL jit = off",  # To compile the query would take far longer than to run it.
        # The text of a view or policy needs a lock on its tables, which a migration may hold for long.
        f"SET LOCAL lock_timeout = '{lock_timeout}'",
    ]
    found_log, functions, relations = json.loads(ask(connection, query, after=settings, undoes=True))
    for each in relations:
        each["triggers"] = {name: Trigger(*values) for name, values in (each["triggers"] or {}).items()}
    return Catalog(
        log=found_log and InstalledLog(**found_log),
        functions={name: InstalledFunction(*values) for name, values in (functions or {}).items()},
        relations={each["oid"]: Relation(**each) for each in relations},
    )
