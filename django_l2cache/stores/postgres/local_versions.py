"""The versions of one server's database, as this process has worked them out from the log."""

import json
from array import array
from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

from ...conf.key_columns import key_columns, slots_of_keys
from ...core import slots
from ...core.names import bare_table
from ...utils.interrupts import reraise_interrupt
from .defaults import Defaults
from .position import Xids, intersect, is_within, subtract
from .reading import Answer, Row
from .status import TriggerStatus

if TYPE_CHECKING:
    from .store import DatabaseStore


class LocalVersions:
    """
    Change the versions only under the store's lock. A reader needs no lock, if it notes the clock first.

    A change raises versions, then moves the clock, and only then counts as done. So nobody gets a time whose
    versions are still to be raised, and after an interruption the change is made again.
    """

    def __init__(
        self, store: "DatabaseStore", database: str, answer: Answer, status: TriggerStatus, defaults: Defaults
    ) -> None:
        self._store, self._database = store, database
        self.server, self.position = answer.server, answer.position
        self.status, self.defaults = status, defaults
        self._floor = store.clock = store.clock + 1  # Nothing is known of what came before.
        self._versions = array("q", bytes(8 * slots.COUNT))
        self._distrusted: Xids = ()  # Running transactions whose writes may be missing from the log.

    def newest(self, wanted: Iterable[int]) -> int:
        return max(self._floor, max(map(self._versions.__getitem__, wanted), default=0))

    def apply(self, answer: Answer) -> None:
        position, clock = self.position, self._store.clock + 1
        for row in answer.rows:
            if row.xid is not None and position.has_seen(row.xid):  # Another thread was quicker.
                continue
            has_lost_keys = row.replaced is not None and not position.has_seen(row.replaced)
            if (changed := self._slots_of_row(Row(row.relation) if has_lost_keys else row)) is None:
                self._floor = clock
            else:
                self._raise(changed, clock)
        position = position.joined(answer.position)
        still_running = intersect(self._distrusted, position.unseen)
        # A standby does not tell of each transaction that ends, so there any change may be that one.
        if self._distrusted and (answer.is_standby or not is_within(self._distrusted, still_running)):
            self._floor = clock
        self._store.clock = clock
        self.position, self._distrusted = position, still_running

    def adopt(self, status: TriggerStatus) -> None:
        """Writes may have gone unlogged while a table's triggers were not as they are now."""
        clock = self._store.clock + 1
        for table in status.changed_since(self.status):
            self._raise(self._of_tables([table], any_row=True), clock)
        if status.log_checksum != self.status.log_checksum:  # A call of clear() may have been lost too.
            self._floor = clock
        self._store.clock = clock
        self.status = status

    def distrust(self, horizon: int, harmless: Iterable[int]) -> None:
        """Count the end of each running transaction below this xid as a change to everything."""
        end = max(horizon, self._distrusted[-1].stop if self._distrusted else 0)
        self._distrusted = subtract(intersect(self.position.unseen, (range(end),)), harmless)

    def slots_of(self, relation: str) -> list[int]:
        """Return the versions that cover every write to this table."""
        found = self._slots_of_row(Row(relation))
        return [slots.of_database(self._database)] if found is None else found

    def _raise(self, changed: Iterable[int], clock: int) -> None:
        for slot in changed:
            self._versions[slot] = clock

    def _slots_of_row(self, row: Row) -> list[int] | None:
        """Return the slots that a row of the log changes, or None for all."""
        if not row.relation:
            sound = [slot for slot in row.keys or () if type(slot) is int and 0 <= slot < slots.COUNT]
            return sound if sound == row.keys else None
        table = bare_table(row.relation)
        of_keys = None if row.keys is None else self._of_keys(table, row.columns, row.keys)
        return [
            *(of_keys or ()),
            *self._of_tables([table], any_row=of_keys is None),
            *self._of_tables(self.status.dependants.get(table, ()), any_row=True),
        ]

    def _of_keys(self, table: str, columns: str | None, keys: list[object]) -> list[int] | None:
        """Return None unless the row has every key column that this release's queries go by."""
        tables, found = self._store.tables, []
        try:
            places = {name.casefold(): place for place, name in enumerate(json.loads(columns or "[]"))}
            for column in key_columns(tables)[table]:
                values = {row[places[column]] for row in cast("list[list[int]]", keys)} - {None}
                found += slots_of_keys(tables, self._database, table, column, values)
        except (LookupError, TypeError, ValueError, AttributeError) as error:  # A row made by hand.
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
