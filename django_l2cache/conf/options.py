"""Every option, with its default and its converter. The setting's key is the name in upper case."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper

from ..caches import Cache, FifoCache, LruCache, PerpetualCache, SoftCache, WeakCache
from . import values

EVICTIONS = {"LRU": LruCache, "FIFO": FifoCache, "SOFT": SoftCache, "WEAK": WeakCache}
MEBIBYTE = 1024 * 1024


def option(default: object, convert: values.Converter[object], *, of_cache: bool = False) -> Any:
    return field(default_factory=lambda: default, metadata={"convert": convert, "of_cache": of_cache})


def cache_option(default: object, convert: values.Converter[object]) -> Any:
    """Declare an option that a namespace with a CACHE_REF takes from the one it refers to."""
    return option(default, convert, of_cache=True)


def keys_of(options: type) -> list[str]:
    """List the keys that the setting may have for one of the classes below."""
    return [each.name.upper() for each in fields(options) if each.metadata]


def eviction(value: object) -> Callable[..., Cache]:
    if isinstance(value, str) and "." not in value:
        if value.upper() not in EVICTIONS:
            raise values.Invalid(f"{', '.join(map(repr, EVICTIONS))} or a dotted path")
        return EVICTIONS[value.upper()]
    return values.cache_factory(value)


def accepted_options(factory: Callable[..., object], options: Mapping[str, object]) -> dict[str, object]:
    """Pick the OPTIONS that a store or decorator takes after its first argument."""
    parameters = list(inspect.signature(factory).parameters.values())[1:]
    names = {parameter.name.lower(): parameter.name for parameter in parameters}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return {names.get(k.lower(), k): v for k, v in options.items() if takes_any or k.lower() in names}


@dataclass(frozen=True)
class NamespaceOptions:
    models: tuple[str, ...] = option((), values.texts)
    exclude: tuple[str, ...] = option((), values.texts)
    cache_ref: str | None = option(None, values.optional(values.text))
    use_cache: bool = option(True, values.flag)
    eviction: Any = cache_option(LruCache, eviction)
    size: int = cache_option(100_000, values.count)  # So many that MAX_BYTES is the usual bound.
    max_bytes: int = cache_option(64 * MEBIBYTE, values.positive_count)
    max_entry_bytes: int = cache_option(4 * MEBIBYTE, values.positive_count)
    timeout: float = cache_option(300.0, values.lifetime)
    flush_interval: float | None = cache_option(None, values.optional(values.interval))
    read_only: bool = cache_option(False, values.flag)
    blocking: bool = cache_option(False, values.flag)
    blocking_timeout: float = cache_option(5.0, values.interval)
    flush_scope: str = cache_option("auto", values.choice("auto", "namespace"))
    type: Callable[..., Cache] = cache_option(PerpetualCache, values.store)
    decorators: tuple[Callable[..., Cache], ...] = cache_option((), values.decorators)
    options: Mapping[str, object] = cache_option({}, values.mapping())


@dataclass(frozen=True)
class RedisOptions:
    timeout: float = option(0.5, values.interval)
    sentinels: tuple[str, ...] = option((), values.texts)
    sentinel_password: str | None = option(None, values.optional(values.text))
    cluster: bool = option(False, values.flag)
    connection: Mapping[str, Any] = field(default_factory=dict)  # The lower-case keys, for redis-py.

    def __repr__(self) -> str:
        return "<RedisOptions>"  # They hold passwords.


@dataclass(frozen=True)
class PageOptions:
    namespace: str = option("", values.text)
    timeout: float | None = option(None, values.lifetime)  # None for the namespace's.
    exclude: tuple[str, ...] = option((), values.patterns)


@dataclass(frozen=True)
class Config:
    namespaces: Mapping[str, NamespaceOptions] = option({}, values.mapping())
    enabled: bool = option(True, values.flag)
    fast_paths: bool = option(True, values.flag)
    audit: float | None = option(None, values.share)  # None for the default, which tests turn off.
    local_cache_scope: str = option("request", values.choice("request", "statement"))
    # The parser puts the default in: Redis if there is a REDIS_URL, or else the file.
    version_store: str = option("file", values.optional(values.choice("file", "redis", "database")))
    versions_dir: Path | None = option(None, values.optional(values.path))
    log_schema: str | None = option(None, values.optional(values.text))
    redis_url: str | None = option(None, values.optional(values.redis_url))
    redis_options: RedisOptions = option(RedisOptions(), values.mapping())
    key_prefix: str = option("l2", values.key_prefix)
    validate: str = option("query", values.choice("query", "request"))
    on_store_error: str = option("continue", values.choice("continue", "raise"))
    replicas: Mapping[str, str] = option({}, values.mapping(values.text))
    replica_lag: float = option(5.0, values.seconds)
    depends_on: Mapping[str, tuple[str, ...]] = option({}, values.mapping(values.texts))
    deterministic_functions: tuple[str, ...] = option((), values.texts)
    vary: Callable[[BaseDatabaseWrapper], object] | None = option(None, values.optional(values.importable))
    pages: PageOptions | None = option(None, values.optional(values.mapping()))

    def __repr__(self) -> str:
        # Error pages print local variables, and the Redis options hold passwords.
        return f"<Config of {', '.join(self.namespaces)}>"

    @cached_property
    def trusted_functions(self) -> frozenset[str]:
        return frozenset(name.casefold() for name in self.deterministic_functions)

    def owner_of(self, namespace: str) -> str:
        """Follow cache-refs to the namespace that owns the cache."""
        while (target := self.namespaces[namespace].cache_ref) is not None:
            namespace = target
        return namespace
