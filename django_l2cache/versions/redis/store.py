"""The version protocol over Redis. The scripts in lua/ are its other half."""

import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from time import monotonic
from typing import Any, NamedTuple

from django.conf import settings

from ...caches.entry import Entry
from ...conf import Config
from ...conf.redis import connection_arguments, describe
from ..base import MARKED, StoreError, VersionStore
from .breaker import PROBE_EVERY, Breaker
from .commands import AGE, CATCH_UP, CHANGE, FETCH, GREET, Argument, pack
from .entries import Entries
from .envelope import Envelope
from .mirror import CLOCK_MASK, EPOCH_SHIFT, Mirror
from .node import Fault
from .topologies import LEASE, Batch, Cluster, Sentinel, Standalone

logger = logging.getLogger("django_l2cache")

MAX_CHANGES = 2000  # Further behind than this, a mirror starts again.


class Fetched(NamedTuple):
    versions: dict[int, int]
    clock: int
    entry: Entry | None = None
    has_lock: bool = False
    is_locked_by_other: bool = False


class RedisStore(VersionStore):
    kind = "redis"

    def __init__(self, config: Config, secret: str | bytes) -> None:
        options, arguments = config.redis_options, connection_arguments(config)
        self.location = describe(arguments, options)
        self._prefix = config.key_prefix
        self._key = self.key("versions").encode()
        self._envelope = Envelope(secret, self._prefix)
        self._entries = Entries(self._prefix, self._key, self._envelope)
        self._breaker = Breaker(self._recover)
        self._mirror = Mirror()
        self._is_mirrored = config.validate == "request"
        self._clock = self._server = 0
        # Long enough for every process that was cut off to be back, or to have left a deposed master.
        self._quiet_for = options.timeout + 2 * PROBE_EVERY
        self._topology: Standalone | Sentinel | Cluster
        if options.cluster:
            self._topology = Cluster(arguments, self, self._key)
        elif options.sentinels:
            self._topology = Sentinel(arguments, self, options.sentinels, options.sentinel_password)
        else:
            self._topology = Standalone(arguments, self)
        if options.cluster or options.sentinels:
            self._quiet_for += options.timeout + LEASE

    def read(self, slots: Sequence[int]) -> tuple[int, int]:
        fetched = self._read(slots)
        return max(fetched.versions.values(), default=fetched.clock & ~CLOCK_MASK), fetched.clock

    def change(self, slots: Collection[int], *, mark: bool = False, lift: int | None = None) -> int:
        """A mark's period is the time at which it was placed."""
        request, generation = (
            CHANGE.call(self._key, int(mark), lift or 0, slots=slots),
            self._mirror.generation,
        )
        # Lifting twice would take off another writer's mark.
        epoch, clock, time = self._guarded(self._topology.ask, request, is_write=True, may_repeat=not lift)
        self._clock = epoch << EPOCH_SHIFT | clock
        if self._is_mirrored:
            self._mirror.learn(generation, epoch, clock, ((slot, clock + mark) for slot in slots))
        return int(time)

    def owe(self) -> None:
        self._breaker.trip(None)

    def age(self, slots: Sequence[int]) -> float:
        return int(self._ask(AGE.call(self._key, slots=slots))) / 1e6

    def past_clock(self) -> int:
        return self._clock

    def fetch(self, name: bytes, slots: Sequence[int], held: int | None, lock_for: float | None) -> Fetched:
        """
        Read the slots' versions. Unless the caller's copy, stamped `held`, is fresh, also bring Redis's copy,
        or failing that try to lock the name for `lock_for` seconds.
        """
        if type(self._topology) is Cluster:
            return self._fetch_from_cluster(self._topology, name, slots, held, lock_for)
        generation, asked_at = self._mirror.generation, monotonic()
        reply = self._ask(self._entries.fetching(name, slots, held, lock_for))
        if reply is None or len(reply) == len(slots) + 2:
            return Fetched(self._versions(generation, slots, reply), self._clock_of(reply))
        holder, *found = reply.pop()
        entry = None
        if found:
            wrapped, ttl, its_slots, its_versions = found
            if entry := self._envelope.unwrap(name, wrapped, ttl, asked_at):
                slots, reply = (*slots, *map(int, its_slots)), reply + its_versions
        has_lock = holder is not None and holder == self._entries.holder()
        versions = self._versions(generation, slots, reply)
        return Fetched(versions, self._clock_of(reply), entry, has_lock, holder is not None and not has_lock)

    def publish(self, copies: Iterable[tuple[bytes, Entry, float]]) -> None:
        """Store entries for so many seconds each, and release their locks. A full server keeps none."""
        batch: list[tuple[bytes, bytes]] = []
        for name, entry, ttl in copies:
            try:
                batch += self._entries.publishing(name, entry, ttl)
            except Exception:
                logger.exception("An entry could not be pickled for Redis.")
                batch += self._entries.unlocking(name)
        self._exchange(batch)

    def unlock(self, name: bytes) -> None:
        self._exchange(self._entries.unlocking(name))

    def catch_up(self) -> None:
        """Bring what read_mirror() returns up to now."""
        generation, epoch, clock = self._mirror.position()
        reply = self._ask(CATCH_UP.call(self._key, epoch, clock, MAX_CHANGES))
        self._clock_of(reply)
        self._mirror.advance(generation, *reply)

    def read_mirror(self, slots: Sequence[int]) -> tuple[int, int]:
        """As read(), without a round trip. A slot that this process has not fetched counts as marked."""
        if self._breaker.is_open and not self._breaker.admits(is_write=False):
            raise self._away()
        return self._mirror.read(slots)

    def key(self, name: str) -> str:
        return f"{self._prefix}:{name}"

    def call(self, key: str, *command: Argument) -> Any:
        """Run a whole command on the server that has the key."""
        [reply] = self._exchange([(key.encode(), pack(*command))])
        if isinstance(reply, Exception):
            raise StoreError(f"Redis at {self.location} refused {command[0]!s}: {reply}")
        return reply

    def close(self) -> None:
        """Drop the connections, and whatever is owed."""
        self._breaker.close()
        self._topology.close()

    def greeting(self, *, was_cut_off: bool = False) -> bytes:
        # With its source, as a last word cannot ask again.
        return pack(
            "EVAL", GREET.source, 1, self._key, int(self._quiet_for * 1e6), int(was_cut_off), self._server
        )

    def note_server(self, server: int) -> None:
        self._server = server

    def _recover(self) -> None:
        self._topology.rediscover()
        self._topology.ask(self.greeting(was_cut_off=True))
        self._mirror.forget()

    def _fetch_from_cluster(
        self, cluster: Cluster, name: bytes, slots: Sequence[int], held: int | None, lock_for: float | None
    ) -> Fetched:
        if held:
            fetched = self._read(slots)
            if max(fetched.versions.values(), default=held) <= held <= fetched.clock:
                return fetched
        generation, asked_at = self._mirror.generation, monotonic()
        batch = self._entries.getting(name, lock_for)
        reply, (*lock, wrapped, ttl) = self._guarded(cluster.exchange_beside, self._reading(slots), batch)
        has_lock = bool(lock) and lock[0] in (None, self._entries.holder())
        is_locked_by_other = bool(lock) and isinstance(lock[0], bytes) and not has_lock
        if reply is None and has_lock:
            self.unlock(name)
        versions, entry = (
            self._versions(generation, slots, reply),
            self._envelope.unwrap(name, wrapped, ttl, asked_at),
        )
        return Fetched(versions, self._clock_of(reply), entry, has_lock, is_locked_by_other)

    def _reading(self, slots: Sequence[int]) -> bytes:
        return FETCH.call(self._key, 0, 0, "", 0, slots=slots)

    def _read(self, slots: Sequence[int]) -> Fetched:
        generation = self._mirror.generation
        reply = self._ask(self._reading(slots))
        return Fetched(self._versions(generation, slots, reply), self._clock_of(reply))

    def _versions(self, generation: int, slots: Sequence[int], reply: Any) -> dict[int, int]:
        if reply is None:
            raise self._recovering()
        epoch, clock, *versions = reply
        if self._is_mirrored:
            self._mirror.learn(generation, epoch, clock, zip(slots, versions, strict=True))
        base = epoch << EPOCH_SHIFT
        return {slot: MARKED if n & 1 else base | n for slot, n in zip(slots, versions, strict=True)}

    def _clock_of(self, reply: Any) -> int:
        if reply is None:
            raise self._recovering()
        clock: int = reply[0] << EPOCH_SHIFT | reply[1]
        self._clock = clock
        return clock

    def _ask(self, request: bytes) -> Any:
        return self._guarded(self._topology.ask, request)

    def _exchange(self, batch: Batch) -> Any:
        return self._guarded(self._topology.exchange, batch) if batch else []

    def _guarded(
        self, function: Callable[..., Any], *args: Any, is_write: bool = False, **kwargs: Any
    ) -> Any:
        if not self._breaker.is_open or self._breaker.admits(is_write=is_write):
            try:
                return function(*args, **kwargs)
            except Fault as fault:
                self._breaker.trip(fault)
        # Raised outside the handler: the frames of a fault hold passwords, and error pages print them.
        raise self._away()

    def _away(self) -> StoreError:
        return StoreError(
            f"Redis at {self.location} cannot be used: {self._breaker.cause or 'a change is owed'}"
        )

    def _recovering(self) -> StoreError:
        self._mirror.forget()
        return StoreError(
            f"Redis at {self.location} is back from an outage, and waits for all processes to return"
        )


_stores: dict[tuple[Any, ...], RedisStore] = {}


def redis_store(config: Config) -> RedisStore:
    """Return the process's store for these settings. It connects when it is first used."""
    options, secret = config.redis_options, settings.SECRET_KEY
    identity = (config.redis_url, repr(vars(options)), config.key_prefix, config.validate, secret)
    return _stores.get(identity) or _stores.setdefault(identity, RedisStore(config, secret))
