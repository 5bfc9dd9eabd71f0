"""One connection as the cache sees it: its database, its session and its transaction."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from ..runtime import Runtime, current
from ..sql.scripts import Script
from ..transactions.changes import Announcement, announce
from ..transactions.manager import Transaction, TransactionalCacheManager
from ..transactions.session import NEW_SESSION, Session
from ..transactions.staging import publish
from .drivers import DRIVERS, Driver
from .identity import Identity, identify
from .isolation import ISOLATIONS, Isolation
from .settings import has_tenants

T = TypeVar("T")

READ = Script("select", is_plain_read=True)
# What was set on connections that went back to a pool.
_pooled_sessions: WeakKeyDictionary[Any, Session] = WeakKeyDictionary()


class Watcher:
    _runtime: Runtime | None  # For which `_identity` was worked out.
    _identity: Identity

    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self.vendor: str = connection.vendor
        self.has_tenants = has_tenants(connection)
        self._driver_class = DRIVERS.get(self.vendor, Driver)
        self.manager = TransactionalCacheManager(
            connection, rolls_back_settings=self._driver_class.rolls_back_settings
        )
        self.is_atomic = False  # Whether atomic() began the transaction, and so will run commit hooks.
        self.unfinished: list[Announcement] = []  # Of statements that the server is still running.
        self.wrapped_read: Any = None  # The last read's SQL and parameters, as execute wrappers left them.
        self.is_set_up_lazily = False  # Whether a wrapper sets something only once a query is under way.
        self._adopt()

    def identity(self, runtime: Runtime) -> Identity:
        connection = self.connection
        if connection.connection is not self.driver.raw or (
            connection.connection is None and connection.settings_dict != self._settings
        ):
            self._adopt()
        if runtime is not self._runtime:
            self._runtime, self._identity = runtime, identify(runtime, connection, self._settings)
        return self._identity

    def transaction_for(self, script: Script = READ) -> Transaction | None:
        """Return the transaction in which the statement would run, going by the driver's own word."""
        if self.connection.connection is not self.driver.raw:
            self._adopt()
        driver, transaction = self.driver, self.manager.transaction
        if driver.raw is None:
            return None
        if self.unfinished and not driver.is_busy():
            self.finish_statements()
        if driver.is_open():
            transaction = transaction or self.manager.begin()
            transaction.was_open = True
            return transaction
        if transaction is not None:
            if not driver.tells_if_open or driver.is_busy():
                return transaction
            if transaction.was_open or not driver.opens_transaction(script):
                self.end_unseen()
                transaction = None
        if transaction is None and driver.opens_transaction(script):
            return self.manager.begin()
        return transaction

    def note_query(self, transaction: Transaction) -> None:
        """Note the clock before the first statement that may take a snapshot."""
        if transaction.clock is None:
            store = current().store
            transaction.clock = 0 if store is None or self.driver.has_old_snapshot() else store.past_clock()

    def commit(self, action: Callable[[], T]) -> T:
        """Run something that commits the transaction, between the two steps of its announcement."""
        if (transaction := self.transaction_for()) is None:
            self.manager.first_level.clear()
            return action()
        is_aborted = self.driver.is_aborted()
        announcement = Announcement(current(), self.connection, transaction.flush_on_commit)
        try:
            result = action()
        except BaseException as error:
            announcement.finish(is_outcome_known=self.driver.is_outcome_known(error))
            self.doubt()
            raise
        announcement.finish()
        if self.driver.has_ignored_end():
            return result
        if is_aborted:
            self.rolled_back()
        else:
            self.committed()
        return result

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

    def doubt(self) -> None:
        """Follow a statement that may have ended the transaction, with its writes announced or undone."""
        self.manager.first_level.clear()
        if (transaction := self.manager.transaction) is None:
            return
        if self.driver.tells_if_open and not self.driver.is_open():
            self.isolation.end_transaction()
            self.manager.end_either_way()
        elif not self.driver.tells_if_open:
            transaction.has_snapshot = None
            transaction.may_have_ended = not self.driver.opens_transaction(READ)

    def end_unseen(self) -> None:
        """Make up for a transaction that was ended on the driver's own connection, perhaps by a commit."""
        if (transaction := self.manager.transaction) is not None:
            self.isolation.end_transaction()
            self.manager.end_either_way()
            announce(current(), self.connection, transaction.flush_on_commit, may_refuse=False)

    def finish_statements(self, *, is_outcome_known: bool = True) -> None:
        while self.unfinished:
            self.unfinished.pop().finish(is_outcome_known=is_outcome_known)

    def closed(self) -> None:
        self.finish_statements(is_outcome_known=False)
        self.rolled_back()
        if self.manager.session.digest:
            with suppress(TypeError):
                _pooled_sessions[self.driver.raw] = self.manager.session.doubted()
        self._adopt()

    def _adopt(self) -> None:
        """Start anew with whichever connection the driver has now."""
        connection = self.connection
        self.end_unseen()
        self.driver = self._driver_class(connection)
        self.isolation = ISOLATIONS.get(self.vendor, Isolation)(self.driver)
        self.manager.first_level.clear()
        self.manager.session = NEW_SESSION
        with suppress(TypeError):  # Not every driver's connection takes weak references.
            self.manager.session = _pooled_sessions.pop(self.driver.raw, NEW_SESSION)
        self._settings = {
            **connection.settings_dict,
            "OPTIONS": {**connection.settings_dict.get("OPTIONS", {})},
        }
        self._runtime = None


def watcher_of(connection: Any) -> Watcher:
    try:
        watcher: Watcher = connection._l2cache
    except AttributeError:
        watcher = connection._l2cache = Watcher(connection)
    return watcher
