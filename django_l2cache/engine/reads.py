"""
The read protocol, for queries, functions, fragments and pages, sync and async:

    read = CachedRead(...)
    entry = read.find() or read.wait()
    if entry is None:
        value, dependencies = load()    # The dependencies carry read.read_at.
        read.store(value, dependencies, ...)
    read.close()                        # Also after an exception.

The argument for freshness rests on the order of two steps. A miss notes the store's clock, in `read_at`,
before the load begins. So a write that commits while the load runs gives its slots a later version, and
freshness.py never lets that entry be served.

Each step may raise Bypass, or any fault of the cache. The caller then loads without the cache.
"""

from collections.abc import Callable, Sequence
from time import sleep

from ..caches.blocking import BlockingCache, Load
from ..core import slots as slot_of
from ..core.dependencies import NEVER_FRESH, Dependencies
from ..core.entry import OVERHEAD, Entry
from ..core.keys import CacheKey, digest_of
from ..core.reasons import Bypass, Reason
from ..core.scopes import end_shared_checks
from ..core.versions import MARKED
from ..db.staging import StagedEntry
from ..db.state import ConnectionState
from ..runtime import Runtime
from ..runtime.namespaces import Namespace
from ..stores.base import StoreView
from ..utils.clock import monotonic
from ..utils.interrupts import ignore_faults, reraise_interrupt
from .freshness import FRESH, NOT_FOR_CALLER, OUTDATED, Verdict, has_uncommitted_write, judge

MAX_KEY_LENGTH = 1_000_000
POLL_EVERY = 0.01  # Seconds between looks for an entry that another caller is loading.
SHARED_WEIGHT = 3  # Instances take about this many times the memory of their rows.


class CachedRead:
    """One caller's way to the result that one key stands for."""

    view: StoreView
    # A time on the store's clock at which the entry that was found is current, or from before the load.
    read_at = NEVER_FRESH
    is_local = False  # Whether the entry was found in the first level.
    is_loading_elsewhere = False  # Whether wait() has given up on another caller's load.
    name = b""  # The key's digest, which only a miss needs.
    _key_length = 0
    _has_view = _is_claiming = False
    _claim: Load | None = None  # This caller's load, for which others wait.
    _for_waiters: Entry | None = None
    _outdated: Entry | None = None  # An entry that a write has outdated, and that may be revalidated.

    def __init__(
        self,
        runtime: Runtime,
        state: ConnectionState,
        namespace: Namespace,
        key: CacheKey,
        context: tuple[object, ...],
        expected: Dependencies,
        timeout: float,
        accepts: Callable[[Entry], bool] | None = None,
        revalidate: Callable[["CachedRead", Entry], Entry | None] | None = None,
    ) -> None:
        """
        `expected` is what the result is known to depend on before it is loaded: for a query everything, and
        for cached code only its namespace. `accepts` may turn down an entry that is fresh, and `revalidate`
        may renew one that is outdated.
        """
        self.runtime, self.state, self.namespace, self.cache = runtime, state, namespace, namespace.cache
        self.key, self.context, self.expected, self.timeout = key, context, expected, timeout
        self._accepts, self._revalidate = accepts, revalidate
        self._first_level = state.first_level_in_scope(runtime.config)
        transaction = state.manager.transaction
        self._writes_before = transaction.flush_on_commit if transaction else None
        # What a transaction reads of its own writes is for nobody else, so it stays in the first level.
        self.reads_own_writes = transaction is not None and not transaction.flush_on_commit.slots.isdisjoint(
            expected.table_slots
        )
        self._uses_second_level = self.cache.options.size > 0 and not self.reads_own_writes

    def find(self) -> Entry | None:
        """Look in the first level, the namespace's cache and the store. A miss notes the clock."""
        self._open_view()
        first_level = self._first_level
        entry = None if first_level is None else first_level.entries.get(self.key)
        if entry is not None and self._judge(entry, is_local=True) is FRESH:
            self.is_local = True
            return entry
        entry = self._find_in_cache() if self._uses_second_level else None
        if entry is None:
            self._digest_key()
            entry = self._find_in_store()
        if entry is None:
            self._note_clock_before_load()
            self.runtime.pause.check_at_miss(self.view, self.cache.slot)
            if self._outdated is not None and self._revalidate is not None:
                entry = self._revalidate(self, self._outdated)
        elif first_level is not None:
            first_level.put(self.key, entry)
        return entry

    def wait(self, *, may_block: bool = True) -> Entry | None:
        """With BLOCKING, wait for another caller's load, or else have others wait for this one."""
        blocking = self.cache.blocking
        # A transaction that has written may hold a lock for which the loader waits.
        has_written = self._writes_before is not None and bool(self._writes_before.slots)
        if blocking is None or not self._uses_second_level or has_written:
            return None
        deadline = monotonic() + (blocking.timeout if may_block else 0)
        self._is_claiming = True
        load, is_own = blocking.claim(self.key)
        self._claim, self._is_claiming = load if is_own else None, False
        entry = self._wait_for_other_host(deadline) if is_own else self._wait_for(load, blocking, deadline)
        self._for_waiters = entry
        return entry

    def store(
        self,
        value: object,
        dependencies: Dependencies,
        *,
        began: float,
        cost: float,
        variant: object = None,
        extra_bytes: int = 0,
    ) -> Entry:
        """Keep what was loaded from the time `began` on. Raise Bypass if it cannot be kept."""
        self._check_no_write_since_find(dependencies)
        if dependencies.read_at == NEVER_FRESH:
            raise Bypass(Reason.STORE_UNAVAILABLE)
        expires = min(dependencies.expires, began + self.timeout, self.cache.next_flush())
        # The entry's own slot lets an operator evict it in every process.
        own_slot = slot_of.of_entry(self.name)
        hard_slots = (*dependencies.hard_slots, own_slot) if dependencies.queries else ()
        entry = Entry(
            value,
            dependencies._replace(
                slots=(*dependencies.slots, own_slot), hard_slots=hard_slots, expires=expires
            ),
            created=began,
            cost=cost,
            finished=monotonic(),
            name=self.name,
            nbytes=OVERHEAD + self._key_length + extra_bytes,
            variant=variant,
        )
        self._freeze(entry)
        self.keep(entry)
        return entry

    def keep(self, entry: Entry) -> None:
        """Put the entry into the first level, and into the second at once or at the commit."""
        dependencies, transaction = entry.dependencies, self.state.manager.transaction
        if self._first_level is not None:
            self._first_level.put(self.key, entry)
        is_private = dependencies.uncommitted or not self.view.uncommitted.isdisjoint(dependencies.slots)
        if is_private or not self._uses_second_level or entry.lifetime <= 0:
            return
        self._for_waiters = entry
        staged = StagedEntry(self.cache.outermost, self.key, entry)
        if transaction is not None:
            transaction.reads.stage(staged)
        else:
            _put(staged)
            self.view.share(entry)

    def is_still_fresh(self, entry: Entry) -> bool:
        """Judge the entry that was found once more, by versions that are asked for now."""
        end_shared_checks()
        self.view.forget()
        verdict, _ = judge(entry, self, is_local=self.is_local)
        return verdict is FRESH

    def drop(self) -> None:
        """Remove the key's entry from this process."""
        self.state.manager.first_level.clear()
        self.cache.outermost.remove(self.key)

    def close(self) -> None:
        """Release any claim. It may be called again, and must be if an exception has cut it short."""
        if (blocking := self.cache.blocking) is None:
            return
        if self._claim is not None:
            blocking.release(self.key, self._for_waiters, self._claim)
            self._claim = None
        elif self._is_claiming:
            blocking.release_own(self.key)
        if self._has_view:
            self.view.close()

    def _open_view(self) -> None:
        tables, blocking = self.expected.tables, self.cache.blocking
        store = self.runtime.version_store
        if not tables and store.sees_writes and (held := self.cache.peek(self.key)):
            tables = held.dependencies.tables  # Only the entry tells what cached code reads.
        claim_for = blocking.timeout if blocking and self._uses_second_level else None
        self.view = view = store.view(self.state, tables, claim_for)
        self._has_view = True
        if view.uncommitted and has_uncommitted_write(self.state, view, self.expected.table_slots):
            self.reads_own_writes, self._uses_second_level = True, False

    def _judge(self, entry: Entry, *, is_local: bool = False) -> Verdict:
        verdict, current_at = judge(entry, self, is_local=is_local)
        if verdict is FRESH:
            if self._accepts is not None and not self._accepts(entry):
                return NOT_FOR_CALLER
            self.read_at = current_at
        return verdict

    def _find_in_cache(self) -> Entry | None:
        cache = self.cache
        entry: Entry | None = cache.outermost.get(self.key)
        if entry is None or (verdict := self._judge(entry)) is FRESH:
            return entry
        cache.logging.retract_hit()
        if verdict is OUTDATED and entry.dependencies.queries:
            self._outdated = entry
        elif verdict is not NOT_FOR_CALLER:
            cache.outermost.remove(self.key)
        return None

    def _digest_key(self) -> None:
        text = repr(self.key)
        if len(text) > MAX_KEY_LENGTH:
            raise Bypass(Reason.LARGE_QUERY)
        self.name, self._key_length = digest_of(text), len(text)

    def _find_in_store(self) -> Entry | None:
        """Take the entry that a process on another host has shared. Only Redis has any."""
        expected = self.expected
        slots = (*expected.slots, *expected.table_slots, slot_of.of_entry(self.name))
        entry = self.view.shared_entry(self.name, slots)
        if entry is None or not self._uses_second_level or entry.nbytes > self.cache.max_entry_bytes:
            return None
        # A process with other settings may have left out a namespace or a dependency.
        covers = set(entry.dependencies.slots).issuperset
        is_covered = covers(expected.slots) or covers(expected.table_slots)
        if not is_covered or self._judge(entry) is not FRESH:
            return None
        self.cache.outermost.put(self.key, entry)
        return entry

    def _note_clock_before_load(self) -> None:
        """Set `read_at`, or raise Bypass if what a load returns now could not be trusted later."""
        expected, transaction, store = (
            self.expected,
            self.state.manager.transaction,
            self.runtime.version_store,
        )
        snapshot = transaction if transaction is not None and transaction.has_snapshot else None
        # The row that a query asks for may be missing from a snapshot, as in freshness.py.
        slots = expected.table_slots if snapshot and not store.sees_writes else expected.slots
        versions = self.view.versions_before_load(slots, expected.tables)
        if versions.last_change == MARKED:
            raise Bypass(Reason.WRITE_IN_PROGRESS)
        # A load in a snapshot returns the rows as they were when the snapshot began.
        read_at = (snapshot.clock or NEVER_FRESH) if snapshot else versions.now
        if snapshot and not versions.unchanged_since(read_at):
            raise Bypass(Reason.SNAPSHOT)
        lag = self.state.identity(self.runtime.config).replica_lag
        if lag and expected.tables:
            snapshot_age = monotonic() - snapshot.began_at if snapshot else 0
            if store.age(expected.table_slots) < lag + snapshot_age:
                raise Bypass(Reason.REPLICA_LAG)
        self.read_at = read_at

    def _wait_for(self, load: Load, blocking: BlockingCache, deadline: float) -> Entry | None:
        """Wait for the thread of this process that is loading."""
        is_done = load.done.wait(max(deadline - monotonic(), 0))
        if not is_done and monotonic() - load.began_at > blocking.timeout:
            blocking.release(self.key, None, load)  # The loader may be gone, so the next caller loads.
        entry = self._take_if_fresh(load.value)
        self.is_loading_elsewhere = entry is None
        return entry

    def _wait_for_other_host(self, deadline: float) -> Entry | None:
        entry = self._take_if_fresh(self.cache.peek(self.key))  # A load may have ended since find().
        while entry is None and self.view.is_loading_elsewhere:
            if monotonic() >= deadline:
                self.is_loading_elsewhere = True
                break
            sleep(POLL_EVERY)
            self.view.forget()
            if (entry := self._find_in_store()) is None:
                self._note_clock_before_load()
        return entry

    def _take_if_fresh(self, entry: Entry | None) -> Entry | None:
        """Judge an entry that another thread has stored since find(), and so since the view's answers."""
        if entry is None:
            return None
        if self._claim is not None and entry.dependencies.read_at <= self.read_at:
            # This caller has not waited, and the entry is no newer than the view's answers.
            return entry if self._judge(entry) is FRESH else None
        self.view.forget()
        if self._judge(entry) is FRESH:
            return entry
        self._note_clock_before_load()
        return None

    def _check_no_write_since_find(self, dependencies: Dependencies) -> None:
        """A result that has read uncommitted rows holds only until this connection's next write."""
        transaction = self.state.manager.transaction
        writes_now = transaction.flush_on_commit if transaction else None
        is_only_here = dependencies.uncommitted == (self.state.connection.alias,)
        if dependencies.uncommitted and not (is_only_here and writes_now is self._writes_before):
            raise Bypass(Reason.BODY_WRITES)
        if self.view.has_seen_write():
            raise Bypass(Reason.BODY_WRITES)

    def _freeze(self, entry: Entry) -> None:
        try:
            entry.freeze()
        except Exception as error:
            reraise_interrupt(error)
            raise Bypass(Reason.UNCOPYABLE) from error
        if entry.nbytes > self.cache.max_entry_bytes:
            raise Bypass(Reason.LARGE_RESULT)
        if self.cache.options.read_only:
            entry.nbytes = min(entry.nbytes * SHARED_WEIGHT, self.cache.max_entry_bytes)


def publish(runtime: Runtime, batch: Sequence[StagedEntry]) -> None:
    """Move a committed transaction's reads into the second level. Each keeps the clock of its own read."""
    for staged in batch:
        _put(staged)
    runtime.version_store.share_entries([staged.entry for staged in batch])


def _put(staged: StagedEntry) -> None:
    with ignore_faults("storing an entry in %r", staged.cache.id):
        staged.cache.put(staged.key, staged.entry)
