import inspect
from collections.abc import Collection, Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

from django.conf import settings

from ..caches import SoftCache, WeakCache
from .options import Config, NamespaceOptions, PageOptions, RedisOptions, accepted_options, keys_of
from .problems import Problem, suggest
from .redis import redis_problems
from .values import Invalid

CACHE_OPTIONS = {field.name.upper() for field in fields(NamespaceOptions) if field.metadata["of_cache"]}
STRONGLY_HELD = 256
OFTEN_FROM_ENVIRONMENT = {"REDIS_URL", "SENTINEL_PASSWORD", "VERSIONS_DIR", "VERSION_STORE"}
EXAMPLE = "{'NAMESPACES': {'catalog': {'MODELS': [...]}}}"
# What Django's caches and django-redis call our options. The nearest spelling would be another option.
OTHER_NAMES: dict[tuple[type, str], str] = {
    (NamespaceOptions, "MAX_ENTRIES"): "SIZE",
    (RedisOptions, "PASSWORD"): "password",
    (RedisOptions, "USERNAME"): "username",
}
# Where each class's keys belong.
PLACES: dict[type, str] = {
    Config: "It belongs at the top level of L2CACHE, beside NAMESPACES.",
    NamespaceOptions: "It is an option of each namespace: put it in L2CACHE['NAMESPACES'][name].",
    RedisOptions: "It belongs in L2CACHE['REDIS_OPTIONS'].",
}


def parse(setting: object) -> tuple[Config, list[Problem]]:
    """Read the setting. A wrong value gives a problem and its default, so that all mistakes show at once."""
    problems: list[Problem] = []
    given = _convert(Config, setting, "L2CACHE", problems)
    given["namespaces"] = {
        name: _namespace(name, raw, problems) for name, raw in given.get("namespaces", {}).items()
    }
    given["redis_options"] = _redis_options(given.get("redis_options", {}), problems)
    given["version_store"] = given.get("version_store") or ("redis" if given.get("redis_url") else "file")
    if given.get("pages") is not None:
        given["pages"] = _pages(given["pages"], given["namespaces"], problems)
    config = Config(**given)
    problems += _ref_problems(config.namespaces)
    problems += _replica_problems(config.replicas)
    problems += redis_problems(config)
    if config.version_store == "redis" and not config.redis_url and not problems:
        message = "L2CACHE['VERSION_STORE'] is 'redis', but there is no REDIS_URL."
        problems.append(Problem("E015", message, "Set L2CACHE['REDIS_URL'], or choose 'file' or 'database'."))
    return config, problems


def _convert(options: type, raw: object, where: str, problems: list[Problem]) -> dict[str, Any]:
    if not isinstance(raw, Mapping):
        problems.append(Problem("E001", f"{where} is a {type(raw).__name__}.", "Use a dictionary."))
        return {}
    known = {field.name.upper(): field for field in fields(options) if field.metadata}
    converted = {}
    for key, value in raw.items():
        if key not in known:
            message = f"{where} has the unknown key {key!r}."
            problems.append(Problem("E002", message, _hint_for_unknown(options, key, value)))
            continue
        try:
            converted[known[key].name] = known[key].metadata["convert"](value)
        except Invalid as error:
            problems.append(_wrong_value(where, key, value, error))
    return converted


def _wrong_value(where: str, key: str, value: object, error: Invalid) -> Problem:
    hint = f"Use {error}."
    if isinstance(value, str) and not value.strip():
        fault = "is empty"
        if key in OFTEN_FROM_ENVIRONMENT:
            hint += f" To leave it unset, use None: os.environ.get({key!r}) or None."
    elif "REDIS" in key or "SENTINEL" in key or key in ("NAMESPACES", "OPTIONS"):
        fault = f"cannot be this {type(value).__name__} (not shown, as it may hold a password)"
    else:
        fault = f"cannot be {value!r}"
    return Problem(error.id, f"{where}[{key!r}] {fault}.", hint)


def _hint_for_unknown(options: type, key: object, value: object) -> str:
    name = str(key).upper()
    if ours := OTHER_NAMES.get((options, name)):
        return f"Did you mean {ours!r}?"
    # In PAGES, 'NAMESPACES' is a slip of the pen, and not an option that has lost its way.
    if name not in keys_of(options) and options is not PageOptions:
        for home, hint in PLACES.items():
            if name in keys_of(home):
                return hint
    if options is Config and isinstance(value, Mapping) and "MODELS" in value:
        return f"Each namespace has a name, and goes inside NAMESPACES: {EXAMPLE}."
    return suggest(key, keys_of(options))


def _namespace(name: str, raw: object, problems: list[Problem]) -> NamespaceOptions:
    where = f"L2CACHE['NAMESPACES'][{name!r}]"
    if not isinstance(raw, Mapping):
        hint = f"Each namespace has a name, and a dictionary of options: {EXAMPLE}."
        problems.append(Problem("E001", f"{where} is a {type(raw).__name__}.", hint))
        return NamespaceOptions()
    given = _convert(NamespaceOptions, raw, where, problems)
    if given.get("eviction") in (SoftCache, WeakCache):
        given.setdefault("size", STRONGLY_HELD)
    options = NamespaceOptions(**given)
    if options.cache_ref is not None and (misplaced := sorted(CACHE_OPTIONS.intersection(raw))):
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


def _pages(raw: Mapping[str, object], namespaces: Collection[str], problems: list[Problem]) -> PageOptions:
    pages = PageOptions(**_convert(PageOptions, raw, "L2CACHE['PAGES']", problems))
    if "NAMESPACE" not in raw:
        hint = f"Name the one that is to hold the pages. {suggest('', namespaces)}"
        problems.append(Problem("E016", "L2CACHE['PAGES'] has no NAMESPACE.", hint))
    elif pages.namespace and pages.namespace not in namespaces:
        message = f"L2CACHE['PAGES']['NAMESPACE'] is {pages.namespace!r}, which is no namespace."
        problems.append(Problem("E016", message, suggest(pages.namespace, namespaces)))
    return pages


def _redis_options(raw: Mapping[str, object], problems: list[Problem]) -> RedisOptions:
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
