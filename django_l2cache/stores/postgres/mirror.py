"""The versions of one server's database, as this process has worked them out from the log."""

import json
from array import array
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ...conf.key_columns import key_columns, slots_of_keys
from ...core import slots
from ...core.names import bare_table
from ...utils.interrupts import reraise_interrupt
from .changes import Answer
from .survey import Survey

if TYPE_CHECKING:
    from .store import DatabaseStore


class Mirror:
    """
    Change it only under the store's lock. A reader needs none, if it notes the clock first.

    A change raises versions, then moves the clock, and only then counts as done. So nobody gets a time whose
    versions are still to be raised, and after an interruption the change is made again.
    """

    def __init__(self, store: "DatabaseStore", database: str, answer: Answer, survey: Survey) -> None:
        self._store, self._database = store, database
        self.server, self.position, self.survey = answer.server, answer.position, survey
        self._floor = store.clock = store.clock + 1  # Nothing is known of what came before.
        self._versions = array("q", bytes(8 * slots.COUNT))

    def newest(self, wanted: Iterable[int]) -> int:
        return max(self._floor, max(map(self._versions.__getitem__, wanted), default=0))

    def apply(self, answer: Answer) -> None:
        position, clock = self.position, self._store.clock + 1
        for relation, xid, replaced, columns, keys in answer.rows:
            if xid is not None and position.has_seen(xid):  # Another thread was quicker.
                continue
            if replaced is not None and not position.has_seen(replaced):  # That row's keys are gone.
                keys = None
            if (changed := self._slots_of_row(relation, columns, keys)) is None:
                self._floor = clock
            else:
                self._raise(changed, clock)
        self._store.clock = clock
        self.position = position.joined(answer.position)

    def adopt(self, survey: Survey) -> None:
        """Writes may have gone unlogged while a table's triggers were not as they are now."""
        clock = self._store.clock + 1
        for table in survey.changed_since(self.survey):
            self._raise(self._of_tables([table], any_row=True), clock)
        self._store.clock = clock
        self.survey = survey

    def slots_of(self, relation: str) -> list[int]:
        """Return the versions that cover every write to this table."""
        found = self._slots_of_row(relation, None, None)
        return [slots.of_database(self._database)] if found is None else found

    def _raise(self, changed: Iterable[int], clock: int) -> None:
        for slot in changed:
            self._versions[slot] = clock

    def _slots_of_row(self, relation: str, columns: str | None, keys: Any) -> list[int] | None:
        """None stands for all."""
        if not relation:
            is_sound = keys is not None and all(
                type(slot) is int and 0 <= slot < slots.COUNT for slot in keys
            )
            return keys if is_sound else None
        table = bare_table(relation)
        of_keys = None if keys is None else self._of_keys(table, columns, keys)
        return [
            *(of_keys or ()),
            *self._of_tables([table], any_row=of_keys is None),
            *self._of_tables(self.survey.dependants.get(table, ()), any_row=True),
        ]

    def _of_keys(self, table: str, columns: str | None, keys: Any) -> list[int] | None:
        """Return None unless the row has every key column that this release's queries go by."""
        tables, found = self._store.tables, []
        try:
            places = {name.casefold(): place for place, name in enumerate(json.loads(columns or "[]"))}
            for column in key_columns(tables)[table]:
                values = {row[places[column]] for row in keys} - {None}
                found += slots_of_keys(tables, self._database, table, column, values)
        except (LookupError, TypeError, ValueError, AttributeError) as error:  # It may be by hand.
            reraise_interrupt(error)
            return None
        return found or None

    def _of_tables(self, names: Iterable[str], *, any_row: bool) -> list[int]:
        config, found = self._store.config, []
        for table in names:
            if dependants := self._store.tables.dependants.get(table):
                found.append(slots.of_table(self._database, table))
                if any_row:
                    found.append(slots.of_unknown_rows(self._database, table))
                for owner in map(config.owner_of, dependants):
                    if config.namespaces[owner].flush_scope == "namespace":
                        found.append(slots.of_cache(config.key_prefix, owner))
        return found
