"""The settings in effect, as plain values that are fit to show: no passwords."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import TypedDict

from ..conf.options import EVICTIONS, PageOptions
from ..conf.tables import table_of
from ..core.keys import digest_of
from ..runtime import Runtime
from ..runtime.namespaces import Namespace
from ..utils import patches

HIDDEN = "********"


class NamespaceDescription(TypedDict):
    cache: str
    chain: list[str]
    options: dict[str, object]
    models: dict[str, str]  # A label, to its table.


def describe(runtime: Runtime, namespaces: Iterable[str]) -> dict[str, object]:
    store = runtime.store
    return {
        "store": store and {"kind": store.kind, "location": store.location},
        "options": _options(runtime),
        "namespaces": {name: describe_namespace(runtime.namespaces[name]) for name in namespaces},
    }


def describe_patches() -> list[dict[str, object]]:
    return [
        {
            "name": f"{each.owner_name}.{name}",
            "installed": each.feature in patches.installed_features,
            "when": each.feature.value,
            "reason": each.reason,
        }
        for each in patches.declared
        for name in each.names
    ]


def settings_digest(runtime: Runtime) -> str:
    """Return a name that is the same in all processes with these settings."""
    namespaces = {name: describe_namespace(each)["options"] for name, each in runtime.namespaces.items()}
    return digest_of(_unordered([_options(runtime), namespaces])).hex()[:12]


def describe_namespace(namespace: Namespace) -> NamespaceDescription:
    cache = namespace.cache
    options = {
        field.name.upper(): getattr((cache if field.metadata["of_cache"] else namespace).options, field.name)
        for field in fields(namespace.options)
    }
    eviction = cache.options.eviction
    options["EVICTION"] = next((name for name, policy in EVICTIONS.items() if policy is eviction), eviction)
    options["OPTIONS"] = dict.fromkeys(options["OPTIONS"], HIDDEN)  # An own store's may hold its password.
    return {
        "cache": cache.name,
        "chain": [type(layer).__name__ for layer in cache.layers],
        "options": {key: _plain(value) for key, value in options.items()},
        "models": dict(sorted((model._meta.label, table_of(model)) for model in namespace.models)),
    }


def _options(runtime: Runtime) -> dict[str, object]:
    shown_otherwise = ("namespaces", "versions_dir", "redis_url", "redis_options")
    names = [field.name for field in fields(runtime.config) if field.name not in shown_otherwise]
    return {name.upper(): _plain(getattr(runtime.config, name)) for name in names}


def _unordered(value: object) -> str:
    """A list may have been given as a set, whose order differs between processes."""
    if isinstance(value, dict):
        return repr(sorted((key, _unordered(item)) for key, item in value.items()))
    return repr(sorted(map(_unordered, value)) if isinstance(value, list) else value)


def _plain(value: object) -> object:
    if isinstance(value, PageOptions):
        return {field.name.upper(): _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return None if math.isinf(value) else int(value) if value.is_integer() else value
    if callable(value):
        named = value if hasattr(value, "__qualname__") else type(value)
        return f"{named.__module__}.{named.__qualname__}"
    return value
