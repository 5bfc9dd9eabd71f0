"""The version protocol over Redis. The scripts in lua/ are its other half."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

from django.conf import settings

from ...conf import Config
from ...core.entry import Entry
from ...core.versions import MARKED, Versions
from ...db.state import ConnectionState
from ...utils.clock import monotonic
from ...utils.interrupts import ignore_faults
from ..base import StoreError, VersionStore
from .change import VersionChange
from .commands import AGE, CATCH_UP, FETCH, Argument, Command, pack
from .counts import RedisCounts
from .entries import Entries
from .envelope import Envelope
from .link import Link
from .mirror import CLOCK_MASK, EPOCH_SHIFT, Mirror
from .view import Fetched, RedisView

MAX_CHANGES = 2000  # Further behind than this, a mirror starts again.


class RedisStore(VersionStore):
    kind = "redis"

    def __init__(self, config: Config, secret: str | bytes) -> None:
        self._prefix = config.key_prefix
        self._key = self.key("versions").encode()
        self._secret = secret
        self.share_entries_as(config)
        self._mirror = Mirror()
        self._link = Link(config, self._key, on_recovery=self._mirror.forget)
        self.is_mirrored = config.validate == "request"
        self._is_cluster = config.redis_options.cluster
        self._clock = 0
        self.location = self._link.location

    def share_entries_as(self, config: Config) -> None:
        """Versions are shared with every process, entries only with those whose namespaces are the same."""
        self._envelope = Envelope(self._secret, config)
        self._entries = Entries(self._prefix, self._key, self._envelope)

    def view(self, state: ConnectionState, tables: tuple[str, ...], claim_for: float | None) -> RedisView:
        transaction = state.manager.transaction
        return RedisView(self, claim_for, has_snapshot=bool(transaction and transaction.has_snapshot))

    def read(self, slots: Sequence[int]) -> Versions:
        fetched = self._read(slots)
        return Versions(max(fetched.versions.values(), default=fetched.clock & ~CLOCK_MASK), fetched.clock)

    def change(
        self,
        slots: Collection[int],
        *,
        mark: bool = False,
        lift: int | None = None,
        receipt: list[int] | None = None,
    ) -> int:
        """What stands for a mark's period here is the time at which it was placed."""
        generation, change = self._mirror.generation, VersionChange(self._key, slots, mark=mark, lift=lift)
        receipt = [] if receipt is None else receipt
        try:
            self._link.run(change.run, is_write=True)
            return self._note(change, generation, receipt)
        except BaseException:
            self._note(change, generation, receipt)
            raise

    def record_lost_write(self) -> None:
        self._link.record_lost_write()

    def age(self, slots: Sequence[int]) -> float:
        return int(self._link.ask(AGE.call(self._key, slots=slots))) / 1e6

    def past_clock(self) -> int:
        return self._clock

    def identity(self) -> str:
        return f"redis {self._link.database_name()} {self._prefix}"

    def shared_counts(self, project: str) -> RedisCounts:
        return RedisCounts(self)

    def share_entries(self, entries: Sequence[Entry]) -> None:
        now = monotonic()
        copies = [(entry.name, entry, entry.dependencies.expires - now) for entry in entries]
        if copies := [copy for copy in copies if copy[2] > 0]:
            with suppress(StoreError):
                self.publish(copies)

    def fetch(self, name: bytes, slots: Sequence[int], held: int | None, lock_for: float | None) -> Fetched:
        """
        Read the slots' versions. Unless the caller's copy, stamped `held`, is fresh, also bring Redis's copy,
        or failing that try to lock the name for `lock_for` seconds.
        """
        if self._is_cluster:
            return self._fetch_from_cluster(name, slots, held, lock_for)
        generation, asked_at = self._mirror.generation, monotonic()
        reply = self._link.ask(self._entries.fetching(name, slots, held, lock_for))
        if reply is None or len(reply) == len(slots) + 2:
            return self._interpret(generation, slots, reply)
        holder, *found = reply.pop()
        entry = None
        if found:
            wrapped, ttl, its_slots, its_versions = found
            if entry := self._envelope.unwrap(name, wrapped, ttl, asked_at):
                slots, reply = (*slots, *map(int, its_slots)), reply + its_versions
        return self._completed(self._interpret(generation, slots, reply), entry, holder)

    def publish(self, copies: Iterable[tuple[bytes, Entry, float]]) -> None:
        """Store entries for so many seconds each, and release their locks. A full server keeps none."""
        batch: list[tuple[bytes, Command]] = []
        for name, entry, ttl in copies:
            with ignore_faults("pickling an entry for Redis"):
                batch += self._entries.publishing(name, entry, ttl)
                continue
            batch += self._entries.unlocking(name)
        self._link.exchange(batch)

    def unlock(self, name: bytes) -> None:
        self._link.exchange(self._entries.unlocking(name))

    def catch_up(self) -> None:
        """Bring what read_mirror() returns up to now."""
        generation, epoch, clock = self._mirror.position()
        reply = self._link.ask(CATCH_UP.call(self._key, epoch, clock, MAX_CHANGES))
        if reply is None:
            raise self._quiet()
        epoch, clock, changes = reply
        self._clock = epoch << EPOCH_SHIFT | clock
        self._mirror.advance(generation, epoch, clock, changes)

    def read_mirror(self, slots: Sequence[int]) -> Versions:
        """As read(), without a round trip. A slot that this process has not fetched counts as marked."""
        self._link.check()
        return self._mirror.read(slots)

    def mirror_clock(self) -> int:
        """Return the time up to which read_mirror() knows of every change."""
        _, epoch, clock = self._mirror.position()
        return epoch << EPOCH_SHIFT | clock

    def key(self, name: str) -> str:
        return f"{self._prefix}:{name}"

    def call(self, key: str, *command: Argument) -> Any:
        """Run a whole command on the server that has the key."""
        [reply], _ = self._link.exchange([(key.encode(), pack(*command))])
        if isinstance(reply, Exception):
            raise StoreError(f"Redis at {self.location} refused {command[0]!s}: {reply}")
        return reply

    def close(self) -> None:
        """Drop the connections, even if Redis has not heard of a lost write."""
        self._link.close()

    def _note(self, change: VersionChange, generation: int, receipt: list[int]) -> int:
        """Take in what is known of a change, and return its time or 0. It may be called twice."""
        if (reply := change.reply()) is None:
            if change.lift and change.may_have_run():
                receipt.clear()
            return 0
        epoch, clock, time = reply
        receipt[:] = [time] if change.mark else []
        self._clock = epoch << EPOCH_SHIFT | clock
        if self.is_mirrored:
            self._mirror.learn(
                generation, epoch, clock, ((slot, clock + change.mark) for slot in change.slots)
            )
        return time

    def _fetch_from_cluster(
        self, name: bytes, slots: Sequence[int], held: int | None, lock_for: float | None
    ) -> Fetched:
        if held:
            fetched = self._read(slots)
            if Versions(max(fetched.versions.values(), default=held), fetched.clock).unchanged_since(held):
                return fetched
        generation, asked_at = self._mirror.generation, monotonic()
        batch = self._entries.getting(name, lock_for)
        (*lock, wrapped, ttl), reply = self._link.exchange(batch, self._reading(slots))
        holder = (lock[0] or self._entries.holder()) if lock else None  # SET gives the holder before it.
        entry = self._envelope.unwrap(name, wrapped, ttl, asked_at)
        return self._completed(self._interpret(generation, slots, reply), entry, holder)

    def _reading(self, slots: Sequence[int]) -> Command:
        return FETCH.call(self._key, 0, 0, "", 0, slots=slots)

    def _read(self, slots: Sequence[int]) -> Fetched:
        return self._interpret(self._mirror.generation, slots, self._link.ask(self._reading(slots)))

    def _interpret(self, generation: int, slots: Sequence[int], reply: list[int] | None) -> Fetched:
        if reply is None:
            raise self._quiet()
        epoch, clock, *versions = reply
        if self.is_mirrored:
            self._mirror.learn(generation, epoch, clock, zip(slots, versions, strict=True))
        base = epoch << EPOCH_SHIFT
        self._clock = clock = base | clock
        return Fetched({slots[at]: MARKED if n & 1 else base | n for at, n in enumerate(versions)}, clock)

    def _completed(self, fetched: Fetched, entry: Entry | None, lock_holder: object) -> Fetched:
        fetched.entry = entry
        if isinstance(lock_holder, bytes):
            fetched.has_lock = lock_holder == self._entries.holder()
            fetched.is_locked_by_other = not fetched.has_lock
        return fetched

    def _quiet(self) -> StoreError:
        self._mirror.forget()
        return StoreError(f"Redis at {self.location} is back from an outage, and waits for all processes")


_stores: dict[tuple[object, ...], RedisStore] = {}


def redis_store(config: Config) -> RedisStore:
    """Return the process's store for these settings. It connects when it is first used."""
    options, secret = config.redis_options, settings.SECRET_KEY
    identity = (config.redis_url, repr(vars(options)), config.key_prefix, config.validate, secret)
    store = _stores.get(identity) or _stores.setdefault(identity, RedisStore(config, secret))
    store.share_entries_as(config)
    return store
