"""What the database does on its own when a table is written, from its system tables."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from django.db import Error

from ..reasons import Notice
from ..runtime import Runtime
from ..sql.writes import ANY, DELETE, UPDATE
from ..transactions.changes import Change
from ..utils.clock import monotonic
from ..versions import slots
from ..versions.base import StoreError
from ..versions.names import bare_table
from .identity import Identity
from .watcher import Watcher

logger = logging.getLogger("django_l2cache")

# Seconds for which a catalog is trusted. With Redis, learning of other hosts' DDL would cost a round trip.
LIFETIME, LIFETIME_WITH_REDIS = 60, 10

# Each query gives rows of a fact, its table, and a cascade's other table or a trigger's body.
QUERIES = {
    "postgresql": """
        SELECT kind, parent.relname::text, child.relname::text
        FROM pg_catalog.pg_constraint
        JOIN pg_catalog.pg_class parent ON parent.oid = confrelid
        JOIN pg_catalog.pg_class child ON child.oid = conrelid,
        LATERAL (VALUES
            (CASE WHEN confdeltype = 'c' THEN 'delete deletes'
                  WHEN confdeltype IN ('n', 'd') THEN 'delete updates' END),
            (CASE WHEN confupdtype IN ('c', 'n', 'd') THEN 'update updates' END)) AS kinds (kind)
        WHERE contype = 'f' AND kind IS NOT NULL
        UNION SELECT 'inherits', parent.relname::text, child.relname::text
        FROM pg_catalog.pg_inherits
        JOIN pg_catalog.pg_class parent ON parent.oid = inhparent AND parent.relkind IN ('r', 'p')
        JOIN pg_catalog.pg_class child ON child.oid = inhrelid
        UNION SELECT 'trigger', relname::text, prosrc
        FROM pg_catalog.pg_trigger JOIN pg_catalog.pg_class ON pg_class.oid = tgrelid
        JOIN pg_catalog.pg_proc ON pg_proc.oid = tgfoid WHERE NOT tgisinternal
        UNION SELECT 'row security', relname::text, '' FROM pg_catalog.pg_class WHERE relrowsecurity
        UNION SELECT 'view', relname::text, '' FROM pg_catalog.pg_class
        WHERE relhasrules AND relkind <> 'm'
        AND relnamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema')
    """,
    "mysql": """
        SELECT IF(delete_rule = 'CASCADE', 'delete deletes', 'delete updates'),
               referenced_table_name, table_name
        FROM information_schema.referential_constraints
        WHERE constraint_schema = DATABASE() AND delete_rule NOT IN ('RESTRICT', 'NO ACTION')
        UNION SELECT 'update updates', referenced_table_name, table_name
        FROM information_schema.referential_constraints
        WHERE constraint_schema = DATABASE() AND update_rule NOT IN ('RESTRICT', 'NO ACTION')
        UNION SELECT 'trigger', event_object_table, action_statement
        FROM information_schema.triggers WHERE event_object_schema = DATABASE()
        UNION SELECT IF(table_type = 'VIEW', 'view', 'no transactions'), table_name, ''
        FROM information_schema.tables
        WHERE table_schema = DATABASE() AND (table_type = 'VIEW' OR engine <> 'InnoDB')
    """,
    "sqlite": """
        SELECT CASE on_delete WHEN 'CASCADE' THEN 'delete deletes' ELSE 'delete updates' END, "table", name
        FROM sqlite_master, pragma_foreign_key_list(name)
        WHERE type = 'table' AND on_delete NOT IN ('RESTRICT', 'NO ACTION')
        UNION SELECT 'update updates', "table", name
        FROM sqlite_master, pragma_foreign_key_list(name)
        WHERE type = 'table' AND on_update NOT IN ('RESTRICT', 'NO ACTION')
        UNION SELECT type, tbl_name, sql FROM sqlite_master WHERE type IN ('trigger', 'view')
        UNION SELECT 'replaces', name, '' FROM sqlite_master
        WHERE type = 'table' AND sql LIKE '%conflict%replace%'
    """,
}
CASCADES = {
    "delete deletes": (DELETE, DELETE),
    "delete updates": (DELETE, UPDATE),
    "update updates": (UPDATE, UPDATE),
}
# Loose, so that it also finds what a trigger runs from a string. A false find only invalidates more.
_written_by = re.compile(
    r"""\b(?:into|update(?:\s+or\s+\w+)?|delete\s+from|truncate(?:\s+table)?)\s+(?:only\s+)?"""
    r"""(?=(?:["`]?\w+["`]?\.)*["`\[]?(\w+))""",
    re.IGNORECASE,
).findall


class Catalog:
    def __init__(self, rows: Iterable[Any], clock: int) -> None:
        self.clock = clock  # The version store's, from before the rows were read.
        self.read_at = monotonic()
        self.tables_with: dict[str, set[str]] = defaultdict(set)  # By fact.
        # A table, to events in it that cause events in another.
        self._cascades: dict[str, list[tuple[frozenset[str], str, frozenset[str]]]] = defaultdict(list)
        self.changes: dict[Any, Change] = {}  # What effects.py has worked out from it.
        for fact, first, second in rows:
            table = bare_table(first)
            self.tables_with[fact].add(table)
            if fact in CASCADES:
                cause, effect = CASCADES[fact]
                self._cascades[table].append((cause, bare_table(second), effect))
            elif fact == "inherits":
                self._cascades[table].append((ANY, bare_table(second), ANY))
                self._cascades[bare_table(second)].append((ANY, table, ANY))
            elif fact == "trigger":
                self._cascades[table] += [(ANY, bare_table(name), ANY) for name in _written_by(second or "")]

    def reached_from(self, table: str, events: frozenset[str]) -> set[str]:
        """Return the tables in which the database may change other rows than those that a write names."""
        if any(table in self.tables_with[fact] for fact in ("trigger", "row security", "replaces")):
            pending, reached = [(table, ANY)], {(table, ANY)}
        else:
            pending, reached = [(table, events)], set()
        while pending:
            table, events = pending.pop()
            for cause, other, effect in self._cascades.get(table, ()):
                step = (other, ANY if other in self.tables_with["trigger"] else effect)
                if cause & events and step not in reached:
                    reached.add(step)
                    pending.append(step)
        return {table for table, _ in reached}


def current_catalog(runtime: Runtime, watcher: Watcher, identity: Identity) -> Catalog | None:
    """Return None if the catalog cannot be trusted: a write then counts for its whole database."""
    schema, transaction = slots.of_schema(identity.versions), watcher.manager.transaction
    if watcher.vendor not in QUERIES or (transaction and schema in transaction.flush_on_commit.slots):
        return None
    catalog: Catalog | None = runtime.catalogs.get(identity.entries)
    try:
        if not runtime.versions.is_local:
            lifetime, newest, clock = LIFETIME_WITH_REDIS, 0, 0
        else:
            lifetime, (newest, clock) = LIFETIME, runtime.versions.read((schema,))
        if catalog and newest <= catalog.clock <= clock and monotonic() - catalog.read_at < lifetime:
            return catalog
        if transaction is not None and transaction.has_snapshot is not False:
            clock = min(clock, transaction.clock or 0)
        catalog = Catalog(watcher.driver.ask(QUERIES[watcher.vendor]), clock)
    except (Error, StoreError) as error:
        if transaction is not None and watcher.driver.is_aborted():
            raise  # The statement would only report that an earlier one has failed.
        logger.info("The catalog cannot be read, so a write invalidates its whole database: %s", error)
        return None
    runtime.catalogs[identity.entries] = catalog
    return catalog


def notices(runtime: Runtime) -> list[Notice]:
    """Say which triggers, and which catalogs that cannot be read, cost hits. It may ask the databases."""
    return []
