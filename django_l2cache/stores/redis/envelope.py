"""Signs what goes to Redis, so that nothing is unpickled unless this project put it there."""

import hmac
import pickle
import zlib
from dataclasses import replace
from typing import Any

import django

from ...conf import Config
from ...core.entry import Entry
from ...core.frozen import dumps
from ...utils.interrupts import suppress_faults
from .mirror import CLOCK_MASK, EPOCH_SHIFT

FORMAT = 2  # Raise it when what is pickled changes. Entries of other formats have other keys.
MAX_LIFETIME = 24 * 60 * 60.0  # Every key expires, also under TIMEOUT None.
COMPRESS_FROM = 1024 * 1024  # Below this, a fetch measures slower with compression than without.
SIGNATURE_LENGTH = 32
PLAIN, COMPRESSED = b"p", b"z"


class Envelope:
    def __init__(self, secret: str | bytes, config: Config) -> None:
        # Django's version counts too: functions may return instances, whose pickles hold for one version.
        purpose = f"django_l2cache:{FORMAT}:{django.__version__}:{_layout(config)}".encode()
        self._key = hmac.digest(secret if isinstance(secret, bytes) else secret.encode(), purpose, "sha256")
        # In the entries' keys, so that those who cannot read each other's do not overwrite them either.
        self.fingerprint = hmac.digest(self._key, b"fingerprint", "sha256")[:4].hex()

    def wrap(self, name: bytes, entry: Entry) -> bytes:
        """The first line is for the Lua script, which leaves a stale entry where it is."""
        slots, read_at = entry.dependencies.slots, entry.dependencies.read_at
        stamp = b"%d %d" % (read_at >> EPOCH_SHIFT, read_at & CLOCK_MASK)
        header = stamp + b" %06d" * len(slots) % slots + b"\n"
        # Another host has another clock, so the copy's times count from its creation.
        dependencies = entry.dependencies._replace(expires=min(entry.lifetime, MAX_LIFETIME))
        copy = replace(entry, dependencies=dependencies, created=0.0, hits=0, instances=None)
        return header + self._seal(copy, name + header)

    def unwrap(self, name: bytes, wrapped: object, ttl: object, asked_at: float) -> Entry | None:
        """Take the replies to GET and PTTL. The second gives the age, so the hosts' clocks need not agree."""
        if not isinstance(wrapped, bytes) or not isinstance(ttl, int):
            return None
        length = wrapped.find(b"\n") + 1
        entry: Entry | None = self._unseal(memoryview(wrapped)[length:], name + wrapped[:length])
        if entry is None or not 0 < ttl <= entry.lifetime * 1000:
            return None
        expires = asked_at + ttl / 1000
        entry.name, entry.created, entry.finished = name, expires - entry.lifetime, asked_at
        entry.dependencies = entry.dependencies._replace(expires=expires)
        return entry

    def _seal(self, value: object, context: bytes) -> bytes:
        pickled = dumps(value)
        body = PLAIN + pickled
        if len(pickled) >= COMPRESS_FROM and len(compressed := zlib.compress(pickled, 1)) < len(pickled) / 2:
            body = COMPRESSED + compressed
        return self._sign(context, body) + body

    def _unseal(self, sealed: memoryview, context: bytes) -> Any:
        """Return None for anything that is damaged, forged or another project's."""
        signature, body = sealed[:SIGNATURE_LENGTH], sealed[SIGNATURE_LENGTH:]
        if not hmac.compare_digest(signature, self._sign(context, body)):
            return None
        with suppress_faults(Exception):  # The entry may hold a class that this release lacks.
            return pickle.loads(zlib.decompress(body[1:]) if body[:1] == COMPRESSED else body[1:])
        return None

    def _sign(self, context: bytes, body: bytes | memoryview) -> bytes:
        signature = hmac.new(self._key, b"%d:%b" % (len(context), context), "sha256")
        signature.update(body)
        return signature.digest()


def _layout(config: Config) -> str:
    """The settings that decide what is stored and on which slots it depends. Sets have no fixed order."""
    namespaces = [
        (
            name,
            sorted(each.models),
            sorted(each.exclude),
            each.cache_ref,
            each.flush_scope,
            each.max_entry_bytes,
        )
        for name, each in sorted(config.namespaces.items())
    ]
    depends_on = [(model, sorted(others)) for model, others in sorted(config.depends_on.items())]
    functions, replicas = sorted(config.deterministic_functions), sorted(config.replicas.items())
    return repr((config.key_prefix, namespaces, depends_on, functions, replicas))
