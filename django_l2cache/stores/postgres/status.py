"""Works out from the catalog whose writes change each cached table, and whether those are all logged."""

from collections import defaultdict
from functools import cache, partial
from typing import NamedTuple

from django.db.backends.base.base import BaseDatabaseWrapper

from ...conf import Config
from ...conf.membership import all_models
from ...conf.tables import Tables, table_of
from ...core.names import bare_table
from ...core.reasons import Bypass, Reason
from ...sql.selects import read_select
from ...sql.vocabulary import OF_SESSION
from .catalog import Relation, read_catalog
from .log import LOG
from .reading import LOCK_TIMEOUT
from .wire import array

MAX_CHECKED = 32  # A query's own tables are checked as it runs, unless tenants or partitions make them more.


class Fault(NamedTuple):
    """Why a table cannot be cached."""

    reason: Reason
    detail: str


class Expected(NamedTuple):
    """What a catch-up should find in the catalog."""

    names: str  # An SQL array of relations' names.
    catalog_checksum: int


class TriggerStatus:
    """Tables go by their bare names here. One name stands for the relations of that name in all schemas."""

    def __init__(
        self,
        connection: BaseDatabaseWrapper,
        config: Config,
        tables: Tables,
        home: str,
        lock_timeout: str = LOCK_TIMEOUT,
    ) -> None:
        spellings = {
            _spelling(model._meta.db_table) for model in all_models() if table_of(model) in tables.dependants
        }
        self.catalog = read_catalog(connection, home, [*spellings, LOG], lock_timeout)
        self._tables, self._functions = tables, config.trusted_functions
        self._is_writing = cache(partial(self.catalog.is_writing, home))
        self._checksums: dict[str, list[int]] = {name: [] for name in (*spellings, LOG)}
        self._of_queries: dict[tuple[str, ...], Expected] = {}
        # A table, to the relations of its name, and to those together with all whose writes change them.
        self.namesakes: dict[str, list[Relation]] = {table: [] for table in tables.dependants}
        self.relations: dict[str, dict[int, Relation]] = {table: {} for table in tables.dependants}
        # A table, to those whose rows may all change with it.
        self.dependants: dict[str, set[str]] = defaultdict(set)
        faults: dict[int, Fault] = {}
        for relation in self.catalog.relations.values():
            self._checksums.setdefault(relation.name, []).append(relation.checksum)
            if (table := bare_table(relation.name)) not in self.relations:
                continue
            reached = self._follow(table, relation)
            self.namesakes[table].append(relation)
            self.relations[table] |= reached
            if fault := self._find_fault(table, reached):
                faults[relation.oid] = fault
        self.everything = Expected(array(self._checksums), sum(map(sum, self._checksums.values())))
        self.unlogged: dict[str, Fault] = {}  # The tables that cannot be cached.
        # The tables that can be cached only while the search path leads to none of these oids.
        self.unlogged_namesakes: dict[str, dict[int, Fault]] = {}
        for table in tables.namespaces:
            self._judge(table, faults)

    def expected_for(self, tables: tuple[str, ...]) -> Expected:
        """Return what to check for a query of these tables."""
        if (found := self._of_queries.get(tables)) is None:
            sources = self._tables.with_sources(tables)
            names = {each.name for table in sources for each in self.relations.get(table, {}).values()}
            names.update(name for name in self._checksums if bare_table(name) in sources)
            checksums = [checksum for name in names for checksum in self._checksums[name]]
            is_checked = names and len(checksums) <= MAX_CHECKED
            found = Expected(array(names), sum(checksums)) if is_checked else Expected("NULL", 0)
            if len(self._of_queries) < 1000:
                self._of_queries[tables] = found
        return found

    @property
    def log_checksum(self) -> str:
        return self.catalog.log.checksum if self.catalog.log else ""

    def changed_since(self, older: "TriggerStatus") -> list[str]:
        """Return the tables whose writes may have gone unlogged between the two."""
        if self.log_checksum != older.log_checksum or self._checksums[LOG] != older._checksums[LOG]:
            return list(self.relations)
        return [table for table, found in self.relations.items() if found != older.relations[table]]

    def _follow(self, table: str, root: Relation) -> dict[int, Relation]:
        found, pending = {root.oid: root}, [root]
        while pending:
            for source in filter(None, map(self.catalog.relations.get, pending.pop().sources)):
                self.dependants[bare_table(source.name)].add(table)
                if source.oid not in found:
                    found[source.oid] = source
                    pending.append(source)
        return found

    def _judge(self, table: str, faults: dict[int, Fault]) -> None:
        if not self.namesakes[table]:
            self.unlogged[table] = Fault(Reason.NO_TRIGGERS, table)
        for source in sorted(self._tables.with_sources([table])):
            faulty = {each.oid: faults[each.oid] for each in self.namesakes[source] if each.oid in faults}
            if not faulty:
                continue
            if len(faulty) == len(self.namesakes[source]):
                self.unlogged[table] = next(iter(faulty.values()))
            else:
                self.unlogged_namesakes.setdefault(table, {}).update(faulty)

    def _find_fault(self, table: str, reached: dict[int, Relation]) -> Fault | None:
        for relation in reached.values():
            working = {
                name: each.enabled
                for name, each in relation.triggers.items()
                if self._is_writing(each.function)
            }
            if not any(
                working.items() >= relation.needed_triggers(is_light=each).items() for each in (False, True)
            ):
                return Fault(Reason.NO_TRIGGERS, str(relation))
        if table in self._tables.sources:  # With DEPENDS_ON, the user answers for what no trigger can show.
            return None
        known = {bare_table(each.name) for each in reached.values()}
        return next(filter(None, (self._find_hidden_input(each, known) for each in reached.values())), None)

    def _find_hidden_input(self, relation: Relation, known: set[str]) -> Fault | None:
        """Say so if the relation's rows can change with no write to the known tables."""
        if relation.kind in ("m", "f"):
            return Fault(Reason.UNMANAGED_MODEL, str(relation))
        if relation.definition is None:
            return None
        allowed = self._functions if relation.kind == "v" else self._functions | OF_SESSION
        try:
            select = read_select("postgresql", relation.definition.rstrip(";"), allowed)
        except Bypass as why:
            return Fault(why.reason, why.detail)
        # The catalog records no dependency on its own tables.
        if not known.issuperset(name[-1] for name in select.tables):
            return Fault(Reason.UNMANAGED_MODEL, str(relation))
        return None


def _spelling(db_table: str) -> str:
    """Return the name in the catalog."""
    return db_table.rpartition('"."')[2].strip('"').encode()[:63].decode(errors="ignore")
