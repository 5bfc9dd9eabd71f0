"""
The one way in which this package changes Django, a driver or the standard library.

A patch is declared with @patch, and belongs to a feature. Nothing is changed until that feature is installed.
"""

import inspect
from collections.abc import Callable
from enum import StrEnum
from functools import update_wrapper
from pkgutil import resolve_name
from threading import RLock
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import django

# The versions whose private names this package has been tested against.
TESTED_VERSIONS = ((5, 2), (6, 0), (6, 1))

Method = Callable[..., Any]
# It takes the attribute as it is, or None for a new name, and returns what is to stand in its place.
Replace = Callable[[Any], object]
R = TypeVar("R", bound=Replace)


class Feature(StrEnum):
    """Each value completes the sentence "These patches are installed ..."."""

    ALWAYS = "always"
    QUERIES = "when there is a namespace"
    FAST_PATHS = "when there is a namespace, unless FAST_PATHS is False"
    CACHED_CODE = "at the first call of a cached function, fragment or page"
    POSTGRESQL = "at the first connection to PostgreSQL"
    PSYCOPG = "at the first connection through psycopg 3"
    FORKED = "when a forked process first has figures to report"
    TEST_DATABASES = "after migrate, which a test runner calls before it copies a database"


class Patch(NamedTuple):
    owner: object  # A class or module, or its dotted path if it must not be imported until it is patched.
    names: tuple[str, ...]
    feature: Feature
    replace: Replace

    @property
    def owner_name(self) -> str:
        """Django's classes go by their bare names, and everything else by its path."""
        name, module = getattr(self.owner, "__name__", self.owner), getattr(self.owner, "__module__", None)
        if module is None or (isinstance(self.owner, type) and module.startswith("django.")):
            return str(name).replace(":", ".")
        return f"{module}.{name}"

    @property
    def reason(self) -> str:
        """Return the first paragraph of the declaration's docstring."""
        return " ".join((inspect.getdoc(self.replace) or "").partition("\n\n")[0].split())


declared: list[Patch] = []
installed_features: set[Feature] = set()
_replaced: set[tuple[int, str]] = set()  # A patch's place in `declared`, and one of its names.
_lock = RLock()


def is_tested_django() -> bool:
    """Tell whether private names of the installed Django can be relied on."""
    return django.VERSION[:2] in TESTED_VERSIONS


def patch(owner: object, *names: str, feature: Feature) -> Callable[[R], R]:
    """Declare that a function makes the replacement for these attributes. Its docstring gives the reason."""

    def declare(replace: R) -> R:
        declared.append(Patch(owner, names, feature, replace))
        if feature in installed_features:
            _apply_all(feature)
        return replace

    return declare


def install(feature: Feature) -> None:
    """Apply the feature's patches. It may be called any number of times."""
    if feature not in installed_features:
        _apply_all(feature)
        installed_features.add(feature)


def _apply_all(feature: Feature) -> None:
    with _lock:
        for place, each in enumerate(declared):
            for name in each.names if each.feature is feature else ():
                if (place, name) not in _replaced:
                    _apply(each, name)
                    _replaced.add((place, name))


def _apply(declaration: Patch, name: str) -> None:
    owner = resolve_name(declaration.owner) if isinstance(declaration.owner, str) else declaration.owner
    original = getattr(owner, name, None)
    replacement = declaration.replace(original)
    if replacement is original:  # This version of Django, or this driver, does not need the patch.
        return
    if isinstance(replacement, FunctionType) and callable(original):
        update_wrapper(replacement, original)
    setattr(owner, name, replacement)
