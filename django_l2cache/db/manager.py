"""One connection's caches and its open transaction."""

from typing import NamedTuple

from django.db.backends.base.base import BaseDatabaseWrapper

from ..core.scopes import Request, current_request
from ..engine.writes import NO_INVALIDATION, Invalidation
from ..runtime import Runtime
from ..utils.clock import monotonic
from .first_level import FirstLevelCache
from .session import NEW_SESSION, Session
from .staging import Loaded, TransactionalCache


class Savepoint(NamedTuple):
    name: str
    flush_on_commit: Invalidation
    staged: int
    session: Session


class Transaction:
    def __init__(self, session: Session) -> None:
        self.began_at = monotonic()
        self.session_before = session
        self.flush_on_commit = NO_INVALIDATION
        self.reads = TransactionalCache()
        self.savepoints: list[Savepoint] = []
        self.clock: int | None = None  # From before its first query.
        self.has_snapshot: bool | None = None  # Not known until its first cached read.
        self.was_open = False  # Whether the driver has reported it.
        self.may_have_ended = False
        self.is_savepoint = False  # SQLite: a SAVEPOINT began it, so a RELEASE may commit it.


class TransactionalCacheManager:
    def __init__(self, connection: BaseDatabaseWrapper, *, rolls_back_settings: bool) -> None:
        self.connection = connection
        self.first_level = FirstLevelCache()
        self.transaction: Transaction | None = None
        self.session = NEW_SESSION
        self._rolls_back_settings = rolls_back_settings
        self._request: Request | None = None
        self._runtime: Runtime | None = None

    def first_level_in_scope(self, runtime: Runtime) -> FirstLevelCache | None:
        """Return the first-level cache, unless there is neither a request nor a transaction."""
        request = current_request.get()
        if request is not None and not request.is_open:  # A task that has outlived its request.
            request = None
        if request is not self._request or runtime is not self._runtime:
            self._request, self._runtime = request, runtime
            self.first_level.clear()
            if request is not None:
                request.on_close.add(self._end_request)
        in_scope = request is not None or self.transaction is not None
        return self.first_level if in_scope and runtime.has_first_level else None

    def begin(self) -> Transaction:
        self.transaction = Transaction(self.session)
        return self.transaction

    def delay(self, invalidation: Invalidation) -> None:
        """Note a change that others must not learn of until commit."""
        self.first_level.clear()
        if self.transaction is not None:
            self.transaction.flush_on_commit = self.transaction.flush_on_commit.joined(invalidation)

    def commit(self) -> list[Loaded]:
        """End the transaction, and return the staged reads that its own writes have not outdated."""
        transaction, self.transaction = self.transaction, None
        self.first_level.clear()
        self.session = self.session.committed()
        if transaction is None:
            return []
        written = transaction.flush_on_commit.slots
        return [
            loaded for loaded in transaction.reads.add_on_commit if written.isdisjoint(loaded.entry.slots)
        ]

    def rollback(self) -> None:
        transaction, self.transaction = self.transaction, None
        self.first_level.clear()
        if transaction is not None and self._rolls_back_settings:
            self.session = transaction.session_before

    def end_either_way(self) -> None:
        """End a transaction without knowing whether it was committed."""
        session = self.session
        self.rollback()
        if session.lasting != self.session.lasting:
            self.session = Session({**self.session.lasting, **session.lasting}, {}).doubted()

    def forget_savepoints(self) -> None:
        """Go on after statements that may have ended the transaction and begun another."""
        if transaction := self.transaction:
            self.rollback_to("")
            transaction.session_before = self.session.committed()
            transaction.clock, transaction.has_snapshot = 0, None

    def savepoint(self, name: str) -> None:
        if transaction := self.transaction:
            staged = len(transaction.reads.add_on_commit)
            transaction.savepoints.append(Savepoint(name, transaction.flush_on_commit, staged, self.session))

    def release(self, name: str) -> None:
        if self.transaction and (place := self._find(name)) is not None:
            del self.transaction.savepoints[place:]

    def rollback_to(self, name: str) -> None:
        self.first_level.clear()
        if (transaction := self.transaction) is None:
            return
        if (place := self._find(name)) is None:  # Its writes stay noted, which only flushes too much.
            transaction.savepoints.clear()
            transaction.reads.keep_first(0)
            if self._rolls_back_settings and self.session is not transaction.session_before:
                self.session = self.session.doubted()
            return
        del transaction.savepoints[place + 1 :]
        _, transaction.flush_on_commit, staged, session = transaction.savepoints[place]
        transaction.reads.keep_first(staged)
        if self._rolls_back_settings:
            self.session = session

    def _find(self, name: str) -> int | None:
        savepoints = self.transaction.savepoints if self.transaction else []
        return next((at for at in reversed(range(len(savepoints))) if savepoints[at].name == name), None)

    def _end_request(self) -> None:
        self._request = None
        self.first_level.clear()
