"""What the catalog says of the cached tables: whose writes change them, and whether those are all logged."""

import json
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from django.db.backends.base.base import BaseDatabaseWrapper

from ...conf.membership import all_models
from ...conf.tables import Tables, table_of
from ...core.names import bare_table
from ...core.reasons import Bypass, Reason
from ...sql.selects import read_select
from .changes import IS_RELATION, SEAL
from .log import LOG
from .wire import array, ask, literal

# Each trigger, to how it must be enabled. Logical replication fires only triggers on rows.
TRIGGERS = {
    **dict.fromkeys(["l2cache_insert", "l2cache_update", "l2cache_delete", "l2cache_truncate"], "A"),
    "l2cache_replicated": "R",
}
# What policies go by. A connection's role and settings are part of its keys.
OF_SESSION = frozenset({"current_setting", "current_role", "current_user", "session_user", "user"})
MAX_SEALED = 32  # A query's own tables are checked as it runs, unless tenants or partitions make them more.

# A statement fires the triggers of the table that it names, and none of that table's parents or children.
_SOURCES = """
    SELECT inhrelid FROM pg_catalog.pg_inherits WHERE inhparent = {0}
    UNION SELECT inhparent FROM pg_catalog.pg_inherits WHERE inhrelid = {0}
    UNION SELECT refobjid FROM pg_catalog.pg_rewrite r JOIN pg_catalog.pg_depend
        ON classid = r.tableoid AND objid = r.oid AND refclassid = 'pg_catalog.pg_class'::regclass
        JOIN pg_catalog.pg_class v ON v.oid = ev_class AND v.relkind = 'v'
        WHERE ev_class = {0} AND ev_type = '1' AND refobjid <> ev_class
    UNION SELECT refobjid FROM pg_catalog.pg_policy p JOIN pg_catalog.pg_depend
        ON classid = p.tableoid AND objid = p.oid AND refclassid = 'pg_catalog.pg_class'::regclass
        WHERE polrelid = {0}"""
_QUERY = f"""(WITH RECURSIVE reached (name) AS (
    SELECT unnest({{names}}::name[])
    UNION SELECT source.relname FROM reached JOIN pg_catalog.pg_class c ON c.relname = name AND {IS_RELATION},
    LATERAL ({_SOURCES.format("c.oid")}) AS sources (oid) JOIN pg_catalog.pg_class source USING (oid)
) SELECT json_agg(json_build_array(
    c.oid::int8, n.nspname, c.relname, c.relkind, {SEAL},
    ARRAY(SELECT oid::int8 FROM ({_SOURCES.format("c.oid")}) AS sources (oid)),
    (SELECT coalesce(json_object_agg(tgname, json_build_array(tgenabled, nspname, proname,
        pg_catalog.has_table_privilege(proowner, {{log}}, 'INSERT'))), '{{{{}}}}')
        FROM pg_catalog.pg_trigger JOIN pg_catalog.pg_proc p ON p.oid = tgfoid
        JOIN pg_catalog.pg_namespace home ON home.oid = pronamespace
        WHERE tgrelid = c.oid AND tgname = ANY ({array(TRIGGERS).replace("{", "{{").replace("}", "}}")})),
    (SELECT coalesce(json_object_agg(attname, atttypid = 'uuid'::regtype ORDER BY attname), '{{{{}}}}')
        FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attnum > 0
        AND atttypid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype, 'uuid'::regtype)),
    CASE WHEN c.relkind = 'v' THEN pg_catalog.pg_get_viewdef(c.oid) WHEN c.relrowsecurity THEN (
        SELECT 'SELECT ' || string_agg(pg_catalog.pg_get_expr(polqual, polrelid), ', ' ORDER BY oid)
        FROM pg_catalog.pg_policy WHERE polrelid = c.oid AND polcmd IN ('r', '*')) END,
    pg_catalog.has_schema_privilege(session_user, n.oid, 'USAGE') OR EXISTS (SELECT FROM pg_catalog.pg_roles r
        WHERE pg_catalog.pg_has_role(session_user, r.oid, 'MEMBER')
        AND pg_catalog.has_schema_privilege(r.oid, n.oid, 'USAGE'))
) ORDER BY n.nspname, c.relname)::text
FROM reached JOIN pg_catalog.pg_class c ON c.relname = name AND {IS_RELATION}
JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace)"""


class Relation(NamedTuple):
    oid: int
    schema: str
    name: str
    kind: str
    seal: int
    sources: list[int]
    # To how each is enabled, its function's schema and name, and whether that may write the log.
    triggers: dict[str, list[object]]
    is_uuid: dict[str, bool]  # Its integer and UUID columns.
    definition: str | None  # A SELECT of the view, or of the conditions of its row security.
    is_reachable: bool  # Whether some role of this user may use its schema.

    def __str__(self) -> str:
        return f"{self.schema}.{self.name}"

    def needed_triggers(self) -> dict[str, str]:
        # A partitioned table would hand a trigger on rows down to its partitions, which have their own.
        count = {"r": 5, "p": 4}.get(self.kind, 0)
        return dict(list(TRIGGERS.items())[:count])

    def is_logged(self, home: str) -> bool:
        found = {name: (each[0], each[1], each[3]) for name, each in self.triggers.items()}
        return all(
            found.get(name) == (enabled, home, True) for name, enabled in self.needed_triggers().items()
        )


class Survey:
    """Tables go by their bare names here. One name stands for the relations of that name in all schemas."""

    def __init__(
        self,
        connection: BaseDatabaseWrapper,
        tables: Tables,
        functions: Iterable[str],
        home: str,
        lock_timeout: str = "100ms",
    ) -> None:
        spellings = {
            _spelling(model._meta.db_table) for model in all_models() if table_of(model) in tables.dependants
        }
        log = f"""(SELECT log.oid FROM pg_catalog.pg_class log, pg_catalog.pg_namespace its
            WHERE its.oid = log.relnamespace AND log.relname = '{LOG}' AND its.nspname = {literal(home)})"""
        query = _QUERY.format(names=array([*spellings, LOG]), log=log)
        settings = [
            "SET LOCAL jit = off",  # To compile the query would take far longer than to run it.
            # The text of a view or policy needs a lock on its tables, which a migration may hold for long.
            f"SET LOCAL lock_timeout = '{lock_timeout}'",
        ]
        rows = json.loads(ask(connection, query, after=settings, undoes=True) or "[]")
        relations = {row[0]: Relation(*row) for row in rows}
        self.size = len(relations)
        self._tables = tables
        self._functions = frozenset(name.casefold() for name in functions)
        self._seals: dict[str, list[int]] = {name: [] for name in (*spellings, LOG)}
        self.relations: dict[str, dict[int, Relation]] = {table: {} for table in tables.dependants}
        # A table, to those whose rows may all change with it.
        self.dependants: dict[str, set[str]] = defaultdict(set)
        for relation in relations.values():
            self._seals.setdefault(relation.name, []).append(relation.seal)
            if relation.is_reachable and (table := bare_table(relation.name)) in self.relations:
                self._follow(table, relation, relations)
        self.everything = (array(self._seals), sum(map(sum, self._seals.values())))
        self._of_queries: dict[tuple[str, ...], tuple[str, int]] = {}
        faults = {table: self._fault(table, home) for table in self.relations}
        # The tables that cannot be cached, to why.
        self.unlogged = {
            table: fault
            for table in tables.namespaces
            for source in sorted(tables.with_sources([table]))
            if (fault := faults[source]) and (source == table or self.relations[source])
        }

    def seal_of(self, tables: tuple[str, ...]) -> tuple[str, int]:
        """Return the names to check for a query of these tables, as SQL, and what their seals add up to."""
        if (found := self._of_queries.get(tables)) is None:
            sources = self._tables.with_sources(tables)
            names = {each.name for table in sources for each in self.relations.get(table, {}).values()}
            names.update(name for name in self._seals if bare_table(name) in sources)
            seals = [seal for name in names for seal in self._seals[name]]
            found = (array(names), sum(seals)) if names and len(seals) <= MAX_SEALED else ("NULL", 0)
            if len(self._of_queries) < 10_000:
                self._of_queries[tables] = found
        return found

    def changed_since(self, older: "Survey") -> list[str]:
        if self._seals[LOG] != older._seals[LOG]:  # The triggers may have lacked the right to it meanwhile.
            return list(self.relations)
        return [table for table, found in self.relations.items() if found != older.relations[table]]

    def _follow(self, table: str, root: Relation, relations: dict[int, Relation]) -> None:
        found, pending = self.relations[table], [root]
        while pending:
            relation = pending.pop()
            found[relation.oid] = relation
            for source in filter(None, map(relations.get, relation.sources)):
                self.dependants[bare_table(source.name)].add(table)
                if source.oid not in found:
                    found[source.oid] = source
                    pending.append(source)

    def _fault(self, table: str, home: str) -> tuple[Reason, str] | None:
        if not self.relations[table]:
            return Reason.NO_TRIGGERS, table
        for relation in self.relations[table].values():
            if not relation.is_logged(home):
                return Reason.NO_TRIGGERS, str(relation)
        # With DEPENDS_ON, the user answers for what no trigger can show.
        for relation in () if table in self._tables.sources else self.relations[table].values():
            if relation.kind in ("m", "f"):
                return Reason.UNMANAGED_MODEL, str(relation)
            try:
                if relation.definition is not None:
                    allowed = self._functions if relation.kind == "v" else self._functions | OF_SESSION
                    select = read_select("postgresql", relation.definition.rstrip(";"), allowed)
                    known = {bare_table(each.name) for each in self.relations[table].values()}
                    # The catalog records no dependency on its own tables.
                    if not known.issuperset(name[-1] for name in select.tables):
                        return Reason.UNMANAGED_MODEL, str(relation)
            except Bypass as why:
                return why.reason, why.detail
        return None


def _spelling(db_table: str) -> str:
    """Return the name in the catalog."""
    return db_table.rpartition('"."')[2].strip('"').encode()[:63].decode(errors="ignore")
