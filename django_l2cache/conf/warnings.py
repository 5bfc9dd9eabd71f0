"""Settings that are valid, but seldom what was meant. They are warnings: the project still starts."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from difflib import SequenceMatcher
from typing import Any

from django.conf import global_settings, settings
from django.db.models import Model

from ..core.entry import OVERHEAD
from .options import Config, NamespaceOptions, keys_of
from .parser import PLACES
from .problems import Problem
from .redis import redis_doubts

ADVISE = "Use the site for a while, then run 'manage.py l2cache advise' for a block to paste."


def doubts(config: Config, membership: Mapping[type[Model], str]) -> Iterator[Problem]:
    yield from _misnamed_setting()
    yield from empty_namespaces(config, membership, has_patterns=False)
    yield from _limits_that_keep_nothing(config)
    yield from redis_doubts(config)
    if config.redis_url and config.version_store != "redis":
        message = f"L2CACHE['REDIS_URL'] is not used, since VERSION_STORE is {config.version_store!r}."
        yield Problem("W025", message, "Remove one of the two.")


def _misnamed_setting() -> Iterator[Problem]:
    given = getattr(settings, "L2CACHE", None)
    names = set(dir(settings)) - set(dir(global_settings))  # Reading some of Django's own gives a warning.
    found = {name: getattr(settings, name, None) for name in names if name.isupper()}
    # Django passes over the names that are not in upper case, so only the module has those.
    module = sys.modules.get(os.environ.get("DJANGO_SETTINGS_MODULE", ""))
    found |= {name: value for name, value in getattr(module, "__dict__", {}).items() if not name.isupper()}
    found.pop("L2CACHE", None)
    has_suspect, in_use = False, set(_keys_in(given))
    for name, value in sorted(found.items()):
        key = re.sub(r"^(DJANGO_)?L2_?CACHE_", "", name)
        # With an L2CACHE that has the key, it is a variable from which that was built.
        is_stray = name != key and key not in in_use
        if is_stray and key in keys_of(Config):
            hint = f"All options go into one dictionary: L2CACHE = {{{key!r}: ...}}."
        elif is_stray and key in keys_of(NamespaceOptions) and type(value) is not dict:
            hint = PLACES[NamespaceOptions]
        elif _looks_like_the_setting(name, value) and (given is None or _has_other_options(value, given)):
            hint = "Did you mean L2CACHE?"
        else:
            continue
        has_suspect = True
        yield Problem("W020", f"The query cache does not read the setting {name}.", hint)
    # Not for the command to which the hint points.
    if given is None and not has_suspect and sys.argv[1:2] != ["l2cache"]:
        yield Problem("W021", "There is no L2CACHE setting, so nothing is cached.", ADVISE)


def _keys_in(value: object) -> Iterator[object]:
    for key, inner in value.items() if isinstance(value, Mapping) else ():
        yield key
        if key != "OPTIONS":
            yield from _keys_in(inner)


def _has_other_options(value: Any, given: Mapping[str, object]) -> bool:
    """One that L2CACHE was built from has none that L2CACHE lacks."""
    return any(key in value and key not in given for key in keys_of(Config))


def _looks_like_the_setting(name: str, value: object) -> bool:
    if type(value) is not dict:  # Not isinstance(), which would evaluate another package's lazy object.
        return False
    letters = re.sub(r"^DJANGO|[^A-Z0-9]|(SETTINGS|CONFIG)$", "", name.upper())
    is_close = not letters.startswith("CACHE") and SequenceMatcher(None, letters, "L2CACHE").ratio() > 0.8
    return is_close or "NAMESPACES" in value


def empty_namespaces(
    config: Config, membership: Mapping[type[Model], str], *, has_patterns: bool
) -> Iterator[Problem]:
    in_use = {*membership.values(), *(options.cache_ref for options in config.namespaces.values())}
    if config.pages is not None:
        in_use.add(config.pages.namespace)
    for name, options in config.namespaces.items():
        if name in in_use or bool(options.models) != has_patterns:
            continue
        if has_patterns:
            hint = "What its MODELS name has no models, is in its EXCLUDE, or belongs to another namespace."
        else:
            hint = "Give it MODELS, such as ['shop.Product'] or ['shop']."
        hint += " If it is only for cached functions, fragments or views, silence this check."
        yield Problem("W022", f"The namespace {name!r} has no models.", hint)


def _limits_that_keep_nothing(config: Config) -> Iterator[Problem]:
    no_limit = "It is in seconds. Use None for no limit; a write outdates an entry at once in any case."
    if config.pages is not None and config.pages.timeout == 0:
        yield Problem("W023", "L2CACHE['PAGES']['TIMEOUT'] is 0, so every page expires at once.", no_limit)
    for name, options in config.namespaces.items():
        where = f"L2CACHE['NAMESPACES'][{name!r}]"
        if options.timeout == 0:
            yield Problem("W023", f"{where}['TIMEOUT'] is 0, so every entry expires at once.", no_limit)
        for key, limit in (("MAX_BYTES", options.max_bytes), ("MAX_ENTRY_BYTES", options.max_entry_bytes)):
            if limit < OVERHEAD:
                hint = f"It is in bytes: {limit} MiB is {limit} * 1024 * 1024."
                yield Problem("W024", f"{where}[{key!r}] is {limit}, which no entry fits into.", hint)
