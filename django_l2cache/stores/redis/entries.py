"""The requests by which an entry is fetched and published, and what their replies mean."""

import math
import os
import secrets
from collections.abc import Sequence

from ...core.entry import Entry
from ...utils.clock import monotonic
from .commands import FETCH, SLOT, UNLOCK, Batch, bulk, pack
from .envelope import MAX_LIFETIME, Envelope
from .mirror import CLOCK_MASK, EPOCH_SHIFT


class Entries:
    def __init__(self, prefix: str, versions_key: bytes, envelope: Envelope) -> None:
        self._envelope = envelope
        self._process = secrets.token_hex(8).encode()
        # The braces put an entry and its lock on one node of a cluster.
        self._before_name = f"{prefix}:entry:{envelope.fingerprint}:{{".encode()
        self._fetch_head = bulk("EVALSHA", FETCH.sha, 3, versions_key)

    def keys(self, name: bytes) -> tuple[bytes, bytes]:
        key = b"%b%b}" % (self._before_name, name.hex().encode())
        return key, key + b":lock"

    def holder(self) -> bytes:
        """A lock belongs to a process, whose threads take turns by themselves."""
        return b"%b:%d" % (self._process, os.getpid())

    def fetching(self, name: bytes, slots: Sequence[int], held: int | None, lock_for: float | None) -> bytes:
        """Every hit packs this, so it is one format."""
        key = b"%b%b}" % (self._before_name, name.hex().encode())
        held = held or 0
        return (
            b"*%d\r\n%b$%d\r\n%b\r\n$%d\r\n%b:lock\r\n$16\r\n%016d\r\n$16\r\n%016d\r\n%b" + SLOT * len(slots)
        ) % (
            10 + len(slots),
            self._fetch_head,
            len(key),
            key,
            len(key) + 5,
            key,
            held >> EPOCH_SHIFT,
            held & CLOCK_MASK,
            bulk(self.holder(), _milliseconds(lock_for)) if lock_for else b"$0\r\n\r\n$1\r\n0\r\n",
            *slots,
        )

    def getting(self, name: bytes, lock_for: float | None) -> Batch:
        """For a cluster, where the script cannot reach the entry. The lock is taken before the look."""
        key, lock = self.keys(name)
        requests = [pack("GET", key), pack("PTTL", key)]
        if lock_for:
            requests.insert(0, pack("SET", lock, self.holder(), "NX", "GET", "PX", _milliseconds(lock_for)))
        return [(key, request) for request in requests]

    def publishing(self, name: bytes, entry: Entry, ttl: float) -> Batch:
        key, lock = self.keys(name)
        batch = []
        if entry.lifetime > MAX_LIFETIME:
            ttl = min(ttl, MAX_LIFETIME - (monotonic() - entry.created))
        if ttl >= 0.001:
            batch.append((key, pack("SET", key, self._envelope.wrap(name, entry), "PX", int(ttl * 1000))))
        # Whoever holds the lock, nobody need wait any longer.
        return [*batch, (key, pack("DEL", lock))]

    def unlocking(self, name: bytes) -> Batch:
        key, lock = self.keys(name)
        return [(key, pack("EVAL", UNLOCK.source, 1, lock, self.holder()))]


def _milliseconds(seconds: float) -> int:
    return math.ceil(seconds * 1000)
