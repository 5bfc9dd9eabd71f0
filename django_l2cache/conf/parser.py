import inspect
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

from django.conf import settings

from ..caches import SoftCache, WeakCache
from .options import Config, NamespaceOptions, PageOptions, RedisOptions, accepted_options
from .problems import Problem, suggest
from .redis import redis_problems
from .values import Invalid

CHAIN_OPTIONS = {field.name.upper() for field in fields(NamespaceOptions) if field.metadata["of_chain"]}
STRONGLY_HELD = 256


def parse(setting: Any) -> tuple[Config, list[Problem]]:
    """Read the setting. A wrong value gives a problem and its default, so that all mistakes show at once."""
    problems: list[Problem] = []
    given = _convert(Config, setting, "L2CACHE", problems)
    given["namespaces"] = {
        name: _namespace(name, raw, problems) for name, raw in given.get("namespaces", {}).items()
    }
    given["redis_options"] = _redis_options(given.get("redis_options", {}), problems)
    given["version_store"] = given.get("version_store") or ("redis" if given.get("redis_url") else "file")
    if given.get("pages") is not None:
        given["pages"] = PageOptions(**_convert(PageOptions, given["pages"], "L2CACHE['PAGES']", problems))
    config = Config(**given)
    problems += _ref_problems(config.namespaces)
    problems += _replica_problems(config.replicas)
    problems += redis_problems(config)
    return config, problems


def _convert(options: Any, raw: Any, where: str, problems: list[Problem]) -> dict[str, Any]:
    if not isinstance(raw, Mapping):
        problems.append(Problem("E001", f"{where} is a {type(raw).__name__}.", "Use a dictionary."))
        return {}
    known = {field.name.upper(): field for field in fields(options) if field.metadata}
    converted = {}
    for key, value in raw.items():
        if key not in known:
            problems.append(Problem("E002", f"{where} has the unknown key {key!r}.", suggest(key, known)))
            continue
        try:
            converted[known[key].name] = known[key].metadata["convert"](value)
        except Invalid as error:
            is_secret = "REDIS" in key or "SENTINEL" in key or key == "NAMESPACES"
            shown = f"this {type(value).__name__}" if is_secret else repr(value)
            problems.append(Problem(error.id, f"{where}[{key!r}] cannot be {shown}.", f"Use {error}."))
    return converted


def _namespace(name: str, raw: Any, problems: list[Problem]) -> NamespaceOptions:
    where = f"L2CACHE['NAMESPACES'][{name!r}]"
    given = _convert(NamespaceOptions, raw, where, problems)
    if given.get("eviction") in (SoftCache, WeakCache):
        given.setdefault("size", STRONGLY_HELD)
    options = NamespaceOptions(**given)
    if options.cache_ref is not None and (misplaced := sorted(CHAIN_OPTIONS.intersection(raw))):
        message = f"{where} sets {', '.join(misplaced)} beside CACHE_REF."
        hint = f"It uses the chain of {options.cache_ref!r}: set them there, or remove CACHE_REF."
        problems.append(Problem("E007", message, hint))
    problems += _argument_problems(where, options)
    return options


def _argument_problems(where: str, options: NamespaceOptions) -> Iterator[Problem]:
    factories = (options.type, options.eviction, *options.decorators)
    taken = {key.lower() for factory in factories for key in accepted_options(factory, options.options)}
    for key in options.options:
        if key.lower() not in taken:
            hint = "Each key must be an argument of the namespace's TYPE, EVICTION or one of its DECORATORS."
            yield Problem("E002", f"{where}['OPTIONS'] has the unknown key {key!r}.", hint)
    for factory in factories:
        given = {"size": options.size, **options.options} if factory is options.eviction else options.options
        try:
            inspect.signature(factory).bind(None, **accepted_options(factory, given))
        except TypeError as error:
            hint = "A store gets the namespace's name, a decorator the layer below, and both their OPTIONS."
            yield Problem("E008", f"{where} cannot build {factory!r}: {error}.", hint)


def _redis_options(raw: Mapping[str, Any], problems: list[Problem]) -> RedisOptions:
    own = {key: value for key, value in raw.items() if not key.islower()}
    options = RedisOptions(**_convert(RedisOptions, own, "L2CACHE['REDIS_OPTIONS']", problems))
    return replace(options, connection={key: value for key, value in raw.items() if key.islower()})


def _ref_problems(namespaces: Mapping[str, NamespaceOptions]) -> Iterator[Problem]:
    for name, options in namespaces.items():
        path, target = [name], options.cache_ref
        if target is not None and target not in namespaces:
            message = f"The CACHE_REF of namespace {name!r} is {target!r}, which is no namespace."
            yield Problem("E005", message, suggest(target, namespaces.keys() - {name}))
        while target is not None and target in namespaces and target not in path:
            path.append(target)
            target = namespaces[target].cache_ref
        if target == name == min(path):
            message = f"The cache-refs {' -> '.join([*path, name])} are circular."
            yield Problem("E006", message, "Remove CACHE_REF from the namespace that should own the chain.")


def _replica_problems(replicas: Mapping[str, str]) -> Iterator[Problem]:
    for replica, primary in replicas.items():
        for alias in (replica, primary):
            if alias not in settings.DATABASES:
                message = f"L2CACHE['REPLICAS'] names {alias!r}, which is not in DATABASES."
                yield Problem("E011", message, suggest(alias, settings.DATABASES))
        if primary in replicas:
            message = f"L2CACHE['REPLICAS'] has {primary!r} both as a replica and as a primary."
            yield Problem("E011", message, "Map each replica to the alias that takes the writes.")
