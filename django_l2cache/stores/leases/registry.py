"""A process's leases, one for each database that it uses."""

from django.db import connections, router
from django.db.backends.base.base import BaseDatabaseWrapper
from django.utils.translation import gettext as _

from ...core.reasons import Notice
from ...db.state import ConnectionState, connection_state
from ...runtime import Runtime
from ...utils.clock import monotonic
from ...utils.interrupts import suppress_faults
from ...utils.memo import Memo
from .access import access_to
from .lease import REMEDY, Lease

# Seconds by which a transaction's look comes early, so that few fall due inside it.
LEAD = 0.3


class Leases:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._leases: Memo[Lease | None] = Memo()  # By the database's name in keys.

    def check_cacheable(self, state: ConnectionState) -> None:
        """Raise Bypass unless this store is the only one that is live on the watcher's database."""
        lease = self._leases.get(state.identity(self._runtime).entries)
        if lease is not None and monotonic() < lease.serves_until:
            return
        if not self._runtime.versions.sees_writes and (lease := self.of(state.connection)) is not None:
            lease.check_cacheable(self._primary_of(state.connection))

    def refresh(self, connection: BaseDatabaseWrapper) -> None:
        """Look while the connection is idle, which spares the coming transaction a second connection."""
        # Not before the first read or write: a command that touches no data may still open a transaction.
        if self._leases and (lease := self.of(connection)) is not None and lease.is_in_use:
            lease.renew_if_due(self._primary_of(connection), lead=LEAD)

    def tell_rivals(self, connection: BaseDatabaseWrapper) -> None:
        """Register as a writer would, so that any other store on the database drops its entries too."""
        if (lease := self.of(connection)) is not None and connection.alias in self.aliases():
            lease.await_turn(connection)

    def of(self, connection: BaseDatabaseWrapper) -> Lease | None:
        runtime = self._runtime
        identity = connection_state(connection).identity(runtime)
        try:
            return self._leases[identity.entries]
        except KeyError:
            lease = None
        store, tables = runtime.store, set(runtime.tables.dependants)
        if (primary := self._primary_of(connection)) is not connection:
            lease = self.of(primary)
        elif store is not None and tables and (access := access_to(connection, identity.versions)):
            lease = Lease(store, identity.versions, tables, access)
        return self._leases.keep(identity.entries, lease, 0)

    def look_again(self) -> None:
        """Call this when the table may have been made or dropped."""
        for lease in list(self._leases.values()):
            if lease is not None:
                lease.expire()

    def notices(self) -> list[Notice]:
        if self._runtime.store is None or self._runtime.store.sees_writes:
            return []
        text = _("Nothing is cached in %(alias)r, which another version store uses too: %(stores)s.")
        found = []
        for alias in sorted(self.aliases()):
            with suppress_faults(Exception):  # No table, or no server.
                if (lease := self.of(connections[alias])) and (rivals := lease.rivals(connections[alias])):
                    details = {"alias": alias, "stores": "; ".join(rivals)}
                    found.append(Notice("other_store", text % details, _(REMEDY)))
        return found

    def aliases(self) -> set[str]:
        """Return the databases that cached models are written to, or that this thread has open."""
        found = {each.alias for each in connections.all(initialized_only=True) if each.connection is not None}
        for model in self._runtime.namespace_of:
            with suppress_faults(Exception):  # A router may need a request or a tenant.
                found.add(router.db_for_write(model))
        return {self._runtime.config.replicas.get(alias, alias) for alias in found}

    def _primary_of(self, connection: BaseDatabaseWrapper) -> BaseDatabaseWrapper:
        primary = self._runtime.config.replicas.get(connection.alias)
        return connection if primary is None else connections[primary]
