"""One connection as the cache sees it: its database, its session and its transaction."""

from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from django.db.backends.base.base import BaseDatabaseWrapper

from ..engine.writes import NO_INVALIDATION, Invalidation, PendingWrite, announce
from ..runtime import Runtime, current
from ..sql.parsing import ParsedSQL
from ..utils.forks import repair_after_fork
from ..utils.interrupts import suppress_faults
from .drivers import Driver, driver_for
from .identity import Identity, identify
from .isolation import ISOLATIONS, Isolation
from .manager import Transaction, TransactionalCacheManager
from .session import NEW_SESSION, Session
from .settings import has_tenants
from .staging import publish

if TYPE_CHECKING:
    from .schema import Schema

READ = ParsedSQL("select", is_plain_read=True)
WRITE = ParsedSQL("update")
# What was set on connections that may have gone back to a pool.
_pooled_sessions: WeakKeyDictionary[object, Session] = WeakKeyDictionary()


class ConnectionState:
    _runtime: Runtime | None  # For which `_identity` was worked out.
    _identity: Identity
    driver: Driver
    own_schema: "tuple[Schema, Schema] | None"  # The shared one, and that with this connection's triggers.

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        self.connection = connection
        self.vendor = connection.vendor
        self.has_tenants = has_tenants(connection)
        self.manager = TransactionalCacheManager(connection, rolls_back_settings=self.vendor == "postgresql")
        self.is_atomic = False  # Whether atomic() began the transaction, and so will run commit hooks.
        self.unfinished: PendingWrite | None = None  # Of statements that the server may still be running.
        self.unfinished_invalidation = NO_INVALIDATION
        # The last read's SQL and parameters, as execute wrappers left them.
        self.wrapped_read: tuple[str, Any] | None = None
        self._lazy_wrappers: set[frozenset[object]] = set()
        self._adopt()
        repair_after_fork(self)

    def after_fork(self) -> None:
        self._runtime = None  # The child's copy of an in-memory database is another database.

    @property
    def is_set_up_lazily(self) -> bool:
        """Whether an execute wrapper is in place that sets something only once a query is under way."""
        if not self._lazy_wrappers:
            return False
        present = self._wrappers()
        # Which of a group did it is not known, so each is suspected for as long as anything remains set.
        if self.manager.session.digest:
            return any(suspects & present for suspects in self._lazy_wrappers)
        return any(suspects <= present for suspects in self._lazy_wrappers)

    @is_set_up_lazily.setter
    def is_set_up_lazily(self, value: bool) -> None:
        if value and (present := self._wrappers()):
            self._lazy_wrappers.add(present)

    def _wrappers(self) -> frozenset[object]:
        """Know wrappers by their code: many are made anew for each request."""
        wrappers = (getattr(each, "func", each) for each in self.connection.execute_wrappers)
        return frozenset(getattr(each, "__code__", type(each)) for each in wrappers)

    def identity(self, runtime: Runtime) -> Identity:
        connection = self.connection
        if connection.connection is not self.driver.raw or (
            connection.connection is None and connection.settings_dict != self._settings
        ):
            self._adopt()
        if runtime is not self._runtime:
            self._identity = identify(runtime, connection, self._settings)
            self._runtime = runtime
        return self._identity

    def transaction_for(self, parsed: ParsedSQL = READ) -> Transaction | None:
        """Return the transaction in which the statement would run, going by the driver's own word."""
        if self.connection.connection is not self.driver.raw:
            self._adopt()
        driver, transaction = self.driver, self.manager.transaction
        if driver.raw is None:
            return None
        if self.unfinished and not driver.is_busy():
            self.finish_statements(is_outcome_known=not driver.is_aborted())
        if driver.is_open():
            if transaction is None:
                transaction = self.manager.begin()
                transaction.clock = 0  # Statements that were not seen may have taken its snapshot.
            transaction.was_open = True
            return transaction
        if transaction is not None:
            if not driver.tells_if_open or driver.is_busy():
                return transaction
            if transaction.was_open or not driver.opens_transaction(parsed):
                self.end_unseen()
                transaction = None
        if transaction is None and driver.opens_transaction(parsed):
            return self.manager.begin()
        return transaction

    def is_idle(self) -> bool:
        """Tell, without asking the server, whether a statement of our own would leave no trace here."""
        driver = self.driver
        if driver.raw is None or driver.raw is not self.connection.connection or not driver.is_supported:
            return False
        if self.manager.transaction is not None or not self.connection.autocommit:
            return False
        is_in_use = driver.is_busy() or driver.is_open() or driver.is_aborted()
        return not (is_in_use or driver.opens_transaction(WRITE) or self.isolation.is_for_next_transaction())

    def has_ended(self) -> bool:
        """Tell whether the driver is sure that no transaction is open."""
        return self.driver.tells_if_open and not self.driver.is_open() and not self.driver.is_busy()

    def note_query(self, transaction: Transaction) -> None:
        """Note the clock before the first statement that may take a snapshot."""
        if transaction.clock is None:
            store = current().store
            transaction.clock = 0 if store is None or self.driver.has_old_snapshot() else store.past_clock()

    def committed(self) -> None:
        self.isolation.end_transaction()
        if not (staged := self.manager.commit()):
            return
        if self.is_atomic and not self.connection.in_atomic_block:
            # Added only now, so that tests which capture hooks never see it; first, so that none cancels it.
            self.connection.run_on_commit.insert(0, (set(), partial(publish, current(), staged), True))
        else:
            publish(current(), staged)

    def rolled_back(self) -> None:
        self.isolation.end_transaction()
        self.manager.rollback()

    def resync_transaction(self) -> None:
        """Follow a statement that may have ended the transaction, with its writes announced or undone."""
        self.manager.first_level.clear()
        if (transaction := self.manager.transaction) is None:
            return
        if self.has_ended():
            self.isolation.end_transaction()
            self.manager.end_either_way()
        elif not self.driver.tells_if_open:
            transaction.has_snapshot = None
            transaction.may_have_ended = not self.driver.opens_transaction(READ)

    def end_unseen(self) -> None:
        """Make up for a transaction that was ended on the driver's own connection, perhaps by a commit."""
        if (transaction := self.manager.transaction) is not None:
            announce(current(), self.connection, transaction.flush_on_commit, may_refuse=False)
            self.isolation.end_transaction()
            self.manager.end_either_way()

    def wait_for(self, pending_write: PendingWrite, invalidation: Invalidation) -> None:
        """Keep a mark until the server has caught up. The change must include `unfinished_invalidation`."""
        if self.unfinished is not pending_write:
            self.finish_statements()
            self.unfinished, self.unfinished_invalidation = pending_write, invalidation

    def finish_statements(self, *, is_outcome_known: bool = True) -> None:
        if self.unfinished is not None:
            self.unfinished.finish(is_outcome_known=is_outcome_known)
            self.unfinished, self.unfinished_invalidation = None, NO_INVALIDATION

    def closing(self) -> None:
        """Note the session first: another thread may get the connection from a pool at once."""
        self.transaction_for()
        session, transaction = self.manager.session, self.manager.transaction
        names = {**(transaction.session_before.lasting if transaction else {}), **session.lasting}
        if self.driver.raw is not None and (names or _pooled_sessions):
            with suppress_faults(TypeError):  # Not every driver's connection takes weak references.
                _pooled_sessions[self.driver.raw] = Session(names, {}).doubted()

    def closed(self) -> None:
        self.rolled_back()
        self._adopt()

    def catch_up(self) -> None:
        if self.connection.connection is not self.driver.raw:
            self._adopt()

    def _adopt(self) -> None:
        """Start anew with whichever connection the driver has now."""
        connection = self.connection
        self.finish_statements(is_outcome_known=False)
        self.end_unseen()
        driver = driver_for(connection)
        self.isolation = ISOLATIONS.get(self.vendor, Isolation)(driver)
        self.manager.first_level.clear()
        self.manager.session = NEW_SESSION
        if _pooled_sessions:
            with suppress_faults(TypeError):
                self.manager.session = _pooled_sessions.get(driver.raw, NEW_SESSION)
        self._settings = {
            **connection.settings_dict,
            "OPTIONS": {**connection.settings_dict.get("OPTIONS", {})},
        }
        self._runtime = self.own_schema = None
        self.driver = driver  # Last, so that all this is done again if it is interrupted.


def connection_state(connection: BaseDatabaseWrapper) -> ConnectionState:
    try:
        state: ConnectionState = connection._l2cache  # type: ignore[attr-defined]
    except AttributeError:
        state = connection._l2cache = ConnectionState(connection)  # type: ignore[attr-defined]
    return state
