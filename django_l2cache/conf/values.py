"""Converters for single values. Each returns the value to use, or raises Invalid."""

import inspect
import math
import os
import re
from collections.abc import Callable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from django.utils.module_loading import import_string

from ..caches import Cache, CacheDecorator

T = TypeVar("T")
Converter = Callable[[object], T]


class Invalid(ValueError):
    """Its text says what is expected."""

    id = "E001"


class NotImportable(Invalid):
    id = "E008"


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise Invalid("True or False")
    return value


def text(value: object) -> str:
    if not isinstance(value, str) or not value:
        raise Invalid("a string that is not empty")
    return value


def texts(value: object) -> tuple[str, ...]:
    if not isinstance(value, list | tuple | set | frozenset) or not all(isinstance(v, str) for v in value):
        raise Invalid("a list of strings")
    return tuple(value)


def patterns(value: object) -> tuple[str, ...]:
    for pattern in texts(value):
        try:
            re.compile(pattern)
        except re.error as error:
            raise Invalid(f"regular expressions, such as '^/admin/' ({pattern!r}: {error})") from None
    # '^admin/', as in urls.py, could match no path, and so would have that page cached.
    return tuple([re.sub(r"(^|[|(])\^(?=\w)", r"\1^/", pattern) for pattern in texts(value)])


def count(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 0:
        raise Invalid("a whole number, 0 or more")
    return int(value)


def positive_count(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise Invalid("a whole number, 1 or more")
    return int(value)


def seconds(value: object) -> float:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, int | float) or not value >= 0:
        raise Invalid("seconds or a timedelta, 0 or more")
    return float(value)


def interval(value: object) -> float:
    if not 0 < (result := seconds(value)) < math.inf:
        raise Invalid("seconds or a timedelta, more than 0")
    return result


def lifetime(value: object) -> float:
    return math.inf if value is None else seconds(value)


def share(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        raise Invalid("a number from 0 to 1, such as 0.001 for one in a thousand")
    return float(value)


def path(value: object) -> Path:
    # A relative path would give each working directory a store of its own.
    if not isinstance(value, str | os.PathLike) or not Path(value).expanduser().is_absolute():
        raise Invalid("an absolute path")
    return Path(value).expanduser()


def key_prefix(value: object) -> str:
    if {"{", "}"} & set(text(value)):
        raise Invalid("a string without braces, which Redis Cluster reserves")
    return str(value)


def redis_url(value: object) -> str:
    try:
        parts = urlsplit(text(value))
        if parts.scheme in ("redis", "rediss", "unix") and parts.port != 0:
            return str(value)
    except ValueError:
        pass
    raise Invalid("a URL such as redis://host:6379/0, rediss://host or unix:///path")


def importable(value: object) -> Callable[..., Any]:
    if isinstance(value, str) and value.startswith("."):
        raise NotImportable("a dotted path that starts with its package")
    try:
        found: object = value if callable(value) else import_string(text(value))
    except ImportError as error:
        raise NotImportable(f"a dotted path that can be imported ({error})") from None
    if not callable(found):
        raise NotImportable("the dotted path of a class or function")
    return found


def cache_factory(value: object) -> Callable[..., Cache]:
    found = importable(value)
    if isinstance(found, type):
        methods = Cache.__abstractmethods__
        if inspect.isabstract(found) or not all(hasattr(found, method) for method in methods):
            raise NotImportable(
                f"a subclass of django_l2cache.caches.Cache with {', '.join(sorted(methods))}"
            )
    return found


def store(value: object) -> Callable[..., Cache]:
    found = cache_factory(value)
    if CacheDecorator in getattr(found, "__mro__", ()):
        raise NotImportable("a base store; a decorator belongs in DECORATORS")
    return found


def decorators(value: object) -> tuple[Callable[..., Cache], ...]:
    if not isinstance(value, list | tuple):
        raise Invalid("a list of dotted paths")
    return tuple(map(cache_factory, value))


def optional(convert: Converter[T]) -> Converter[T | None]:
    return lambda value: None if value is None else convert(value)


def choice(*choices: str) -> Converter[str]:
    def convert(value: object) -> str:
        if not isinstance(value, str) or value.lower() not in choices:
            raise Invalid(" or ".join(map(repr, choices)))
        return value.lower()

    return convert


def mapping(convert: Converter[object] = lambda value: value) -> Converter[dict[str, object]]:
    def convert_all(value: object) -> dict[str, object]:
        if not isinstance(value, Mapping) or not all(isinstance(key, str) and key for key in value):
            raise Invalid("a dictionary whose keys are strings")
        try:
            return {key: convert(item) for key, item in value.items()}
        except Invalid as error:
            raise Invalid(f"a dictionary in which each value is {error}") from None

    return convert_all
