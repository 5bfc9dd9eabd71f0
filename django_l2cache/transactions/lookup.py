"""One read's way through the first level, the chain and Redis, and the storing of its result."""

import logging
from collections.abc import Callable
from contextlib import suppress
from time import monotonic, sleep
from typing import TYPE_CHECKING, Any, NamedTuple

from ..caches.entry import OVERHEAD, Entry
from ..namespaces import Namespace
from ..reasons import Bypass, Reason
from ..runtime import Runtime
from ..scopes import current_request
from ..versions import slots as slot_of
from ..versions.base import MARKED, StoreError
from .keys import CacheKey, digest_of
from .manager import TransactionalCacheManager
from .staging import Loaded, publish

if TYPE_CHECKING:
    from ..versions.redis import Fetched

logger = logging.getLogger("django_l2cache")

MAX_KEY_LENGTH = 1_000_000
POLL_EVERY = 0.01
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
    fetched: "Fetched | None" = None
    has_lock = False
    loaded: Entry | None = None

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
        self.chain = namespace.chain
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
        self.is_shared = self.chain.options.size > 0 and not self.is_own

    def find(self) -> Entry | None:
        first_level = self.first_level
        if first_level is not None and (entry := first_level.entries.get(self.key)) and self.is_fresh(entry):
            self.is_local = True
            return entry
        entry = self._find_in_chain() if self.is_shared else None
        if entry is None:
            entry = self._find_in_redis()
        if entry is None:
            self._check_storable()
        elif first_level is not None:
            first_level.put(self.key, entry)
        return entry

    def wait(self, *, may_block: bool = True) -> Entry | None:
        """Wait for another caller's load of this key, or else become the one for whom others wait."""
        blocking, transaction = self.chain.blocking, self.manager.transaction
        # A transaction that has written may hold a lock for which the loader waits.
        if blocking is None or not self.is_shared or (transaction and transaction.flush_on_commit.slots):
            return None
        patience = blocking.timeout if may_block else 0
        deadline = monotonic() + patience
        load, self.is_waited_for = blocking.claim(self.key)
        if self.is_waited_for:
            entry = self.chain.peek(self.key)  # A load may have ended since find().
        else:
            load.done.wait(patience)
            entry, self.fetched = load.value, None
        if entry is not None and entry.clock > self.clock:
            self.fetched = None
        if entry is None or not self.is_fresh(entry):
            entry = self._wait_for_other_hosts(deadline) if self.is_waited_for else None
        if entry is None and self.footprint.replica_lag:  # The clock has moved on, perhaps past a write.
            self._check_storable()
        is_locked = self.fetched is not None and self.fetched.is_locked_by_other and not self.has_lock
        self.is_loading_elsewhere = entry is None and (is_locked or not self.is_waited_for)
        self.loaded = entry
        return entry

    def store(
        self, value: Any, slots: tuple[int, ...], began: float, cost: float, sources: Any = None
    ) -> Entry:
        """Keep what was loaded. Raise Bypass if it cannot be kept."""
        chain, lifetime = self.chain, self.timeout
        if chain.scheduled is not None:  # Copies in the first level and in Redis end with the interval too.
            lifetime = min(lifetime, chain.scheduled.cleared_at + chain.scheduled.interval - began)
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
            raise Bypass(Reason.UNCOPYABLE) from error
        if entry.nbytes > chain.max_entry_bytes:
            raise Bypass(Reason.LARGE_RESULT)
        if chain.options.read_only:
            entry.nbytes = min(entry.nbytes * SHARED_WEIGHT, chain.max_entry_bytes)
        if self.first_level is not None:
            self.first_level.put(self.key, entry)
        if self.is_shared and lifetime > 0:
            self.loaded = entry
            if self.manager.transaction is not None:
                self.manager.transaction.reads.stage(Loaded(chain, self.key, entry))
            else:
                publish(self.runtime, [Loaded(chain, self.key, entry)])
                self.has_lock = False
        return entry

    def close(self) -> None:
        if self.is_waited_for and self.chain.blocking is not None:
            self.is_waited_for = False
            self.chain.blocking.release(self.key, self.loaded)
        if self.has_lock and self.runtime.redis is not None:
            self.has_lock = False
            with suppress(StoreError):
                self.runtime.redis.unlock(self.name)

    def slots_for(self, *, found_rows: bool) -> tuple[int, ...]:
        footprint = self.footprint
        narrow = footprint.row_slots(self.key.params) if found_rows and footprint.row_slots else None
        return narrow or footprint.slots

    def is_fresh(self, entry: Entry) -> bool:
        if monotonic() - entry.created >= min(entry.lifetime, self.timeout):
            return False
        if self.runtime.redis is None:
            self.newest, self.clock = self.runtime.versions.read(entry.slots)
        else:
            self.name = entry.name
            self._read_redis(entry.slots, entry.clock)
        if not self.newest <= entry.clock <= self.clock:
            return False
        return self.snapshot is None or self._is_in_snapshot(self.snapshot)

    def _is_in_snapshot(self, snapshot: int) -> bool:
        newest = self.newest
        if self.footprint.row_slots is not None:  # A row's own version does not tell when it was inserted.
            newest = max(newest, self._newest_of_tables())
        return newest <= snapshot <= self.clock

    def _newest_of_tables(self) -> int:
        slots, fetched = self.footprint.slots, self.fetched
        if fetched is not None and fetched.versions.keys() >= set(slots):
            return max(map(fetched.versions.__getitem__, slots))
        redis = self.runtime.redis
        # With nothing fetched, the mirror has answered for the entry.
        if redis is not None and fetched is None and (newest := redis.read_mirror(slots)[0]) != MARKED:
            return newest
        return self.runtime.versions.read(slots)[0]

    def _find_in_chain(self) -> Entry | None:
        chain = self.chain
        entry: Entry | None = chain.cache.get(self.key)
        if entry is None or self.is_fresh(entry):
            return entry
        chain.logging.retract_hit()
        if self.newest > entry.clock or monotonic() - entry.created >= entry.lifetime:
            chain.cache.remove(self.key)
        return None

    def _find_in_redis(self) -> Entry | None:
        self._name_the_key()
        if self.runtime.redis is None:
            return None
        if self.fetched is None:
            slots = {*self.footprint.slots, *self.slots_for(found_rows=True), slot_of.of_entry(self.name)}
            self._read_redis(tuple(slots), None)
        entry = self.fetched.entry if self.fetched and self.is_shared else None
        if entry is None or not self._suits_settings(entry):
            return None
        entry.name = self.name
        if not self.is_fresh(entry):
            return None
        self.chain.cache.put(self.key, entry)
        return entry

    def _suits_settings(self, entry: Entry) -> bool:
        """A process with other settings may have left out a namespace or a dependency."""
        slots = set(entry.slots)
        is_covered = slots.issuperset(self.footprint.slots) or slots.issuperset(
            self.slots_for(found_rows=True)
        )
        return is_covered and entry.nbytes <= self.chain.max_entry_bytes

    def _read_redis(self, slots: tuple[int, ...], held: int | None) -> None:
        """Learn the versions of these slots, in as few round trips as the whole lookup allows."""
        redis, request = self.runtime.redis, current_request.get()
        assert redis is not None
        if self.fetched is None:
            if held and self.runtime.validates_per_request and request is not None and request.is_open:
                if not request.is_validated:
                    redis.catch_up()
                    request.is_validated = True
                self.newest, self.clock = redis.read_mirror(slots)
                if self.newest <= held <= self.clock:
                    return
            blocking = self.chain.blocking if self.is_shared else None
            wanted = slots if self.snapshot is None else tuple({*slots, *self.footprint.slots})
            self.fetched = redis.fetch(self.name, wanted, held, blocking.timeout if blocking else None)
            self.has_lock |= self.fetched.has_lock
        try:
            self.newest, self.clock = max(map(self.fetched.versions.__getitem__, slots)), self.fetched.clock
        except KeyError:
            self.newest, self.clock = redis.read(slots)

    def _wait_for_other_hosts(self, deadline: float) -> Entry | None:
        while (
            self.fetched and self.fetched.is_locked_by_other and not self.has_lock and monotonic() < deadline
        ):
            sleep(POLL_EVERY)
            self.fetched = None
            if entry := self._find_in_redis():
                return entry
        return None

    def _name_the_key(self) -> None:
        text = repr(self.key)
        if len(text) > MAX_KEY_LENGTH:
            raise Bypass(Reason.LARGE_QUERY)
        self.name, self.key_length = digest_of(text), len(text)

    def _check_storable(self) -> None:
        """Note the clock for the load that follows, and raise Bypass if its result could not be trusted."""
        runtime, footprint, snapshot = self.runtime, self.footprint, self.snapshot
        slots = self.slots_for(found_rows=snapshot is None)
        if runtime.redis is None:
            self.newest, self.clock = runtime.versions.read(slots)
        elif snapshot is not None or (self.fetched and self.fetched.versions.keys() >= set(slots)):
            self._read_redis(slots, None)
        if self.newest == MARKED:
            raise Bypass(Reason.WRITE_IN_PROGRESS)
        if snapshot is not None and not self.newest <= snapshot <= self.clock:
            raise Bypass(Reason.SNAPSHOT)
        if footprint.replica_lag:
            transaction = self.manager.transaction
            snapshot_age = monotonic() - transaction.began_at if transaction and snapshot is not None else 0
            if runtime.versions.age(footprint.slots) < footprint.replica_lag + snapshot_age:
                raise Bypass(Reason.REPLICA_LAG)


def as_bypass(error: Exception) -> Bypass:
    """Turn any fault of the cache into a reason to ask the database."""
    if isinstance(error, Bypass):
        return error
    if isinstance(error, StoreError):
        return Bypass(Reason.STORE_UNAVAILABLE)
    logger.error("A fault in the cache sent a read to the database.", exc_info=error)
    return Bypass(Reason.CACHE_ERROR, type(error).__name__)
