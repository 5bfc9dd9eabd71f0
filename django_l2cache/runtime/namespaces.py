"""Namespaces, and the caches that they own or refer to."""

import math
import sys
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TypeVar, cast

from django.db.models import Model

from .. import caches
from ..conf import NamespaceOptions
from ..conf.options import EVICTIONS, accepted_options
from ..core.entry import Entry
from ..core.keys import CacheKey
from .counters import Counters

Layer = TypeVar("Layer", bound=caches.Cache)


class NamespaceCache:
    """The second-level cache of a namespace: a base store, and the layers around it."""

    def __init__(self, name: str, options: NamespaceOptions, slot: int) -> None:
        self.name = name
        self.options = options
        self.slot = slot  # The version that clear() changes.
        self.max_entry_bytes = min(options.max_entry_bytes, options.max_bytes)
        self.keeps_instances = options.read_only or options.eviction is caches.WeakCache
        self.store: caches.Cache = options.type(name, **accepted_options(options.type, options.options))
        self.outermost = self.store  # Reads and writes enter the layers here.
        self.layers: list[caches.Cache] = [self.store]  # Outermost first.
        self.bounds: caches.FifoCache = self._add_eviction()
        for decorator in options.decorators:
            self._add(decorator, **accepted_options(decorator, options.options))
        self.scheduled: caches.ScheduledCache | None = None
        if options.flush_interval:
            self.scheduled = self._add(caches.ScheduledCache, options.flush_interval)
        if not options.read_only:
            self._add(caches.SerializedCache)
        self.logging: caches.LoggingCache = self._add(caches.LoggingCache)
        self.lock_holder: caches.SynchronizedCache = self._add(caches.SynchronizedCache)
        self.blocking: caches.BlockingCache | None = None
        if options.blocking:
            self.blocking = self._add(caches.BlockingCache, options.blocking_timeout)

    def size(self) -> int:
        if self.scheduled:
            self.lock_holder.locked(self.scheduled.clear_if_due)
        return self.lock_holder.locked(self.bounds.size)

    def next_flush(self) -> float:
        """Return when FLUSH_INTERVAL next ends all entries. Their copies elsewhere must end then too."""
        return self.scheduled.cleared_at + self.scheduled.interval if self.scheduled else math.inf

    def keys(self) -> list[CacheKey]:
        return cast("list[CacheKey]", self.lock_holder.locked(self.bounds.keys))

    def peek(self, key: Hashable) -> Entry | None:
        """Return an entry without counting a request or changing the order of eviction."""
        entry: Entry | None = self.lock_holder.locked(self.store.get, key)
        return entry

    def _add(self, decorator: Callable[..., Layer], *args: object, **kwargs: object) -> Layer:
        self.outermost = layer = decorator(self.outermost, *args, **kwargs)
        self.layers.insert(0, layer)
        return layer

    def _add_eviction(self) -> caches.FifoCache:
        options = self.options
        bounds: caches.FifoCache
        if options.eviction in EVICTIONS.values():
            bounds = self._add(options.eviction, options.size, options.max_bytes)
        else:
            # An own policy counts entries. The layer below it keeps the byte limit and the list of keys.
            arguments = accepted_options(options.eviction, {"size": options.size, **options.options})
            takes_size = "size" in arguments
            bounds = self._add(
                caches.LruCache, sys.maxsize if takes_size else options.size, options.max_bytes
            )
            self._add(options.eviction, **arguments)
        return bounds


@dataclass(eq=False)
class Namespace:
    name: str
    options: NamespaceOptions  # The namespace's own. With CACHE_REF, `cache.options` are another's.
    cache: NamespaceCache
    counters: Counters
    models: list[type[Model]] = field(default_factory=list)
    # The token stands for this namespace in the keys of memos, which must not keep replaced settings alive.
    token: object = field(default_factory=object)
