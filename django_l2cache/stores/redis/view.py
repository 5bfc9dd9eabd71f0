"""One read's view of Redis. One round trip brings the versions, the shared entry and the claim."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...core.entry import Entry
from ...core.scopes import shared_checks
from ...core.versions import MARKED, Versions
from ..base import StoreError, StoreView

if TYPE_CHECKING:
    from .store import RedisStore


@dataclass(slots=True)
class Fetched:
    """Redis's answer to one round trip."""

    versions: dict[int, int]  # By slot.
    clock: int
    entry: Entry | None = None
    has_lock: bool = False
    is_locked_by_other: bool = False


class RedisView(StoreView):
    _fetched: Fetched | None = None
    _is_mirrored = False  # Whether the process's mirror has answered in place of Redis.
    _has_lock = False
    _name = b""

    def __init__(self, store: "RedisStore", claim_for: float | None, *, has_snapshot: bool) -> None:
        self._store, self._claim_for, self._has_snapshot = store, claim_for, has_snapshot

    def versions(self, slots: Sequence[int]) -> Versions:
        if (fetched := self._fetched) is not None:
            with suppress(KeyError):
                return Versions(max(map(fetched.versions.__getitem__, slots)), fetched.clock)
        elif self._is_mirrored and (versions := self._store.read_mirror(slots)).last_change != MARKED:
            return versions
        return self._store.read(slots)

    def versions_of(self, entry: Entry) -> Versions:
        dependencies = entry.dependencies
        if self._fetched is None:
            if self._store.is_mirrored and (versions := self._versions_in_mirror(entry)):
                return versions
            # A snapshot's reader goes on to ask for the tables' versions.
            wanted = dependencies.slots + dependencies.table_slots * self._has_snapshot
            self._fetch(entry.name, wanted, dependencies.read_at)
        return self.versions(dependencies.slots)

    def versions_before_load(self, slots: Sequence[int], tables: Sequence[str]) -> Versions:
        fetched = self._fetched
        if fetched is None or self._has_snapshot or fetched.versions.keys() >= set(slots):
            return self.versions(slots)
        # The clock alone is worth no second round trip: a mark that goes unseen only wastes the entry.
        return Versions(0, fetched.clock)

    def shared_entry(self, name: bytes, slots: Sequence[int]) -> Entry | None:
        return (self._fetched or self._fetch(name, slots, None)).entry

    def share(self, entry: Entry) -> None:
        self._store.share_entries([entry])
        self._has_lock = False  # Publishing an entry releases its lock.

    def forget(self) -> None:
        self._fetched, self._is_mirrored = None, False

    def close(self) -> None:
        if self._has_lock:
            with suppress(StoreError):
                self._store.unlock(self._name)
            self._has_lock = False

    def _versions_in_mirror(self, entry: Entry) -> Versions | None:
        """Under VALIDATE "request", one round trip brings all versions up to date for the whole request."""
        store, read_at = self._store, entry.dependencies.read_at
        if (checks := shared_checks()) is None:
            return None
        if store not in checks:
            store.catch_up()
            checks[store] = True
        complete_until = store.mirror_clock()
        versions = store.read_mirror(entry.dependencies.slots)
        if not versions.unchanged_since(read_at):
            return None
        self._is_mirrored = True
        # The mirror may know of a later time, but not of every change up to that time.
        return Versions(versions.last_change, max(complete_until, read_at))

    def _fetch(self, name: bytes, slots: Sequence[int], read_at: int | None) -> Fetched:
        """`read_at` is that of the entry which this process holds, if it holds one."""
        had_lock, self._name = self._has_lock, name
        self._has_lock = self._claim_for is not None  # Until the reply is known, the lock may be ours.
        self._fetched = fetched = self._store.fetch(name, slots, read_at, self._claim_for)
        self._has_lock = had_lock or fetched.has_lock
        self.is_loading_elsewhere = fetched.is_locked_by_other and not self._has_lock
        return fetched
