"""What both leases need: the name under which a store holds them, and a look at its rivals."""

import re
import socket
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from django.db.backends.base.base import BaseDatabaseWrapper

from ...core import slots
from ...core.keys import digest_of
from ...core.reasons import gettext_noop
from ...utils.clock import monotonic
from ...utils.interrupts import suppress_faults
from ..base import VersionStore
from .access import Access
from .table import HAS_ROLES, LeaseTable, Name, Row

LOOK_EVERY = 1.0
TRUST = 1.2  # Longer than LOOK_EVERY, so that other threads go on while one looks.
# Milliseconds in which each process that still writes stamps its row again, if that has been cut short.
GRACE = 4_000

REMEDY = gettext_noop(
    "Give all processes one store: set VERSION_STORE to 'database' on PostgreSQL, or one REDIS_URL and "
    "KEY_PREFIX, or on one host one VERSIONS_DIR."
)

# By database, the holder and the name with which this process last looked, whatever its settings were.
_last_names: dict[str, tuple["Holder", str]] = {}


class Look(NamedTuple):
    name: Name
    own: Row  # With times of 0 if the table has none.
    rivals: list[Row]
    now: int
    offset: float  # By how many milliseconds the database's clock is ahead of the monotonic one.
    may_write: bool

    @property
    def has_row(self) -> bool:
        return self.own.reads_until != 0

    def list_writers(self) -> list[str]:
        return sorted({row.name.label for row in self.rivals if row.writes_until > self.now})[:3]


class Holder:
    def __init__(self, store: VersionStore, database: str, tables: Iterable[str], access: Access) -> None:
        self.store, self.database, self.access = store, database, access
        self._slots = {str(slots.of_table("", table)) for table in tables}
        self._cached = HAS_ROLES + " ".join(sorted(self._slots))

    def is_replaced(self) -> bool:
        """Tell whether the process has gone on with other settings, as tests do."""
        return _last_names.get(self.database, (self,))[0] is not self

    def find_name(self) -> Name:
        # Versions go by the database's name, so processes that call it otherwise do not share them.
        store = digest_of(f"{self.store.identity()} {self.database}").hex()
        label = f"{self.store.kind} {self.store.location[-200:]} on {socket.gethostname()[:64]}"
        label = re.sub(r"[^ -~]|[\\'%]", "?", label)  # Safe in any encoding, and between quotes.
        return Name(digest_of(f"{store} {self._cached}").hex(), store, label, self._cached)

    def look(self, name: Name, after: int | None, table: LeaseTable) -> Look:
        """Read the rivals that are live, and those that were after some time."""
        self._retire_former_name(name, table)
        rows, now, may_write = table.read(name.id, after)
        own = next((row for row in rows if row.name.id == name.id), Row(name, 0, 0, 0))
        others = (row for row in rows if row.name.store != name.store)
        rivals = [row for row in others if not self._slots.isdisjoint(row.name.cached.split())]
        return Look(name, own, rivals, now, now - 1000 * monotonic(), may_write)

    def list_writers(self, connection: BaseDatabaseWrapper) -> list[str]:
        return self.access.use(connection, partial(self.look, self.find_name(), None)).list_writers()

    def stamp_and_look(
        self, stamp: Callable[[LeaseTable, Name], None], before: Look, table: LeaseTable
    ) -> Look:
        stamp(table, before.name)
        if not before.has_row:  # Only a new row makes the table grow.
            with suppress_faults(Exception):
                table.prune()
        return self.look(before.name, before.now, table)

    def _retire_former_name(self, name: Name, table: LeaseTable) -> None:
        """Do not wait long for a store that was this one: before Redis restarted, or a test's settings."""
        holder, former = _last_names.get(self.database, (self, name.store))
        _last_names[self.database] = (self, name.store)
        if former != name.store:
            with suppress_faults(Exception):  # The lease then lapses in its own time.
                if holder.store is self.store:
                    table.stop_writing(former, GRACE)
                else:
                    table.end_leases(former)
