"""One connection as the cache sees it: its database, its session and its transaction."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol
from weakref import WeakKeyDictionary

from django.db.backends.base.base import BaseDatabaseWrapper

from ..conf import Config
from ..core.dependencies import NEVER_FRESH
from ..core.reasons import Bypass, Reason
from ..core.scopes import Request, current_request
from ..core.versions import NO_INVALIDATION, Invalidation
from ..sql.parsing import ParsedSQL
from ..utils.forks import repair_after_fork
from ..utils.interrupts import suppress_faults
from .drivers import Driver, driver_for
from .first_level import FirstLevelCache
from .identity import Identity, identify
from .isolation import ISOLATIONS, Isolation
from .manager import Transaction, TransactionalCacheManager
from .schema import Schema
from .session import NEW_SESSION, Session
from .settings import has_tenants
from .staging import StagedEntry

READ = ParsedSQL("select", is_plain_read=True)
WRITE = ParsedSQL("update")
# What was set on connections that may have gone back to a pool.
_pooled_sessions: WeakKeyDictionary[object, Session] = WeakKeyDictionary()


class TransactionListener(Protocol):
    """The steps of a transaction that involve the version store. The engine takes them."""

    def past_clock(self, *, may_ask: bool) -> int:
        """Return a time that the store's clock has reached, or 0 if none is known."""

    def invalidate(self, connection: BaseDatabaseWrapper, invalidation: Invalidation) -> None:
        """Tell the store of writes that may have been committed already."""

    def publish(self, staged: Sequence[StagedEntry]) -> None:
        """Move a committed transaction's reads into the second level."""


class UnfinishedWrite(Protocol):
    def finish(self, *, is_outcome_known: bool) -> None: ...


class OwnSchema(NamedTuple):
    shared: Schema
    with_own_triggers: Schema  # On SQLite, only the connection that made a temporary trigger has it.


class ConnectionState:
    listener: ClassVar[TransactionListener]
    driver: Driver
    isolation: Isolation
    own_schema: OwnSchema | None
    store_reader: object = None  # A version store may keep here what it knows of this connection.
    _identity: Identity
    _identity_config: Config | None  # The settings for which `_identity` was worked out.
    # The first level's entries belong to this request and these settings.
    _request: Request | None = None
    _first_level_config: Config | None = None

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        self.connection = connection
        self.vendor = connection.vendor
        self.has_tenants = has_tenants(connection)
        self.manager = TransactionalCacheManager(rolls_back_settings=self.vendor == "postgresql")
        self.is_atomic = False  # Whether atomic() began the transaction, and so will run commit hooks.
        # The write of statements that the server may still be running. Its mark stays until they end.
        self.unfinished: UnfinishedWrite | None = None
        self.unfinished_invalidation = NO_INVALIDATION
        # The last read's SQL and parameters, as execute wrappers left them.
        self.wrapped_read: tuple[str, Any] | None = None
        self._suspect_wrappers: set[frozenset[object]] = set()
        self._start_anew()
        repair_after_fork(self)

    def after_fork(self) -> None:
        self._identity_config = None  # The child's copy of an in-memory database is another database.

    def first_level_in_scope(self, config: Config) -> FirstLevelCache | None:
        """Return the first-level cache, unless there is neither a request nor a transaction."""
        request, manager = current_request.get(), self.manager
        if request is not None and not request.is_open:  # A task has outlived its request.
            request = None
        if request is not self._request or config is not self._first_level_config:
            self._request, self._first_level_config = request, config
            manager.first_level.clear()
            if request is not None:
                request.on_close.add(self._end_request)
        is_in_scope = request is not None or manager.transaction is not None
        return manager.first_level if is_in_scope and config.local_cache_scope == "request" else None

    def _end_request(self) -> None:
        self._request = None
        self.manager.first_level.clear()

    def needs_health_check(self) -> bool:
        return self.connection.health_check_enabled and not self.connection.health_check_done

    def connect(self) -> None:
        """Open the connection, or check its health, as Django does before a query."""
        self.connection.close_if_health_check_failed()
        self.connection.ensure_connection()

    def suspect_wrappers(self) -> None:
        """Note that the session changed during a query, so one of the execute wrappers sets something."""
        if present := self._wrappers():
            self._suspect_wrappers.add(present)

    def is_set_up_by_wrapper(self) -> bool:
        """Tell whether an execute wrapper is in place that sets something only once a query is under way."""
        if not self._suspect_wrappers:
            return False
        present = self._wrappers()
        # Which wrapper of a group did it is not known, so each is suspected while anything remains set.
        if self.manager.session.digest:
            return any(suspects & present for suspects in self._suspect_wrappers)
        return any(suspects <= present for suspects in self._suspect_wrappers)

    def _wrappers(self) -> frozenset[object]:
        """Know wrappers by their code: many are made anew for each request."""
        wrappers = (getattr(each, "func", each) for each in self.connection.execute_wrappers)
        return frozenset(getattr(each, "__code__", type(each)) for each in wrappers)

    def identity(self, config: Config) -> Identity:
        connection = self.connection
        if connection.connection is not self.driver.raw or (
            connection.connection is None and connection.settings_dict != self._settings
        ):
            self._start_anew()
        if config is not self._identity_config:
            self._identity = identify(config, connection, self._settings)
            self._identity_config = config
        return self._identity

    def transaction_for(self, statement: ParsedSQL = READ) -> Transaction | None:
        """Return the transaction in which the statement would run, going by the driver's own word."""
        if self.connection.connection is not self.driver.raw:
            self._start_anew()
        driver, transaction = self.driver, self.manager.transaction
        if driver.raw is None:
            return None
        if self.unfinished and not driver.is_busy():
            self.finish_statements(is_outcome_known=not driver.is_aborted())
        if driver.is_open():
            if transaction is None:
                transaction = self.manager.begin()
                transaction.clock = NEVER_FRESH  # Unseen statements may have taken the snapshot.
            transaction.was_open = True
            return transaction
        if transaction is not None:
            if not driver.tells_if_open or driver.is_busy():
                return transaction
            if transaction.was_open or not driver.opens_transaction(statement):
                self.end_unseen()
                transaction = None
        if transaction is None and driver.opens_transaction(statement):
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

    def check_transaction(self, transaction: Transaction, table: str | None) -> Transaction | None:
        """
        Raise Bypass unless this transaction may be given cached rows. Return it, unless it has ended.

        The first time, this finds out whether it has a snapshot, and takes that as a query of `table` would.
        """
        driver = self.driver
        if driver.is_aborted():
            raise Bypass(Reason.CONNECTION_STATE, "is in a broken transaction")
        if transaction.may_have_ended:
            if not driver.has_surely_ended():
                raise Bypass(Reason.CONNECTION_STATE, "may have left its transaction by an implicit commit")
            self.end_unseen()
            following = self.transaction_for()
            return following and self.check_transaction(following, table)
        if transaction.has_snapshot is None:
            level = self.isolation.of_transaction()
            # SERIALIZABLE must see each read to detect conflicts, and a dirty read may be rolled back.
            if level not in ("committed", "repeatable"):
                raise Bypass(Reason.ISOLATION, "read uncommitted" if level == "uncommitted" else level)
            if level == "repeatable":
                self.note_query(transaction, may_ask_store=True)
                driver.take_snapshot(table)
            transaction.was_open = driver.is_open()
            transaction.has_snapshot = level == "repeatable"
        return transaction

    def note_query(self, transaction: Transaction, *, may_ask_store: bool = False) -> None:
        """Note the store's clock before the first statement that may take the transaction's snapshot."""
        if transaction.clock is None:
            is_late = self.driver.has_old_snapshot()
            transaction.clock = NEVER_FRESH if is_late else self.listener.past_clock(may_ask=may_ask_store)

    def committed(self) -> None:
        self.isolation.end_transaction()
        if not (staged := self.manager.commit()):
            return
        publish: Callable[[], None] = partial(self.listener.publish, staged)
        if self.is_atomic and not self.connection.in_atomic_block:
            # The hook is added only now, so that tests which capture hooks never see it. It goes first, so
            # that an error in another hook cannot cancel it.
            self.connection.run_on_commit.insert(0, (set(), publish, True))
        else:
            publish()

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
            self.listener.invalidate(self.connection, transaction.flush_on_commit)
            self.isolation.end_transaction()
            self.manager.end_either_way()

    def wait_for(self, pending_write: UnfinishedWrite, invalidation: Invalidation) -> None:
        """Keep a mark until the server has caught up. It must cover `unfinished_invalidation` too."""
        if self.unfinished is not pending_write:
            self.finish_statements()
            self.unfinished, self.unfinished_invalidation = pending_write, invalidation

    def finish_statements(self, *, is_outcome_known: bool = True) -> None:
        if self.unfinished is not None:
            self.unfinished.finish(is_outcome_known=is_outcome_known)
            self.unfinished, self.unfinished_invalidation = None, NO_INVALIDATION

    def closing(self) -> None:
        """Note the session first, since another thread may get the connection from a pool at once."""
        self.transaction_for()
        session, transaction = self.manager.session, self.manager.transaction
        names = {**(transaction.session_before.lasting if transaction else {}), **session.lasting}
        if self.driver.raw is not None and (names or _pooled_sessions):
            with suppress_faults(TypeError):  # Not every driver's connection takes weak references.
                _pooled_sessions[self.driver.raw] = Session(names, {}).unsure()

    def closed(self) -> None:
        self.rolled_back()
        self._start_anew()

    def follow_new_connection(self) -> None:
        if self.connection.connection is not self.driver.raw:
            self._start_anew()

    def _start_anew(self) -> None:
        """Forget the earlier connection, and follow whichever the driver has now."""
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
        settings = connection.settings_dict
        self._settings = {**settings, "OPTIONS": {**settings.get("OPTIONS", {})}}
        self._identity_config = self.own_schema = None
        self.driver = driver  # Last, so that an interruption has the whole method run again.


def connection_state(connection: BaseDatabaseWrapper) -> ConnectionState:
    try:
        state: ConnectionState = connection._l2cache  # type: ignore[attr-defined]
    except AttributeError:
        state = connection._l2cache = ConnectionState(connection)  # type: ignore[attr-defined]
    return state
