"""What cached code has read from Django's cache, and how a hit reads it again."""

import pickle
from collections.abc import Callable, Iterable, Sequence
from hashlib import blake2b
from re import compile as regex
from typing import Any, NamedTuple

from django.core.cache import BaseCache, caches
from django.core.cache.backends.locmem import LocMemCache
from django.core.cache.backends.redis import RedisCache

from ..core.dependencies import Input
from ..core.frozen import dumps
from ..engine.recorder import unrecorded
from ..utils.interrupts import suppress_faults

# These two stand in place of a digest. The second is for code that has not looked at the value.
MISSING, PRESENT = b"missing", b"present"
MAX_DIGESTS = 10_000

_digests: dict[bytes, bytes] = {}  # Of values, by the digest of the bytes that a backend holds for them.
_hide_tokens = regex(r"[A-Za-z0-9]{20,}").sub


class CacheValue(NamedTuple):
    key: Any
    made_key: str  # With the prefix and the version, and with the tenant if the KEY_FUNCTION adds one.
    digest: bytes


class CacheValues(NamedTuple):
    """An input: some keys of one of Django's caches."""

    alias: str
    version: int | None
    values: tuple[CacheValue, ...]
    checks_keys: bool = True  # Whether the KEY_FUNCTION must make the same keys for a hit as for the code.

    def is_unchanged(self) -> bool:
        with suppress_faults(Exception):  # The cached code then runs, and meets the backend's error itself.
            return all(
                now == old.digest or (old.digest == PRESENT and now != MISSING)
                for old, now in zip(self.values, unrecorded(self._read_digests), strict=True)
            )
        return False

    def describe(self) -> list[str]:
        return [describe_key(self.alias, value.key) for value in self.values]

    def _read_digests(self) -> list[bytes]:
        # To unpickle every value would take most of a page's hit, so Django's own backends give their bytes.
        backend: Any = caches[self.alias]
        made_keys = [value.made_key for value in self.values]
        keys = [value.key for value in self.values]
        needs_keys = self.checks_keys or type(backend) not in (LocMemCache, RedisCache)
        if needs_keys and [made_key_of(backend, key, self.version) for key in keys] != made_keys:
            return [b""] * len(keys)
        if type(backend) is LocMemCache:
            return [_digest_of_bytes(_bytes_in_memory(backend, key), pickle.loads) for key in made_keys]
        if type(backend) is RedisCache:
            client: Any = backend._cache
            loads = client._serializer.loads
            return [_digest_of_bytes(stored, loads) for stored in client.get_client(None).mget(made_keys)]
        found = backend.get_many(keys, version=self.version)
        return [digest_of_value(found[key]) if key in found else MISSING for key in keys]


def grouped(inputs: Sequence[Input], *, checks_keys: bool) -> tuple[Input, ...]:
    """Join the keys of each cache, so that a hit reads them in one round trip."""
    groups: dict[tuple[str, int | None], dict[CacheValue, None]] = {}
    for each in inputs:
        if isinstance(each, CacheValues):
            groups.setdefault((each.alias, each.version), {}).update(dict.fromkeys(each.values))
    others: Iterable[Input] = (each for each in inputs if not isinstance(each, CacheValues))
    return (*others, *(CacheValues(*place, tuple(values), checks_keys) for place, values in groups.items()))


def digest_of_value(value: object, pickler: Callable[..., pickle.Pickler] | None = None) -> bytes:
    return blake2b(dumps(value, pickler), digest_size=16).digest()


def made_key_of(backend: BaseCache, key: object, version: int | None) -> str:
    return str(backend.make_key(key, version=version))


def describe_key(alias: str, key: object) -> str:
    """A long run of letters and digits is left out, since it may be a session's key."""
    return f"the key {_hide_tokens('…', str(key))[:100]!r} of the cache {alias!r}"


def _bytes_in_memory(backend: Any, made_key: str) -> bytes | None:
    with backend._lock:
        if backend._has_expired(made_key):
            return None
        backend._cache.move_to_end(made_key, last=False)  # As get() does, so that the key is culled last.
        stored: bytes = backend._cache[made_key]
        return stored


def _digest_of_bytes(stored: bytes | None, loads: Callable[[bytes], object]) -> bytes:
    if stored is None:
        return MISSING
    name = blake2b(stored, digest_size=16).digest()
    if (digest := _digests.get(name)) is None:
        if len(_digests) >= MAX_DIGESTS:
            _digests.clear()
        digest = _digests[name] = digest_of_value(loads(stored))
    return digest
