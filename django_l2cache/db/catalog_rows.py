"""Reads from each database's system tables what it does on its own."""

import re
from collections.abc import Callable
from typing import NamedTuple

from .drivers import Driver


class CatalogRow(NamedTuple):
    """
    These kinds say that `events` in `table` make the database act. `name` says what acts.

    "deletes from", "updates" and "writes" have another table as their text, "calls" a function and "runs"
    a body. No text means that it is not known. Any other kind is a property of a table or of the database.
    """

    kind: str
    table: str = ""
    name: str = ""
    text: str | None = None
    events: str = ""


# 16384 is the first id of an object that did not come with the server.
POSTGRESQL = """
    WITH actors (class, id, relation, name, events) AS (
        SELECT tableoid, oid, tgrelid, 'trigger ' || tgname, concat_ws(' ',
            CASE WHEN tgtype & 4 > 0 THEN 'insert' END, CASE WHEN tgtype & 16 > 0 THEN 'update' END,
            CASE WHEN tgtype & 40 > 0 THEN 'delete' END)
        FROM pg_catalog.pg_trigger WHERE NOT tgisinternal
        UNION ALL SELECT tableoid, oid, adrelid, 'column default', 'insert update' FROM pg_catalog.pg_attrdef
        UNION ALL SELECT tableoid, oid, conrelid, 'constraint ' || conname, 'insert update'
        FROM pg_catalog.pg_constraint WHERE contype = 'c'
        UNION ALL SELECT domain.tableoid, domain.oid, attrelid, 'domain ' || typname, 'insert update'
        FROM pg_catalog.pg_type domain JOIN pg_catalog.pg_attribute ON atttypid = domain.oid
        WHERE typtype = 'd' AND domain.oid >= 16384
        UNION ALL SELECT checks.tableoid, checks.oid, attrelid, 'constraint ' || conname, 'insert update'
        FROM pg_catalog.pg_constraint checks JOIN pg_catalog.pg_attribute ON atttypid = contypid
        WHERE contypid >= 16384
        UNION ALL SELECT tableoid, oid, polrelid, 'policy ' || polname, 'insert update delete'
        FROM pg_catalog.pg_policy
        UNION ALL SELECT rule.tableoid, rule.oid, ev_class, 'rule ' || rulename, 'insert update delete'
        FROM pg_catalog.pg_rewrite rule JOIN pg_catalog.pg_class view ON view.oid = ev_class
        WHERE rule.oid >= 16384 AND CASE
            WHEN ev_type = '1' AND relname IN (
                SELECT relname FROM pg_catalog.pg_class WHERE relkind IN ('r', 'p'))
            THEN pg_catalog.pg_relation_is_updatable(ev_class, false) > 0 ELSE true END
    )
    SELECT CASE WHEN proname IS NULL THEN 'writes' ELSE 'calls' END,
        own.relname::text, name, coalesce(proname, other.relname)::text, events
    FROM actors JOIN pg_catalog.pg_class own ON own.oid = relation
    JOIN pg_catalog.pg_depend ON (classid, objid) = (class, id)
    LEFT JOIN pg_catalog.pg_proc routine ON (refclassid, refobjid) = (routine.tableoid, routine.oid)
    LEFT JOIN pg_catalog.pg_class other ON (refclassid, refobjid) = (other.tableoid, other.oid)
        AND class = 'pg_catalog.pg_rewrite'::regclass AND own.relkind <> 'm'
        AND (other.oid <> own.oid OR own.relkind <> 'v')
    WHERE proname IS NOT NULL OR other.relname IS NOT NULL

    UNION SELECT kind, parent.relname::text, 'foreign key', child.relname::text, event
    FROM pg_catalog.pg_constraint
    JOIN pg_catalog.pg_class parent ON parent.oid = confrelid
    JOIN pg_catalog.pg_class child ON child.oid = conrelid,
    LATERAL (VALUES
        ('delete', CASE WHEN confdeltype = 'c' THEN 'deletes from'
                        WHEN confdeltype IN ('n', 'd') THEN 'updates' END),
        ('update', CASE WHEN confupdtype IN ('c', 'n', 'd') THEN 'updates' END)) AS kinds (event, kind)
    WHERE contype = 'f' AND kind IS NOT NULL

    UNION SELECT 'inherits', parent.relname::text, '', child.relname::text, ''
    FROM pg_catalog.pg_inherits
    JOIN pg_catalog.pg_class parent ON parent.oid = inhparent AND parent.relkind IN ('r', 'p')
    JOIN pg_catalog.pg_class child ON child.oid = inhrelid

    UNION SELECT kind, relname::text, 'foreign server', NULL, 'insert update delete'
    FROM pg_catalog.pg_class relation, LATERAL (VALUES
        (CASE WHEN relrowsecurity THEN 'row security' END),
        (CASE WHEN relkind IN ('v', 'm') THEN 'view' WHEN relkind = 'f' THEN 'runs' END),
        (CASE WHEN relkind = 'v' AND relname NOT IN (
            SELECT relname FROM pg_catalog.pg_class WHERE relkind IN ('r', 'p')) THEN 'borrows rows' END),
        (CASE WHEN relhassubclass AND NOT (relkind = 'p' AND EXISTS (
            SELECT FROM pg_catalog.pg_index WHERE indrelid = relation.oid AND indisprimary AND indnatts = 1
        )) THEN 'repeats keys' END)) AS kinds (kind)
    WHERE relation.oid >= 16384 AND kind IS NOT NULL AND relkind IN ('r', 'p', 'v', 'm', 'f')

    UNION SELECT 'function', '', proname::text, CASE
        WHEN lanname IN ('sql', 'plpgsql') AND prosrc <> '' AND (provolatile = 'v' OR NOT EXISTS (
            SELECT FROM pg_catalog.pg_depend
            WHERE (classid, objid, deptype) = (routine.tableoid, routine.oid, 'e'))) THEN prosrc
        WHEN provolatile <> 'v' THEN '' END, lanname::text
    FROM pg_catalog.pg_proc routine JOIN pg_catalog.pg_language language ON language.oid = prolang
    WHERE routine.oid >= 16384 AND proname !~ '^l2cache_'

    UNION ALL SELECT 'built in', '', '', string_agg(proname::text, ' '), '' FROM pg_catalog.pg_proc
    WHERE oid < 16384 AND proname NOT IN ('query_to_xml', 'query_to_xml_and_xmlschema', 'ts_stat')
"""

# The calls in policies that the catalog does not show to be safe. The text is "own" for a project's function.
# The calls come from the parse tree, since to print a policy locks its table. The last two patterns find
# words such as CURRENT_DATE, and a text that is made into a time, which may be "now".
POSTGRESQL_POLICIES = r"""
    SELECT 'policy calls', relname::text, coalesce(routine.oid::regproc::text, 'now'),
        CASE WHEN routine.oid >= 16384 AND lanname NOT IN ('c', 'internal') THEN 'own' END, ''
    FROM pg_catalog.pg_policy JOIN pg_catalog.pg_class own ON own.oid = polrelid,
    pg_catalog.regexp_matches(polqual::text,
        ':(?:funcid|opfuncid|aggfnoid|winfnoid) ([1-9]\d*)|SQLVALUEFUNCTION :op [0-8] '
        '|:resulttype (?:1082|1083|1114|1184|1266) :resultcollid 0 :coerceformat', 'g') AS found
    LEFT JOIN pg_catalog.pg_proc routine ON routine.oid = found[1]::oid
    LEFT JOIN pg_catalog.pg_language language ON language.oid = prolang
    WHERE relrowsecurity AND polcmd IN ('r', '*') AND CASE
        WHEN routine.oid >= 16384 THEN provolatile = 'i' AND lanname IN ('c', 'internal')
        ELSE provolatile = 'i' OR routine.oid IN (
            SELECT castfunc FROM pg_catalog.pg_cast WHERE casttarget <> 'pg_catalog.timetz'::regtype
            UNION ALL SELECT oprcode FROM pg_catalog.pg_operator WHERE oid < 16384)
    END IS NOT TRUE
"""
# A name counts only if all that it can mean is built in and immutable. A type's name can be called as a cast.
POSTGRESQL_IMMUTABLE = """
    SELECT 'immutable', '', '', string_agg(name, ' '), '' FROM (
        SELECT lower(name) AS name FROM (
            SELECT proname::text, oid < 16384 AND provolatile = 'i' FROM pg_catalog.pg_proc
            UNION ALL SELECT typname::text, type.oid < 16384 AND provolatile = 'i'
            FROM pg_catalog.pg_type type JOIN pg_catalog.pg_proc input ON input.oid = typinput
            WHERE typrelid = 0 AND typcategory <> 'A'
        ) AS meanings (name, is_safe) GROUP BY 1 HAVING bool_and(is_safe)
    ) AS names
"""
# An extension's overloads, such as those of citext, do for its types what the listed functions do.
POSTGRESQL_OWN_FUNCTIONS = """
    SELECT DISTINCT 'own function', '', lower(proname), '', '' FROM pg_catalog.pg_proc routine
    WHERE oid >= 16384 AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend
        WHERE (classid, objid, deptype) = (routine.tableoid, routine.oid, 'e'))
"""

# Without a LIMIT of its own, a query obeys the session's sql_select_limit.
NO_LIMIT = "LIMIT 18446744073709551615"
# In Oracle mode a body calls procedures by their bare names.
MYSQL = f"""
    SELECT IF(delete_rule = 'CASCADE', 'deletes from', 'updates'),
           referenced_table_name, 'foreign key', table_name, 'delete'
    FROM information_schema.referential_constraints
    WHERE constraint_schema = DATABASE() AND delete_rule NOT IN ('RESTRICT', 'NO ACTION')
    UNION ALL SELECT 'updates', referenced_table_name, 'foreign key', table_name, 'update'
    FROM information_schema.referential_constraints
    WHERE constraint_schema = DATABASE() AND update_rule NOT IN ('RESTRICT', 'NO ACTION')
    UNION ALL SELECT 'runs', event_object_table, CONCAT('trigger ', trigger_name),
           IF(INSTR(sql_mode, 'ORACLE'), NULL, action_statement), LOWER(event_manipulation)
    FROM information_schema.triggers WHERE event_object_schema = DATABASE()
    UNION ALL SELECT 'function', '', routine_name,
           IF(INSTR(sql_mode, 'ORACLE'), NULL, routine_definition), LOWER(routine_type)
    FROM information_schema.routines WHERE routine_schema = DATABASE()
    UNION ALL SELECT 'engine', table_name, IF(table_type = 'VIEW', 'view', engine), NULL, ''
    FROM information_schema.tables
    WHERE table_schema = DATABASE() AND (table_type = 'VIEW' OR engine <> 'InnoDB')
    UNION ALL SELECT 'database', '', DATABASE(), VERSION(), '' {NO_LIMIT}
"""
MYSQL_VIRTUAL_COLUMNS = f"""
    SELECT 'virtual column', table_name, column_name, generation_expression FROM information_schema.columns
    WHERE table_schema = DATABASE() AND INSTR(extra, 'VIRTUAL') {NO_LIMIT}
"""
# Others may keep their rows in another table.
PLAIN_ENGINES = {"myisam", "aria", "memory", "csv", "archive", "rocksdb", "blackhole"}
_grant_in = re.compile(r"GRANT (.+) ON (?:\*|[`\"]?(.+?)[`\"]?)\.\* TO ").match

SQLITE_TRIGGERS = "SELECT 'runs', tbl_name, 'trigger ' || name, sql, '' FROM {} WHERE type = 'trigger'"
SQLITE = f"""
    SELECT CASE on_delete WHEN 'CASCADE' THEN 'deletes from' ELSE 'updates' END,
           "table", 'foreign key', name, 'delete'
    FROM sqlite_master, pragma_foreign_key_list(name)
    WHERE type = 'table' AND on_delete NOT IN ('RESTRICT', 'NO ACTION')
    UNION SELECT 'updates', "table", 'foreign key', name, 'update'
    FROM sqlite_master, pragma_foreign_key_list(name)
    WHERE type = 'table' AND on_update NOT IN ('RESTRICT', 'NO ACTION')
    UNION SELECT 'view', name, '', NULL, '' FROM sqlite_master WHERE type = 'view'
    UNION SELECT 'borrows rows', name, '', NULL, '' FROM sqlite_master WHERE type = 'view'
    UNION SELECT 'writes', name, 'conflict clause', name, 'insert update' FROM sqlite_master
    WHERE type = 'table' AND sql LIKE '%conflict%replace%'
    UNION {SQLITE_TRIGGERS.format("sqlite_master")}
"""
_sqlite_event_in = re.compile(
    r"CREATE TRIGGER\s+(?:\w+|\"[^\"]+\")\s+(?:before|after)\s+(insert|update|delete)\s", re.IGNORECASE
).match
EVERY_EVENT = "insert update delete"


def _ask(driver: Driver, sql: str) -> list[CatalogRow]:
    return [CatalogRow(*row) for row in driver.ask_apart(sql)]


def _of_postgresql(driver: Driver) -> list[CatalogRow]:
    return _ask(driver, POSTGRESQL)


def _of_mysql(driver: Driver) -> list[CatalogRow]:
    rows = _ask(driver, MYSQL)
    for _, table, engine, _, _ in [row for row in rows if row.kind == "engine"]:
        rows.append(CatalogRow("view" if engine == "view" else "no transactions", table))
        if engine.lower() not in PLAIN_ENGINES:
            rows.append(CatalogRow("borrows rows", table))
            rows.append(
                CatalogRow("runs", table, "view" if engine == "view" else "engine", None, EVERY_EVENT)
            )
    [database] = [row for row in rows if row.kind == "database"]  # The last row: it shows that all came.
    if not _sees_everything([row[0] for row in driver.ask("SHOW GRANTS")], database.name, str(database.text)):
        rows.append(CatalogRow("incomplete"))
    return rows


def _sees_everything(grants: list[str], database: str, version: str) -> bool:
    """MySQL silently leaves out the triggers and foreign keys for which an account has no privilege."""
    enough = {"ALL PRIVILEGES", "TRIGGER"}
    if "MariaDB" in version and [int(part) for part in version.split(".")[:2]] >= [10, 11]:
        enough |= {"INSERT", "UPDATE", "DELETE"}  # MariaDB then lists triggers without their bodies.
    if any(grant.startswith("REVOKE") and database in grant for grant in grants):
        return False
    found = [match.groups() for match in map(_grant_in, grants) if match]
    return any(enough & {*names.split(", ")} and _is_like(database, where or "%") for names, where in found)


def _is_like(name: str, pattern: str) -> bool:
    parts = ({"%": ".*", "_": "."}.get(part) or re.escape(part[-1]) for part in re.findall(r"\\?.", pattern))
    return re.fullmatch("".join(parts), name) is not None


def _of_sqlite(driver: Driver, sql: str = SQLITE) -> list[CatalogRow]:
    return [_with_sqlite_event(row) if row.kind == "runs" else row for row in _ask(driver, sql)]


def _with_sqlite_event(trigger: CatalogRow) -> CatalogRow:
    match = _sqlite_event_in(trigger.text or "")
    return trigger._replace(events=match[1].lower() if match else EVERY_EVENT)


def temporary_triggers(driver: Driver) -> list[CatalogRow]:
    """SQLite's. Only the connection that made them has them."""
    return _of_sqlite(driver, SQLITE_TRIGGERS.format("sqlite_temp_master"))


def virtual_columns(driver: Driver) -> list[CatalogRow]:
    """MySQL's. MariaDB lets them read the clock."""
    return _ask(driver, MYSQL_VIRTUAL_COLUMNS)


def policy_calls(driver: Driver) -> list[CatalogRow]:
    """Some servers hide pg_proc, which a database without policies has no need to read."""
    has_policies = driver.ask_apart("SELECT 1 FROM pg_catalog.pg_policy LIMIT 1")
    return _ask(driver, POSTGRESQL_POLICIES) if has_policies else []


def immutable_functions(driver: Driver) -> list[CatalogRow]:
    return _ask(driver, POSTGRESQL_IMMUTABLE)


def own_functions(driver: Driver) -> list[CatalogRow]:
    """A server that hides pg_proc would otherwise never have even a count() cached."""
    [[may_read]] = driver.ask_apart("SELECT pg_catalog.has_table_privilege('pg_catalog.pg_proc', 'SELECT')")
    return _ask(driver, POSTGRESQL_OWN_FUNCTIONS) if may_read else []


Reader = Callable[[Driver], list[CatalogRow]]
READERS: dict[str, Reader] = {"postgresql": _of_postgresql, "mysql": _of_mysql, "sqlite": _of_sqlite}
# The readers of what can change the result of a read without any write.
READERS_OF_VARYING: dict[str, Reader] = {"postgresql": policy_calls, "mysql": virtual_columns}
