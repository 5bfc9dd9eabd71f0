"""One connection's caches and its open transaction."""

from typing import NamedTuple

from ..core.dependencies import NEVER_FRESH
from ..core.versions import NO_INVALIDATION, Invalidation
from ..utils.clock import monotonic
from .first_level import FirstLevelCache
from .session import NEW_SESSION, Session
from .staging import StagedEntry, TransactionalCache


class Savepoint(NamedTuple):
    name: str
    flush_on_commit: Invalidation
    staged: int  # How many reads had been staged.
    session: Session


class Transaction:
    def __init__(self, session: Session) -> None:
        self.began_at = monotonic()
        self.session_before = session
        self.flush_on_commit = NO_INVALIDATION  # What the transaction has written so far.
        self.reads = TransactionalCache()
        self.savepoints: list[Savepoint] = []
        self.clock: int | None = None  # The store's clock from before the first query, and so the snapshot.
        self.has_snapshot: bool | None = None  # None until the first cached read.
        self.was_open = False  # Whether the driver has reported the transaction as open.
        self.may_have_ended = False  # MySQL: a statement may have committed it implicitly.
        self.is_savepoint = False  # SQLite: a SAVEPOINT began it, so a RELEASE may commit it.
        self.lease_keeper: object = None  # Keeps the store's lease for writing from lapsing.


class TransactionalCacheManager:
    """Applies each begin, commit, rollback and savepoint to what the connection has read, written and set."""

    def __init__(self, *, rolls_back_settings: bool) -> None:
        self.first_level = FirstLevelCache()
        self.transaction: Transaction | None = None
        self.session = NEW_SESSION
        self._rolls_back_settings = rolls_back_settings

    def begin(self) -> Transaction:
        self.transaction = Transaction(self.session)
        return self.transaction

    def delay(self, invalidation: Invalidation) -> None:
        """Note an invalidation that others must not learn of until commit."""
        self.first_level.clear()
        if self.transaction is not None:
            self.transaction.flush_on_commit = self.transaction.flush_on_commit.joined(invalidation)

    def commit(self) -> list[StagedEntry]:
        """End the transaction, and return the staged reads that its own writes have not outdated."""
        transaction, self.transaction = self.transaction, None
        self.first_level.clear()
        self.session = self.session.committed()
        if transaction is None:
            return []
        written = transaction.flush_on_commit.slots
        staged = transaction.reads.add_on_commit
        return [each for each in staged if written.isdisjoint(each.entry.dependencies.slots)]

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
            self.session = Session({**self.session.lasting, **session.lasting}, {}).unsure()

    def forget_savepoints(self) -> None:
        """Go on after statements that may have ended the transaction and begun another."""
        if transaction := self.transaction:
            self.rollback_to("")
            transaction.session_before = self.session.committed()
            transaction.clock, transaction.has_snapshot = NEVER_FRESH, None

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
        if (place := self._find(name)) is None:  # All writes stay noted, which only flushes too much.
            transaction.savepoints.clear()
            transaction.reads.keep_first(0)
            if self._rolls_back_settings and self.session is not transaction.session_before:
                self.session = self.session.unsure()
            return
        del transaction.savepoints[place + 1 :]
        savepoint = transaction.savepoints[place]
        transaction.flush_on_commit = savepoint.flush_on_commit
        transaction.reads.keep_first(savepoint.staged)
        if self._rolls_back_settings:
            self.session = savepoint.session

    def _find(self, name: str) -> int | None:
        savepoints = self.transaction.savepoints if self.transaction else []
        return next((at for at in reversed(range(len(savepoints))) if savepoints[at].name == name), None)
