"""A process's leases, one for each database that it uses."""

from typing import NamedTuple

from django.db import connections, router
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model
from django.utils.translation import gettext as _

from ...conf import Config
from ...conf.tables import Tables
from ...core.reasons import Notice
from ...db.state import ConnectionState, connection_state
from ...utils.interrupts import suppress_faults
from ..base import VersionStore
from .access import access_to
from .lease import REMEDY, Holder
from .reading import ReadLease
from .writing import WriteLease

# Seconds by which a transaction's look comes early, so that few fall due inside it.
LEAD = 0.3
MAX_DATABASES = 4000  # Each connection to a private in-memory database has a name of its own.


class Lease(NamedTuple):
    holder: Holder
    reading: ReadLease
    writing: WriteLease


class Leases:
    def __init__(
        self, config: Config, tables: Tables, store: VersionStore | None, models: list[type[Model]]
    ) -> None:
        self._config, self._tables, self._store, self._models = config, tables, store, models
        # By the database's name in keys. Until a lease's `serves_until`, a read need not call this object.
        self.by_database: dict[str, Lease | None] = {}

    def check_cacheable(self, state: ConnectionState) -> None:
        """Raise Bypass while a rival may be writing to the connection's database."""
        if self._store is None or self._store.sees_writes:
            return
        if (lease := self.of(state.connection)) is not None:
            lease.reading.check_cacheable(self._primary_of(state.connection))

    def prepare_for_transaction(self, connection: BaseDatabaseWrapper) -> None:
        # Not before the first read or write: a command that touches no data may still open a transaction.
        if self.by_database and (lease := self.of(connection)) is not None:
            lease.reading.prepare_for_transaction(primary := self._primary_of(connection), LEAD)
            if primary is connection:
                lease.writing.prepare_for_transaction(connection, LEAD)

    def tell_rivals(self, connection: BaseDatabaseWrapper) -> None:
        """Take the lease for writing, so that any other store on the database drops its entries too."""
        if (lease := self.of(connection)) is not None and connection.alias in self.aliases():
            lease.writing.await_turn(connection)

    def of(self, connection: BaseDatabaseWrapper) -> Lease | None:
        identity = connection_state(connection).identity(self._config)
        try:
            return self.by_database[identity.entry_name]
        except KeyError:
            lease = None
        store, tables = self._store, set(self._tables.dependants)
        if (primary := self._primary_of(connection)) is not connection:
            lease = self.of(primary)
        elif store is not None and tables and (access := access_to(connection, identity.version_name)):
            holder = Holder(store, identity.version_name, tables, access)
            lease = Lease(holder, ReadLease(holder), WriteLease(holder))
        if len(self.by_database) >= MAX_DATABASES:
            self.by_database.clear()
        return self.by_database.setdefault(identity.entry_name, lease)

    def look_again(self) -> None:
        """Call this when the table may have been made or dropped."""
        for lease in list(self.by_database.values()):
            if lease is not None:
                lease.reading.expire()
                lease.writing.expire()

    def notices(self) -> list[Notice]:
        if self._store is None or self._store.sees_writes:
            return []
        text = _("Nothing is cached in %(alias)r, which another version store uses too: %(stores)s.")
        found = []
        for alias in sorted(self.aliases()):
            with suppress_faults(Exception):  # No table, or no server.
                if (lease := self.of(connections[alias])) and (
                    rivals := lease.holder.list_writers(connections[alias])
                ):
                    details = {"alias": alias, "stores": "; ".join(rivals)}
                    found.append(Notice("other_store", text % details, _(REMEDY)))
        return found

    def aliases(self) -> set[str]:
        """Return the databases that cached models are written to, or that this thread has open."""
        found = {each.alias for each in connections.all(initialized_only=True) if each.connection is not None}
        for model in self._models:
            with suppress_faults(Exception):  # A router may need a request or a tenant.
                found.add(router.db_for_write(model))
        return {self._config.replicas.get(alias, alias) for alias in found}

    def _primary_of(self, connection: BaseDatabaseWrapper) -> BaseDatabaseWrapper:
        primary = self._config.replicas.get(connection.alias)
        return connection if primary is None else connections[primary]
