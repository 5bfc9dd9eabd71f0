"""The settings, brought to life: namespaces, tables and the version store of this process."""

from functools import cached_property
from threading import RLock

import django
from django.apps import apps
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.utils import CursorWrapper
from django.db.models import Model

from .. import signals
from ..conf import Config, Problem, parse
from ..conf.membership import assign_models
from ..conf.tables import Tables
from ..core import slots
from ..core.reasons import Bypass, Reason
from ..core.versions import WHOLE_DATABASE, Invalidation
from ..db.schema import SchemaReading
from ..stores.base import VersionStore
from ..stores.counts import NoSharedCounts, SharedCounts
from ..stores.file import places
from ..stores.leases.registry import Leases
from ..utils import memo, patches
from ..utils.interrupts import ignore_faults
from .counters import Counters
from .namespaces import Namespace, NamespaceCache
from .pause import Pause
from .sampling import Sampler
from .schedule import AuditSchedule

Membership = dict[type[Model], str]  # Each cached model, to the name of its namespace.

# Writes are seen through these private methods. A Django without one of them would write unseen.
SEES_ALL_WRITES = all(hasattr(CursorWrapper, name) for name in ("_execute", "_executemany")) and all(
    hasattr(BaseDatabaseWrapper, name) for name in ("_commit", "_rollback")
)


class Runtime:
    def __init__(self, config: Config, membership: Membership) -> None:
        self.config = config
        self.tables = Tables(config, membership)
        self.sampler = Sampler(self.tables.known)
        self.pause = Pause(self.shared_counts)
        self.audits = AuditSchedule(config.audit)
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
        # The store is None only while there are no namespaces.
        self.store = self._open_store(config.version_store) if config.namespaces else None
        self.leases = Leases(config, self.tables, self.store, list(membership))
        self.catalogs: dict[object, SchemaReading] = {}  # What each database's catalog said when it was read.
        self.stopped: Bypass | None = None  # Why no read may use the cache.
        if not SEES_ALL_WRITES:
            self.stopped = Bypass(Reason.UNTESTED_DJANGO, django.get_version())
        memo.set_budget(sum(cache.options.max_bytes for cache in self.caches.values()))
        if config.namespaces:
            install_query_patches(has_fast_paths=config.fast_paths)

    @cached_property
    def version_store(self) -> VersionStore:
        """The version store, for callers who have a namespace in hand and so know that there is one."""
        assert self.store is not None
        return self.store

    def shared_counts(self) -> SharedCounts:
        """Figures are shared before there is a namespace too, for advice on what to cache."""
        config = self.config
        kind = "redis" if config.version_store == "redis" else "file"  # No table is installed yet.
        try:
            store = self.store or self._open_store(kind)
        except ImproperlyConfigured as error:
            return NoSharedCounts(str(error))
        return store.shared_counts(config.key_prefix)

    def namespace(self, name: str) -> Namespace:
        if name not in self.namespaces:
            valid = ", ".join(self.namespaces) or "(none)"
            raise ValueError(f"There is no namespace {name!r}. L2CACHE['NAMESPACES'] has: {valid}.")
        return self.namespaces[name]

    def note_invalidation(self, alias: str | None, invalidation: Invalidation) -> None:
        """Account for an invalidation that has reached the store, and free the caches that it cleared."""
        causes: dict[str, list[str]] = {}  # Each namespace that it concerns, to the tables by which it does.
        if invalidation.alters_schema:
            self.catalogs.clear()
        for table in invalidation.tables:
            for name in self.namespaces if table == WHOLE_DATABASE else self.tables.dependants.get(table, ()):
                causes.setdefault(name, []).append(table)
        for name in invalidation.caches:
            if (cache := self.caches.get(name)) is None:  # The settings have changed since the write.
                continue
            with ignore_faults("clearing %r", name):  # The entries are outdated already.
                cache.outermost.clear()
            for namespace in self.namespaces.values():
                if namespace.cache is cache:
                    causes.setdefault(namespace.name, [])
        for name, tables in causes.items():
            self.namespaces[name].counters.invalidated(tables)
        if causes and signals.cache_invalidation.receivers:
            details = {"using": alias, "tables": invalidation.tables, "namespaces": frozenset(causes)}
            signals.cache_invalidation.send_robust(None, **details)

    def _open_store(self, kind: str) -> VersionStore:
        # A store is imported only when it is chosen, since Redis needs a package of its own.
        if kind == "redis":
            from ..stores.redis import redis_store

            return redis_store(self.config)
        if kind == "database":
            from ..stores.postgres.store import DatabaseStore

            return DatabaseStore(self.config, self.tables)
        return places.open_store(self.config)


def install_query_patches(*, has_fast_paths: bool) -> None:
    patches.install(patches.Feature.QUERIES)
    if has_fast_paths and patches.is_tested_django():
        patches.install(patches.Feature.FAST_PATHS)


def read_settings() -> tuple[Config, Membership, list[Problem]]:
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
