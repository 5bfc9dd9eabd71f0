"""
Lists what a class may override and still take part in a memoized query.

Any other code of a project or a package may go by the language or the tenant, so it must run each time.
"""

import sys
from collections.abc import Iterator
from enum import Enum, auto
from functools import lru_cache
from importlib import import_module
from operator import attrgetter
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any

from django.db.models import Field
from django.utils import timezone
from django.utils.functional import Promise

from ..django_internals import Query, is_djangos, is_djangos_class


class Role(Enum):
    """The part that a class plays in a query."""

    BUILDER = auto()  # Django itself makes the instances: Query, a compiler, a join, a lookup.
    ARGUMENT = auto()  # The caller has made the instance, and all its attributes are in the call's key.
    SELECTED_FIELD = auto()  # Its column is read, but no call has named it.
    NAMED_FIELD = auto()
    CONNECTION = auto()
    QUERYSET = auto()  # get() is called on it.

    __hash__ = object.__hash__  # Enum's own is written in Python, and is slow.


_OF_ANY_CLASS = {
    *("__repr__", "__class_getitem__", "__init_subclass__", "__annotate_func__", "deconstruct"),
    "execute_sql",  # A miss does call it.
    # Only the one for the database in use matters: see compiles_harmlessly().
    *("as_sqlite", "as_postgresql", "as_mysql", "as_oracle", "as_microsoft"),
}
_CONSTRUCTORS = {"__init__", "__new__", "__new_member__", "_new_member_"}
# These serve setting a model up, checks, forms, saving and serializing, or are called anew for each result.
_OF_ANY_FIELD = {
    *("__str__", "__get__", "__set__", "__deepcopy__", "__reduce__", "clone", "check", "description"),
    *("contribute_to_class", "contribute_to_related_class", "set_attributes_from_name", "get_attname"),
    *("formfield", "save_form_data", "clean", "validate", "validators", "run_validators", "get_choices"),
    *("get_default", "has_default", "pre_save", "get_db_prep_save", "generate_filename", "db_parameters"),
    *("value_from_object", "value_to_string", "from_db_value", "get_db_converters"),
}
# These matter only where a field is compared with a value, transformed or cast to.
_OF_SELECTED_FIELDS = {
    *("get_lookup", "get_transform", "get_prep_value", "get_db_prep_value", "to_python", "get_placeholder"),
    *("get_placeholder_sql", "get_internal_type", "db_type", "rel_db_type", "cast_db_type"),
}
HARMLESS = {
    Role.BUILDER: _OF_ANY_CLASS,
    Role.ARGUMENT: _OF_ANY_CLASS | _CONSTRUCTORS,
    Role.SELECTED_FIELD: _OF_ANY_CLASS | _CONSTRUCTORS | _OF_ANY_FIELD | _OF_SELECTED_FIELDS,
    Role.NAMED_FIELD: _OF_ANY_CLASS | _CONSTRUCTORS | _OF_ANY_FIELD,
    Role.CONNECTION: _OF_ANY_CLASS | _CONSTRUCTORS,
}
# All that Django's get() uses of a queryset, and that its shortcut does not.
USED_BY_GET = {
    *("__new__", "__init__", "__len__", "__getattribute__", "__setattr__", "_clone", "_chain", "_fetch_all"),
    *("filter", "_filter_or_exclude", "_filter_or_exclude_inplace", "_not_support_combined_queries"),
    *("order_by", "query", "db", "_iterable_class"),
}
# Django asks objects for these although its own classes of their kind do not have them.
PROBED = {"resolve_expression", "prepare_database_save", "get_placeholder", "get_placeholder_sql", "_meta"}
CONSTANTS = (str, int, float, bool, NoneType, tuple, list, dict, set, frozenset)
# Building or compiling a query calls functions of these modules by their global names.
_ORM_MODULES = (
    *("sql.query", "sql.compiler", "sql.where", "sql.datastructures", "expressions", "lookups"),
    *("query_utils", "fields", "fields.related_lookups", "fields.json"),
)
MODULES = (timezone, *(import_module(f"django.db.models.{name}") for name in _ORM_MODULES))
_TRUSTED_PACKAGES = {"django", "django_l2cache", "asgiref", *sys.stdlib_module_names} - {"unittest"}
# The ORM calls none of these for a query's sake. Tests mock the first, and this package replaces the second.
_HARMLESS_GLOBALS = {"now", "django_file_prefixes"}


def harmful_names(kind: type, role: Role) -> Iterator[str]:
    """Yield each attribute by which code other than Django's would have a say."""
    if role is Role.ARGUMENT and is_djangos_class(kind):
        role = Role.BUILDER  # Django makes further instances of its own classes.
    for owner in kind.__mro__:
        is_subclass = not is_djangos_class(owner)
        for name, value in vars(owner).copy().items() if owner.__module__ != "builtins" else ():
            if _is_listed(name, value, role) or (is_subclass and _is_new_name(name, kind)):
                continue
            if kind is Query and issubclass(type(value), type) and not is_djangos_class(value):
                yield name  # As join_class, whose constructor would run only once.
            elif not _is_constant(value, is_subclass) and not is_djangos(value):
                yield name


def harmful_globals(module: ModuleType) -> Iterator[str]:
    """Yield each function or class of the module that a project or a package has put there."""
    for name, value in vars(module).copy().items():
        if callable(value) and name not in _HARMLESS_GLOBALS and _package_of(value) not in _TRUSTED_PACKAGES:
            yield name


def _package_of(value: Any) -> str | None:
    """Go by the exact type, since a proxy shows the names of what it wraps."""
    kind = type(value)
    if kind is FunctionType:
        return str(value.__globals__.get("__name__")).partition(".")[0]
    if kind is MethodType:
        return _package_of(value.__func__)
    if kind is BuiltinFunctionType or issubclass(kind, type):
        return str(value.__module__).partition(".")[0]
    return _package_of(value.__wrapped__) if kind is type(_names_used_by) else None


def compiles_harmlessly(kind: type, vendor: str) -> bool:
    name = f"as_{vendor}"
    return all(is_djangos(vars(owner)[name]) for owner in kind.__mro__ if name in vars(owner))


def overrides_methods(instance: object, role: Role) -> bool:
    """Tell whether a method has been replaced on this very object."""
    kind = type(instance)
    replaced = [name for name, value in vars(instance).copy().items() if callable(value)]
    return any(type(getattr(kind, name, None)) is FunctionType for name in {*replaced} - HARMLESS[role])


def _is_listed(name: str, value: object, role: Role) -> bool:
    if role is Role.QUERYSET:
        return name not in USED_BY_GET
    if role is Role.CONNECTION and callable(value) and not name.startswith("__"):
        return True  # Compiling reads a connection's attributes, and calls none of its methods.
    return name in HARMLESS[role] or name.startswith("_check_")


def _is_new_name(name: str, kind: type) -> bool:
    """A name that Django does not know overrides nothing."""
    if name.startswith(("__", "as_")) or name in PROBED:
        return False
    return not any(name in _names_used_by(base) for base in kind.__mro__ if is_djangos_class(base))


@lru_cache(maxsize=64)
def _names_used_by(kind: type) -> frozenset[str]:
    """Include the attributes of instances, such as a field's `column`, which a property could take over."""
    functions = [value for value in vars(kind).values() if type(value) is FunctionType]
    return frozenset(vars(kind)).union(*(function.__code__.co_names for function in functions))


def _is_constant(value: object, is_of_subclass: bool) -> bool:
    kind = type(value)
    if kind in CONSTANTS or issubclass(kind, type | Enum):
        return True
    if kind is property and not is_of_subclass:  # A backend's features define one by another in this way.
        return type(value.fget) is attrgetter  # type: ignore[attr-defined]
    if callable(value) or hasattr(kind, "__get__") or issubclass(kind, Promise):
        return False
    return not is_of_subclass or issubclass(kind, Field)  # Django's own classes also hold patterns and such.
