"""The settings, brought to life: namespaces, tables and the version store of this process."""

import logging
from functools import cached_property
from threading import RLock
from typing import TYPE_CHECKING, Any

from django.apps import apps
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string

from .. import signals
from ..conf import Config, Problem, parse
from ..conf.membership import assign_models
from ..conf.tables import Tables
from ..core import slots
from ..stores.base import VersionStore
from ..stores.counts import NoSharedCounts, SharedCounts
from ..utils.interrupts import reraise_interrupt
from ..utils.memo import Memo
from .counters import Counters
from .namespaces import Namespace, NamespaceCache
from .sampling import Sampler

if TYPE_CHECKING:
    from ..engine.writes import Invalidation
    from ..stores.leases.registry import Leases

logger = logging.getLogger("django_l2cache")

WHOLE_DATABASE = "*"
# Imported only when chosen, since each needs packages of its own.
STORES = {
    "file": "django_l2cache.stores.file.places.open_store",
    "redis": "django_l2cache.stores.redis.redis_store",
    "database": "django_l2cache.stores.postgres.open_store",
}


class Runtime:
    def __init__(self, config: Config, membership: dict[Any, str]) -> None:
        self.config = config
        self.tables = Tables(config, membership)
        self.sampler = Sampler(self.tables.known)
        self.functions = frozenset(name.casefold() for name in config.deterministic_functions)
        self.has_first_level = config.local_cache_scope == "request"
        self.caches = {
            name: NamespaceCache(name, options, slots.of_cache(config.key_prefix, name))
            for name, options in config.namespaces.items()
            if options.cache_ref is None
        }
        self.namespaces = {
            name: Namespace(name, options, self.caches[config.owner_of(name)], Counters(name))
            for name, options in config.namespaces.items()
        }
        self.namespace_of = {model: self.namespaces[name] for model, name in membership.items()}
        for model, namespace in self.namespace_of.items():
            namespace.models.append(model)

        self.store: VersionStore | None = None  # None only while there are no namespaces.
        if config.namespaces:
            self.store = import_string(STORES[config.version_store])(config)

        # What the ORM layer has worked out. It holds only for these settings, so it lives here.
        self.footprints: Memo[Any] = Memo()
        self.plans: Memo[Any] = Memo()
        self.catalogs: dict[str, Any] = {}

    @cached_property
    def leases(self) -> "Leases":
        from ..stores.leases.registry import Leases  # It needs the connections, which need this module.

        return Leases(self)

    @cached_property
    def versions(self) -> VersionStore:
        """The store, for those who have a namespace in hand."""
        assert self.store is not None
        return self.store

    def shared_counts(self) -> SharedCounts:
        """Figures are shared before there is a namespace too, for advice on what to cache."""
        config = self.config
        kind = "redis" if config.version_store == "redis" else "file"  # No table is installed yet.
        try:
            store = self.store or import_string(STORES[kind])(config)
        except ImproperlyConfigured as error:
            return NoSharedCounts(str(error))
        return store.shared_counts(config.key_prefix)

    def namespace(self, name: str) -> Namespace:
        if name not in self.namespaces:
            valid = ", ".join(self.namespaces) or "(none)"
            raise ValueError(f"There is no namespace {name!r}. L2CACHE['NAMESPACES'] has: {valid}.")
        return self.namespaces[name]

    def note_invalidation(self, alias: str | None, invalidation: "Invalidation") -> None:
        """Account for a change that has reached the store, and free the chains that it cleared."""
        causes: dict[str, list[str]] = {}
        tables, caches = invalidation.tables, invalidation.caches
        if invalidation.alters_schema:
            self.catalogs.clear()
        for table in tables:
            for name in self.namespaces if table == WHOLE_DATABASE else self.tables.dependants.get(table, ()):
                causes.setdefault(name, []).append(table)
        for cache in caches & self.caches.keys():
            try:
                self.caches[cache].outermost.clear()
            except Exception as error:  # Its entries are invalid already, and the write has been committed.
                reraise_interrupt(error)
                logger.exception("The cache %r could not be cleared.", cache)
            causes |= {
                n.name: causes.get(n.name, []) for n in self.namespaces.values() if n.cache.name == cache
            }
        for name, found in causes.items():
            self.namespaces[name].counters.invalidated(found)
        if causes and signals.cache_invalidation.receivers:
            details = {"using": alias, "tables": tables, "namespaces": frozenset(causes)}
            signals.cache_invalidation.send_robust(None, **details)


def read_settings() -> tuple[Config, dict[Any, str], list[Problem]]:
    config, problems = parse(getattr(settings, "L2CACHE", {}))
    membership, model_problems = assign_models(config)
    return config, membership, problems + model_problems


built: Runtime | None = None  # Hooks that every query passes read this, to spare it a call.
_building = RLock()


def current() -> Runtime:
    return built or _build()


def _build() -> Runtime:
    global built
    with _building:
        if built is None:
            config, membership, problems = read_settings()
            if problems:
                lines = (f"django_l2cache.{id}: {message} {hint}" for id, message, hint in problems)
                raise ImproperlyConfigured("\n".join(lines))
            built = Runtime(config, membership)
        return built


def is_ready() -> bool:
    """Tell whether the models are loaded. Until then, queries and writes pass untouched."""
    return built is not None or apps.models_ready


def reset() -> None:
    """Forget everything, so that the next use reads the settings again."""
    global built
    built = None
