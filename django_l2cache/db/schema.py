"""
Works out from a database's catalog what else a write changes.

Whatever acts on a write (a foreign key, trigger, rule, view or default) is followed as far as it leads.
If some step cannot be read in full, the write may change anything, unless DEPENDS_ON declares its table.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..conf import Config
from ..conf.tables import Tables, model_named, table_of, tables_of
from ..core.names import bare_table
from ..core.reasons import Bypass
from ..core.versions import Invalidation
from ..sql import vocabulary
from ..sql.routines import SOURCE, read_body
from ..sql.selects import read_select
from ..sql.tokens import Name, Unreadable
from ..sql.writes import ANY, DELETE, UPDATE
from .catalog_rows import EVERY_EVENT, CatalogRow

EFFECTS = {"deletes from": DELETE, "updates": UPDATE, "writes": ANY, "calls": ANY, "runs": ANY}
HIDDEN = CatalogRow("runs", "", "hidden trigger", None, EVERY_EVENT)


@dataclass(slots=True)
class AffectedTables:
    """Where the database may change other rows than those that a write names."""

    tables: set[Name] = field(default_factory=set)
    is_unknown: bool = False


class Effect(NamedTuple):
    """What a statement changes."""

    invalidation: Invalidation
    skips_transaction: bool = False  # Whether some of it may be in a table without transactions.


class SchemaReading(NamedTuple):
    schema: "Schema | None"  # None if the catalog was refused.
    read_at: int  # The version store's clock from before the catalog was read.
    expires: float


class Schema:
    def __init__(self, config: Config, tables: Tables, vendor: str, rows: list[CatalogRow]) -> None:
        self.vendor, self.rows = vendor, rows
        self.tables_with: dict[str, set[str]] = defaultdict(set)  # By kind of row.
        self.effects: dict[Hashable, Effect] = {}  # Of the writes that the engine has worked out so far.
        self.immutable_functions: set[str] = set()
        self.own_functions: set[str] = set()
        self._actions: dict[str, list[CatalogRow]] = defaultdict(list)
        self._families: dict[str, set[str]] = {}  # Tables that share rows by inheritance.
        self._bodies: dict[str, list[str | None]] = defaultdict(list)
        self._trusted = config.trusted_functions
        self._built_in = set(vocabulary.DETERMINISTIC[vendor] | vocabulary.WRITE_NOTHING[vendor])
        self._database = ""
        self._called_by_views: set[str] = set()
        for row in rows:
            self._add(row, bare_table(row.table))
        self.is_complete = not self.tables_with["incomplete"]
        self.declared = self._read_declarations(config)
        # Views and the like that are taken for tables. Any write may change them.
        sources = tables.sources
        undeclared = self.tables_with["borrows rows"] & tables.managed.union(*sources.values())
        self._changed_by_all = {(table,) for table in undeclared - sources.keys()}

    def _add(self, row: CatalogRow, table: str) -> None:
        self.tables_with[row.kind].add(table)
        text = row.text or ""
        if row.kind in EFFECTS:
            self._actions[table].append(row)
            if (row.kind, row.name) == ("calls", "rule _RETURN"):
                self._called_by_views.add(text.casefold())
        elif row.kind == "inherits":
            family = self._families.setdefault(table, {table})
            for relative in self._family_of(bare_table(text)) - family:
                family.add(relative)
                self._families[relative] = family
        elif row.kind == "function":
            # An extension's own function may be on the lists. A project's namesake must be readable.
            if row.events not in ("c", "internal") or row.name not in self._built_in:
                self._bodies[row.name.casefold()].append(row.text)
            if self.vendor == "mysql" and row.events == "function":  # MySQL hides which a view calls.
                self._called_by_views.add(row.name.casefold())
        elif row.kind == "built in":
            self._built_in.update(text.split())
        elif row.kind == "immutable":
            self.immutable_functions.update(text.split())
        elif row.kind == "own function":
            self.own_functions.add(row.name)
        elif row.kind == "database":
            self._database = row.name.casefold()
        elif row.kind == "virtual column":
            try:
                read_select(self.vendor, f"SELECT {text}", self._trusted)
            except Bypass:
                self.tables_with["varying"].add(table)
        elif row.kind == "policy calls" and self._may_vary(row.name, is_own=text == "own"):
            self.tables_with["varying"].add(table)

    def _may_vary(self, function: str, *, is_own: bool) -> bool:
        """Judge a function in a policy that the catalog does not vouch for."""
        name = function.replace('"', "").casefold()
        bare = name.rpartition(".")[2]
        is_listed = bare in vocabulary.DETERMINISTIC[self.vendor] or bare in vocabulary.OF_SESSION
        return self._trusted.isdisjoint((name, bare)) and (is_own or not is_listed)

    def _read_declarations(self, config: Config) -> dict[str, set[str]]:
        """Map a table to those that DEPENDS_ON says its writes change."""
        declared: dict[str, set[str]] = defaultdict(set)
        # For these an entry says what they read, which tells nothing of anyone's triggers.
        readers = self.tables_with["view"] | self.tables_with["row security"]
        for label, sources in config.depends_on.items():
            changed = table_of(model_named(label))
            for table in {table for source in sources for table in tables_of(model_named(source))}:
                if changed == table or changed not in readers:
                    declared[table].add(changed)
        return dict(declared)

    def reach_of(self, table: str, events: frozenset[str], calls: Iterable[Name] = ()) -> AffectedTables:
        """Follow a write to this table that calls these functions."""
        called = self._reach_of_calls(calls)
        reach = AffectedTables(called.tables | self._changed_by_all, called.is_unknown)
        pending, seen = [(table, events), *((name[-1], ANY) for name in called.tables)], set()
        if table in self.tables_with["row security"] or (
            "insert" in events and table in self.tables_with["repeats keys"]
        ):
            reach.tables.add((table,))
        while pending:
            if (step := pending.pop()) in seen:
                continue
            seen.add(step)
            table, events = step
            family = self._family_of(table)
            reach.tables.update((relative,) for relative in family - {table})
            if len(family) > 1 and "update" in events:  # An update may move a row to another partition.
                events = ANY
            for action in self._actions_in(family, events):
                found = self.reach_of_action(action, table)
                reach.tables |= found.tables
                reach.is_unknown |= found.is_unknown
                pending += [(name[-1], EFFECTS[action.kind]) for name in found.tables]
        return reach

    def actions(self) -> Iterator[tuple[str, CatalogRow]]:
        """Yield each table with each piece of code that acts on it."""
        for table, actions in sorted(self._actions.items()):
            yield from ((table, action) for action in actions if action.kind in ("calls", "runs"))

    def reach_of_action(self, action: CatalogRow, table: str) -> AffectedTables:
        """Take one step."""
        if action.kind == "calls":
            reach = self._reach_of_calls([(str(action.text).casefold(),)])
        elif action.kind == "runs":
            reach = self._reach_of_calls([], action.text)
        else:
            reach = AffectedTables({(bare_table(str(action.text)),)})
        if reach.is_unknown and (declared := self._family_of(table) & self.declared.keys()):
            changed = {table}.union(*(self.declared[each] for each in declared))
            return AffectedTables(reach.tables | {(each,) for each in changed})
        return reach

    def is_elsewhere(self, name: Name) -> bool:
        """Tell whether it is in another of MySQL's databases, whose triggers and functions are not known."""
        return self.vendor == "mysql" and name[:-1] not in ((), (self._database,))

    def _family_of(self, table: str) -> set[str]:
        return self._families.get(table) or {table}

    def _actions_in(self, tables: set[str], events: frozenset[str]) -> list[CatalogRow]:
        found = [action for table in tables for action in self._actions.get(table, ())]
        found = [action for action in found if not events.isdisjoint(action.events.split())]
        return found if self.is_complete or not events else [*found, HIDDEN]

    def _reach_of_calls(self, calls: Iterable[Name], *bodies: str | None) -> AffectedTables:
        reach, pending, seen = AffectedTables(), list(bodies), set(calls)
        for name in seen:
            pending += self._bodies_of(name)
        while pending:
            try:
                body = read_body(self.vendor, pending.pop())
            except Unreadable:
                reach.is_unknown = True
                continue
            reach.tables |= body.tables
            reach.is_unknown |= any(map(self.is_elsewhere, body.tables))
            for name in body.calls - seen:
                seen.add(name)
                pending += self._bodies_of(name)
        return reach

    def _bodies_of(self, name: Name) -> list[str | None]:
        """List the bodies of all functions of this name. None stands for one that is not known."""
        bare = name[-1]
        if name[0] == SOURCE:  # Views nest, so each counts as calling what any of them does.
            called = self._called_by_views if bare in self.tables_with["view"] else ()
            return [body for function in called for body in self._bodies_of((function,))]
        if bare.startswith("l2cache_") or not self._trusted.isdisjoint((bare, ".".join(name))):
            return []
        if self.is_elsewhere(name):
            return [None]
        return self._bodies.get(bare) or ([] if bare in self._built_in else [None])
