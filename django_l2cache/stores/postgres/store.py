"""The version store "database": one clock for this process, and a reader for each database's log."""

import logging
import math
import secrets
from collections.abc import Collection, Sequence
from threading import RLock

from django.db import Error, connections
from django.db.backends.base.base import BaseDatabaseWrapper

from ...conf import Config
from ...conf.tables import Tables
from ...core import slots as slot_of
from ...core.reasons import Bypass, Notice
from ...core.versions import Versions
from ...db.identity import databases_of
from ...db.state import ConnectionState, connection_state
from ...utils.forks import repair_after_fork
from ...utils.interrupts import reraise_interrupt, suppress_faults
from ..base import Mark, StoreError, VersionStore
from .borrowing import borrowed
from .checking import find_problems
from .counts import DatabaseCounts
from .installing import find_homes, primaries
from .log import INVALIDATE, MAX_KEYS
from .log_reader import LogReader
from .view import LogView, reader_of
from .wire import IN_TRANSACTION, ask, identifier, is_idle, status_of

logger = logging.getLogger("django_l2cache")

WRITTEN = slot_of.COUNT  # Stands in a change for the tables that a statement wrote, which triggers log.


class DatabaseStore(VersionStore):
    kind = "database"
    sees_writes = True

    def __init__(self, config: Config, tables: Tables) -> None:
        self.config, self.tables = config, tables
        self._cache_slots = {slot_of.of_cache(config.key_prefix, name) for name in config.namespaces}
        self._owed: set[str] = set()  # Aliases whose logs lack an invalidation.
        self.last_write = object()  # Replaced whenever this process has written.
        self.location = ", ".join(primaries(config))
        self.after_fork()
        repair_after_fork(self)

    def after_fork(self) -> None:
        """Parent and child would give the same times to different changes, so the child begins an epoch."""
        self.lock = RLock()
        self._readers: dict[str, LogReader] = {}
        self.clock = (1 << 61) + secrets.randbits(61)

    def log_reader(self, name: str, database: str) -> LogReader:
        return self._readers.get(name) or self._readers.setdefault(name, LogReader(self, database))

    def view(self, state: ConnectionState, tables: tuple[str, ...], claim_for: float | None) -> LogView:
        return LogView(reader_of(self, state), tables)

    def read(self, slots: Sequence[int]) -> Versions:
        aliases = primaries(self.config)
        names = {
            alias: connection_state(connections[alias]).identity(self.config).version_name
            for alias in aliases
        }
        concerned = [alias for alias in aliases if slot_of.of_database(names[alias]) in slots]
        found = []
        for alias in concerned or aliases[:1]:
            with borrowed(alias, is_apart=not _may_read_log(connections[alias])) as connection:
                found.append(reader_of(self, connection_state(connection)).catch_up(()).versions)
        if self._owed:
            self._tell(sorted(self._owed), ())
        clock = self.clock
        return Versions(max((each.newest(slots) for each in found), default=clock), clock)

    def change(
        self,
        slots: Collection[int],
        *,
        mark: bool = False,
        lift: int | None = None,
        receipt: list[int] | None = None,
    ) -> int:
        self.invalidate(slots, None)
        return 0

    def mark(self, slots: Collection[int], connection: BaseDatabaseWrapper) -> Mark:
        return LogMark(self, slots, connection)

    def invalidate(self, slots: Collection[int], connection: BaseDatabaseWrapper | None) -> None:
        try:
            if logged := [slot for slot in slots if slot != WRITTEN]:
                if connection is None or not self._cache_slots.isdisjoint(logged):
                    self._tell(primaries(self.config), logged)
                # Django creates and drops databases through an alias of its own, where nothing is cached.
                elif connection.vendor == "postgresql" and connection.alias in connections:
                    self._tell([self.config.replicas.get(connection.alias, connection.alias)], logged)
        finally:
            self.last_write = object()

    def record_lost_write(self) -> None:
        """Others are told of everything once their database answers again. See recover()."""
        for reader in list(self._readers.values()):
            reader.versions = None

    def recover(self, connection: BaseDatabaseWrapper) -> None:
        if self._owed and connection.alias in self._owed and is_idle(connection):
            with suppress_faults(StoreError):
                self._tell([connection.alias], ())

    def age(self, slots: Sequence[int]) -> float:
        return math.inf  # A standby's log is as old as its rows, so no change is too recent.

    def past_clock(self) -> int:
        return self.clock

    def identity(self) -> str:
        return "database"  # Whoever reaches the same database reads the same log.

    def shared_counts(self, project: str) -> DatabaseCounts:
        alias = next(iter(primaries(self.config)), None)
        return DatabaseCounts(alias, self.config.log_schema, project, self._is_elsewhere)

    def notices(self) -> list[Notice]:
        found = []
        for alias in primaries(self.config):
            try:
                with borrowed(alias) as connection:
                    found += find_problems(connection, self.config, self.tables)
            except StoreError as error:
                found.append(Notice("store_unavailable", str(error), "Check the connection's settings."))
        return found

    def _is_elsewhere(self) -> bool:
        """A test runner ends by naming the real databases again, and those must not get its figures."""
        read = {reader.database for reader in list(self._readers.values())}
        return bool(read) and read.isdisjoint(databases_of("postgresql"))

    def _tell(self, aliases: Sequence[str], slots: Collection[int]) -> None:
        """Log a change in these databases. No slots stand for all, which is also what a debt is paid with."""
        failure = None
        for reader in list(self._readers.values()):
            reader.retry_at = 0.0
        for alias in aliases:
            try:
                due = () if alias in self._owed else slots
                self._owed.discard(alias)
                with borrowed(alias) as connection:
                    log_slots(connection, self.config, due)
            except StoreError as error:
                self._owed.add(alias)
                failure = error
            except BaseException:
                self._owed.update(aliases)
                raise
        if failure is not None:
            raise failure


def _may_read_log(connection: BaseDatabaseWrapper) -> bool:
    """A SERIALIZABLE transaction may not: writers would then conflict with it."""
    if status_of(connection.connection) == IN_TRANSACTION:
        state = connection_state(connection)
        try:
            if (transaction := state.transaction_for()) is not None:
                state.check_transaction(transaction, None)
        except (Bypass, Error) as error:
            reraise_interrupt(error)
            return False
    return True


def log_slots(connection: BaseDatabaseWrapper, config: Config, slots: Collection[int]) -> None:
    """A database without the log has no readers to tell, and a standby hears from its primary."""
    keys = f"'{{{','.join(map(str, slots))}}}'" if 0 < len(slots) <= MAX_KEYS else "NULL"
    for home in find_homes(connection, config):
        call = f"{identifier(home, INVALIDATE)}({keys})"
        ask(connection, f"CASE WHEN NOT pg_catalog.pg_is_in_recovery() THEN {call} END")


class LogMark(Mark):
    """Triggers log a write. A mark logs what they cannot see: DDL, invalidate() and clear()."""

    __slots__ = ("_config", "_connection")

    def __init__(self, store: DatabaseStore, slots: Collection[int], connection: BaseDatabaseWrapper) -> None:
        super().__init__(store, slots)
        self._config, self._connection = store.config, connection

    def place(self) -> None:
        """In a transaction, the row is committed with the change even if this process is killed."""
        connection, logged = self._connection, [slot for slot in self.slots if slot != WRITTEN]
        if (
            logged
            and connection.vendor == "postgresql"
            and status_of(connection.connection) == IN_TRANSACTION
        ):
            with suppress_faults(StoreError):  # The transaction may be read-only.
                log_slots(connection, self._config, logged)

    def renew(self) -> None:
        pass

    def abandon(self) -> None:
        return None

    def lift(self) -> None:
        try:
            self._store.invalidate(self.slots, self._connection)
        except StoreError as error:
            logger.warning("An invalidation is owed to the version store: %s", error)
            self._store.record_lost_write()
