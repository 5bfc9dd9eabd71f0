"""A lookup with Redis behind the chain. One round trip brings the versions, the entry and the lock."""

from contextlib import suppress
from time import sleep
from typing import TYPE_CHECKING, cast

from ...core.entry import Entry
from ...core.scopes import current_request
from ...core.slots import of_entry
from ...db.staging import Loaded
from ...engine.reads import POLL_EVERY, Lookup
from ...utils.clock import monotonic
from ..base import MARKED, StoreError

if TYPE_CHECKING:
    from .store import Fetched, RedisStore


class RedisLookup(Lookup):
    fetched: "Fetched | None" = None
    has_lock = False
    mirrored_at = 0

    @property
    def redis(self) -> "RedisStore":
        return cast("RedisStore", self.runtime.store)

    def close(self) -> None:
        try:
            self._release()
        except BaseException:  # An interruption must not leave others waiting.
            self._release()
            raise

    def fresh_at(self) -> int:
        return self.mirrored_at if self.fetched is None else self.clock

    def _release(self) -> None:
        super().close()
        if self.has_lock:
            with suppress(StoreError):
                self.redis.unlock(self.name)
            self.has_lock = False

    def _read_versions_of(self, entry: Entry) -> None:
        self.name = entry.name
        if self.fetched is not None or not self._is_fresh_in_mirror(entry):
            self._fetch(entry.slots, entry.clock)

    def _read_versions_for_load(self, slots: tuple[int, ...]) -> None:
        # Outside a snapshot the clock is enough: a mark that goes unseen only wastes the entry.
        if self.snapshot is not None or self._has_fetched(slots):
            self._fetch(slots, None)

    def _newest_of_tables(self) -> int:
        slots = self.footprint.slots
        if self.fetched is None:  # The mirror has answered for the entry.
            if (newest := self.redis.read_mirror(slots)[0]) != MARKED:
                return newest
        elif self._has_fetched(slots):
            return max(map(self.fetched.versions.__getitem__, slots))
        return self.redis.read(slots)[0]

    def _forget_versions(self) -> None:
        self.mirrored_at = self.fresh_at()
        self.fetched = None

    def _find_on_other_hosts(self) -> Entry | None:
        if self.fetched is None:
            self._fetch(
                (*{*self.footprint.slots, *self.slots_for(found_rows=True), of_entry(self.name)},), None
            )
        entry = self.fetched.entry if self.fetched and self.is_shared else None
        if entry is None or not self._suits_settings(entry):
            return None
        entry.name = self.name
        if not self.is_fresh(entry):
            return None
        self.cache.outermost.put(self.key, entry)
        return entry

    def _wait_for_other_hosts(self, deadline: float) -> Entry | None:
        while self.fetched and self.fetched.is_locked_by_other and not self.has_lock:
            if monotonic() >= deadline:
                self.is_loading_elsewhere = True
                break
            sleep(POLL_EVERY)
            self.fetched = None
            if entry := self._find_on_other_hosts():
                return entry
        return None

    def _publish(self, loaded: Loaded) -> None:
        super()._publish(loaded)
        self.has_lock = False  # Publishing has released it.

    def _is_fresh_in_mirror(self, entry: Entry) -> bool:
        """Under VALIDATE "request", one round trip brings all versions up to date for the whole request."""
        request = current_request.get()
        if self.runtime.config.validate != "request" or request is None or not request.is_open:
            return False
        if not request.is_validated:
            self.redis.catch_up()
            request.is_validated = True
        self.mirrored_at = self.redis.mirror_clock()
        self.newest, self.clock = self.redis.read_mirror(entry.slots)
        return self.newest <= entry.clock <= self.clock

    def _fetch(self, slots: tuple[int, ...], held: int | None) -> None:
        """Learn the versions of these slots. `held` is the clock of the entry that this process has."""
        if self.fetched is None:
            blocking = self.cache.blocking if self.is_shared else None
            wanted = slots if self.snapshot is None else tuple({*slots, *self.footprint.slots})
            # Until the reply is known, the lock may be ours.
            had_lock, self.has_lock = self.has_lock, blocking is not None
            self.fetched = self.redis.fetch(self.name, wanted, held, blocking.timeout if blocking else None)
            self.has_lock = had_lock or self.fetched.has_lock
        try:
            self.newest, self.clock = max(map(self.fetched.versions.__getitem__, slots)), self.fetched.clock
        except KeyError:
            self.newest, self.clock = self.redis.read(slots)

    def _has_fetched(self, slots: tuple[int, ...]) -> bool:
        return self.fetched is not None and self.fetched.versions.keys() >= set(slots)

    def _suits_settings(self, entry: Entry) -> bool:
        """A process with other settings may have left out a namespace or a dependency."""
        covers = set(entry.slots).issuperset
        is_covered = covers(self.footprint.slots) or covers(self.slots_for(found_rows=True))
        return is_covered and entry.nbytes <= self.cache.max_entry_bytes
