"""The settings, brought to life: namespaces, tables and the version store of this process."""

import logging
import sys
import tempfile
from functools import cached_property
from hashlib import blake2b
from pathlib import Path
from threading import RLock
from typing import TYPE_CHECKING, Any

from django.apps import apps
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from . import signals
from .conf import Config, Problem, parse
from .conf.membership import assign_models
from .counters import Counters
from .memo import Memo
from .namespaces import Chain, Namespace
from .tables import Tables
from .versions import slots
from .versions.base import StoreError, VersionStore
from .versions.mapped import mapped_store

if TYPE_CHECKING:
    from .versions.redis import RedisStore

logger = logging.getLogger("django_l2cache")

WHOLE_DATABASE = "*"
STORE_HINT = "Set L2CACHE['VERSIONS_DIR'] to a local directory that every process of the project can write."


class Runtime:
    def __init__(self, config: Config, membership: dict[Any, str]) -> None:
        self.config = config
        self.tables = Tables(config, membership)
        self.functions = frozenset(name.casefold() for name in config.deterministic_functions)
        self.has_first_level = config.local_cache_scope == "request"
        self.chains = {
            name: Chain(name, options, slots.of_cache(config.key_prefix, name))
            for name, options in config.namespaces.items()
            if options.cache_ref is None
        }
        self.namespaces = {
            name: Namespace(name, options, self.chains[config.owner_of(name)], Counters(name))
            for name, options in config.namespaces.items()
        }
        self.namespace_of = {model: self.namespaces[name] for model, name in membership.items()}
        for model, namespace in self.namespace_of.items():
            namespace.models.append(model)

        self.redis: RedisStore | None = None
        self.store: VersionStore | None = None  # None only while there are no namespaces.
        if config.namespaces and config.redis_url:
            from .versions.redis import redis_store

            self.store = self.redis = redis_store(config)
        elif config.namespaces:
            self.store = open_file_store(config)
        self.validates_per_request = self.redis is not None and config.validate == "request"

        # What the ORM layer has worked out. It holds only for these settings, so it lives here.
        self.footprints: Memo[Any] = Memo()
        self.plans: Memo[Any] = Memo()
        self.catalogs: dict[str, Any] = {}

    @cached_property
    def versions(self) -> VersionStore:
        """The store, for those who have a namespace in hand."""
        assert self.store is not None
        return self.store

    def namespace(self, name: str) -> Namespace:
        if name not in self.namespaces:
            valid = ", ".join(self.namespaces) or "(none)"
            raise ValueError(f"There is no namespace {name!r}. L2CACHE['NAMESPACES'] has: {valid}.")
        return self.namespaces[name]

    def note_invalidation(self, alias: str | None, tables: frozenset[str], chains: frozenset[str]) -> None:
        """Account for a change that has reached the store, and free the chains that it cleared."""
        causes: dict[str, list[str]] = {}
        if WHOLE_DATABASE in tables:
            self.catalogs.clear()
        for table in tables:
            for name in self.namespaces if table == WHOLE_DATABASE else self.tables.dependants.get(table, ()):
                causes.setdefault(name, []).append(table)
        for chain in chains & self.chains.keys():
            try:
                self.chains[chain].cache.clear()
            except Exception:  # Its entries are invalid already, and the write has been committed.
                logger.exception("The cache %r could not be cleared.", chain)
            causes |= {
                n.name: causes.get(n.name, []) for n in self.namespaces.values() if n.chain.name == chain
            }
        for name, found in causes.items():
            self.namespaces[name].counters.invalidated(found)
        if causes and signals.cache_invalidation.receivers:
            details = {"using": alias, "tables": tables, "namespaces": frozenset(causes)}
            signals.cache_invalidation.send_robust(None, **details)


def open_file_store(config: Config) -> VersionStore:
    try:
        if config.versions_dir is not None:
            return mapped_store(config.versions_dir.resolve())
        return mapped_store(default_directory(), is_default=True)
    except StoreError as error:
        raise ImproperlyConfigured(f"{error}. {STORE_HINT}") from error


def default_directory() -> Path:
    """Choose a place that depends on the project alone: not on the user, TMPDIR or working directory."""
    if base := getattr(settings, "BASE_DIR", None):
        return Path(base).resolve() / ".l2cache"
    # override_settings() hides SETTINGS_MODULE behind its own None.
    holder: Any = settings._wrapped
    while not (module := getattr(holder, "SETTINGS_MODULE", None)) and hasattr(holder, "default_settings"):
        holder = holder.default_settings
    if module and (file := getattr(sys.modules[module], "__file__", None)):
        path = Path(file).resolve()
        return path.parents[str(module).count(".") + (path.stem == "__init__")] / ".l2cache"
    # settings.configure(): there is no project directory.
    shared = Path(tempfile.gettempdir() if sys.platform == "win32" else "/tmp")
    prefix = str(getattr(settings, "L2CACHE", {}).get("KEY_PREFIX", ""))
    return shared / f"django_l2cache-{blake2b(prefix.encode(), digest_size=4).hexdigest()}"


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
