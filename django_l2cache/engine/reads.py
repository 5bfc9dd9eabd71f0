"""One read's way through the first level and the chain, and the storing of its result."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

from ..caches.blocking import Load
from ..core import slots as slot_of
from ..core.entry import OVERHEAD, Entry
from ..core.keys import CacheKey, digest_of
from ..core.reasons import Bypass, Reason
from ..db.manager import TransactionalCacheManager
from ..db.staging import Loaded, publish
from ..runtime import Runtime
from ..runtime.namespaces import Namespace
from ..stores.base import MARKED, StoreError
from ..utils.clock import monotonic
from ..utils.interrupts import reraise_interrupt

logger = logging.getLogger("django_l2cache")

MAX_KEY_LENGTH = 1_000_000
POLL_EVERY = 0.01  # Seconds between looks for an entry that another caller is loading.
# Instances take about this many times the memory of their rows.
SHARED_WEIGHT = 3


class Footprint(NamedTuple):
    """What a result depends on."""

    tables: tuple[str, ...]
    slots: tuple[int, ...]
    # For a lookup by primary key: from the key's parameters to the slots that suffice if it finds its row.
    row_slots: Callable[[tuple[Any, ...]], tuple[int, ...] | None] | None = None
    replica_lag: float = 0.0


class Lookup:
    """Call find(); if that gives nothing, wait(); if that gives nothing, store(); and always close()."""

    is_local = False
    is_waited_for = False
    is_loading_elsewhere = False
    name = b""
    key_length = 0
    newest = clock = 0  # From the latest look at the versions; the clock is 0 before the first.
    loaded: Entry | None = None
    _load: Load | None = None  # The one for which others wait.
    _is_claiming = False
    accepts: "Callable[[Lookup, Entry], bool] | None" = None  # A further test for a fresh entry.

    def __init__(
        self,
        runtime: Runtime,
        manager: TransactionalCacheManager,
        namespace: Namespace,
        key: CacheKey,
        footprint: Footprint,
        timeout: float,
    ) -> None:
        self.runtime = runtime
        self.manager = manager
        self.cache = namespace.cache
        self.key = key
        self.footprint = footprint
        self.timeout = timeout
        self.first_level = manager.first_level_in_scope(runtime)
        self.snapshot: int | None = None
        self.is_own = False  # Whether the transaction has written what it now reads.
        if (transaction := manager.transaction) is not None:
            self.is_own = not transaction.flush_on_commit.slots.isdisjoint(footprint.slots)
            if transaction.has_snapshot:
                self.snapshot = transaction.clock
        self.is_shared = self.cache.options.size > 0 and not self.is_own

    def find(self) -> Entry | None:
        first_level = self.first_level
        if first_level is not None and (entry := first_level.entries.get(self.key)) and self.is_fresh(entry):
            self.is_local = True
            return entry
        entry = self._find_in_chain() if self.is_shared else None
        if entry is None:
            self._name_the_key()
            entry = self._find_on_other_hosts()
        if entry is None:
            self._check_storable()
        elif first_level is not None:
            first_level.put(self.key, entry)
        return entry

    def wait(self, *, may_block: bool = True) -> Entry | None:
        """Wait for another caller's load of this key, or else become the one for whom others wait."""
        blocking, transaction = self.cache.blocking, self.manager.transaction
        # A transaction that has written may hold a lock for which the loader waits.
        if blocking is None or not self.is_shared or (transaction and transaction.flush_on_commit.slots):
            return None
        patience = blocking.timeout if may_block else 0
        deadline = monotonic() + patience
        self._is_claiming = True
        load, is_owner = blocking.claim(self.key)
        self._load, self.is_waited_for = load if is_owner else None, is_owner
        self._is_claiming = False
        if self.is_waited_for:
            entry = self.cache.peek(self.key)  # A load may have ended since find().
        else:
            if not load.done.wait(patience) and monotonic() - load.began_at > blocking.timeout:
                blocking.release(self.key, None, load)  # Its loader may be gone, so the next caller loads.
            entry = load.value
        if not self.is_waited_for or (entry is not None and entry.clock > self.clock):
            self._forget_versions()
        if entry is None or not self.is_fresh(entry):
            self.is_loading_elsewhere = not self.is_waited_for
            entry = self._wait_for_other_hosts(deadline) if self.is_waited_for else None
        if entry is None and self.footprint.replica_lag:  # The clock has moved on, perhaps past a write.
            self._check_storable()
        self.loaded = entry
        return entry

    def store(
        self, value: Any, slots: tuple[int, ...], began: float, cost: float, sources: Any = None
    ) -> Entry:
        """Keep what was loaded. Raise Bypass if it cannot be kept."""
        cache, lifetime = self.cache, self.timeout
        if cache.scheduled is not None:  # Copies in the first level and in Redis end with the interval too.
            lifetime = min(lifetime, cache.scheduled.cleared_at + cache.scheduled.interval - began)
        entry = Entry(
            value,
            (*slots, slot_of.of_entry(self.name)),
            self.clock if self.snapshot is None else self.snapshot,
            began,
            lifetime,
            self.footprint.tables,
            cost,
            OVERHEAD + self.key_length,
            sources=sources,
            name=self.name,
        )
        try:
            entry.freeze()
        except Exception as error:
            reraise_interrupt(error)
            raise Bypass(Reason.UNCOPYABLE) from error
        if entry.nbytes > cache.max_entry_bytes:
            raise Bypass(Reason.LARGE_RESULT)
        if cache.options.read_only:
            entry.nbytes = min(entry.nbytes * SHARED_WEIGHT, cache.max_entry_bytes)
        if self.first_level is not None:
            self.first_level.put(self.key, entry)
        if self.is_shared and lifetime > 0:
            self.loaded = entry
            if self.manager.transaction is not None:
                self.manager.transaction.reads.stage(Loaded(cache, self.key, entry))
            else:
                self._publish(Loaded(cache, self.key, entry))
        return entry

    def close(self) -> None:
        """It may be called again, and must be if an exception has cut it short."""
        if (blocking := self.cache.blocking) is None:
            return
        if self._load is not None:
            blocking.release(self.key, self.loaded, self._load)
            self._load, self.is_waited_for = None, False
        elif self._is_claiming:
            blocking.release_own(self.key)

    def slots_for(self, *, found_rows: bool) -> tuple[int, ...]:
        footprint = self.footprint
        narrow = footprint.row_slots(self.key.params) if found_rows and footprint.row_slots else None
        return narrow or footprint.slots

    def is_fresh(self, entry: Entry) -> bool:
        if monotonic() - entry.created >= min(entry.lifetime, self.timeout):
            return False
        self._read_versions_of(entry)
        if not self.newest <= entry.clock <= self.clock:
            return False
        if self.snapshot is not None:
            # A row's own version does not tell when it was inserted.
            of_tables = 0 if self.footprint.row_slots is None else self._newest_of_tables()
            if not max(self.newest, of_tables) <= self.snapshot <= self.clock:
                return False
        return self.accepts is None or self.accepts(self, entry)

    def _find_in_chain(self) -> Entry | None:
        cache = self.cache
        entry: Entry | None = cache.outermost.get(self.key)
        if entry is None or self.is_fresh(entry):
            return entry
        cache.logging.retract_hit()
        if self.newest > entry.clock or monotonic() - entry.created >= entry.lifetime:
            cache.outermost.remove(self.key)
        return None

    def _name_the_key(self) -> None:
        text = repr(self.key)
        if len(text) > MAX_KEY_LENGTH:
            raise Bypass(Reason.LARGE_QUERY)
        self.name, self.key_length = digest_of(text), len(text)

    def _check_storable(self) -> None:
        """Note the clock for the load that follows, and raise Bypass if its result could not be trusted."""
        runtime, footprint, snapshot = self.runtime, self.footprint, self.snapshot
        self._read_versions_for_load(self.slots_for(found_rows=snapshot is None))
        if self.newest == MARKED:
            raise Bypass(Reason.WRITE_IN_PROGRESS)
        if snapshot is not None and not self.newest <= snapshot <= self.clock:
            raise Bypass(Reason.SNAPSHOT)
        if footprint.replica_lag:
            transaction = self.manager.transaction
            snapshot_age = monotonic() - transaction.began_at if transaction and snapshot is not None else 0
            if runtime.versions.age(footprint.slots) < footprint.replica_lag + snapshot_age:
                raise Bypass(Reason.REPLICA_LAG)

    # A store's own lookup may do the remaining steps in another way.

    def fresh_at(self) -> int:
        """Return a time of the store's clock at which what was found or loaded is known to be current."""
        return self.clock

    def _read_versions_of(self, entry: Entry) -> None:
        self.newest, self.clock = self.runtime.versions.read(entry.slots)

    def _read_versions_for_load(self, slots: tuple[int, ...]) -> None:
        self.newest, self.clock = self.runtime.versions.read(slots)

    def _newest_of_tables(self) -> int:
        return self.runtime.versions.read(self.footprint.slots)[0]

    def _forget_versions(self) -> None:
        pass

    def _find_on_other_hosts(self) -> Entry | None:
        return None

    def _wait_for_other_hosts(self, deadline: float) -> Entry | None:
        return None

    def _publish(self, loaded: Loaded) -> None:
        publish(self.runtime, [loaded])


def as_bypass(error: Exception) -> Bypass:
    """Turn any fault of the cache into a reason to ask the database. An interruption is raised again."""
    reraise_interrupt(error)
    if isinstance(error, Bypass):
        return error
    if isinstance(error, StoreError):
        return Bypass(Reason.STORE_UNAVAILABLE)
    logger.error("A fault in the cache sent a read to the database.", exc_info=error)
    return Bypass(Reason.CACHE_ERROR, type(error).__name__)
