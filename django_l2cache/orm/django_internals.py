"""Django's classes, with the private names that this package uses and django-stubs leaves out."""

import enum
import functools
import types
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from django.db import models
from django.db.models import query, query_utils, sql
from django.db.models.sql import compiler
from django.utils import functional

Method = Callable[..., Any]
Key = object  # Anything hashable. To mypy, a tuple that holds a class is not Hashable.
Rows = Sequence[Sequence[Any]]
# What cache() and nocache() said. A plain dictionary, so that a pickled query needs nothing of this package.
Options = dict[str, Any]

if TYPE_CHECKING:

    class Query(sql.Query):
        l2cache: Options
        selected: dict[str, Any] | None

        def clone(self) -> "Query": ...
        def chain(self, klass: type[sql.Query] | None = None) -> "Query": ...

    class QuerySet(models.QuerySet[Any, Any]):
        query: Query
        _query: Query
        _db: str | None
        _hints: dict[str, models.Model]
        _iterable_class: Callable[[Any], Iterable[Any]]  # type: ignore[assignment]
        _known_related_objects: dict[Any, dict[Any, models.Model]]
        _prefetch_related_lookups: tuple[Any, ...]
        _sticky_filter: bool
        _defer_next_filter: bool
        _deferred_filter: object

        def _chain(self) -> "QuerySet": ...
        def _filter_or_exclude_inplace(self, negate: bool, args: object, kwargs: object) -> None: ...

    class SQLCompiler(compiler.SQLCompiler):
        query: Query
        has_extra_select: bool

        def has_composite_fields(self, expressions: Iterable[object]) -> bool: ...
else:
    Query, QuerySet, SQLCompiler = sql.Query, models.QuerySet, compiler.SQLCompiler

ITERABLES = (
    query.ModelIterable,
    query.ValuesIterable,
    query.ValuesListIterable,
    query.FlatValuesListIterable,
)
# The ORM, what it takes its decorators and bases from, and this package, whose patches change no query.
# The content types are left out, since a generic relation's join holds a value from the database.
DJANGOS_MODULES = (
    *("django.db.", "django.contrib.postgres.", "django.contrib.gis.db.backends.", "django.utils.tree."),
    *("django.utils.asyncio.", "django.utils.deconstruct.", "django.utils.deprecation."),
    *("builtins.", "contextlib.", "enum.", "functools.", "django_l2cache."),
)
# The kinds of attribute that Django's classes have, each with the names under which it holds functions.
FUNCTIONS_INSIDE: dict[type, tuple[str, ...]] = {
    **dict.fromkeys([classmethod, staticmethod, types.MethodType], ("__func__",)),
    **dict.fromkeys([property, enum.property], ("fget", "fset")),
    **dict.fromkeys([functools.cached_property, functools.partialmethod], ("func",)),
    **dict.fromkeys([types.WrapperDescriptorType, types.MethodDescriptorType], ()),
    **dict.fromkeys([types.GetSetDescriptorType, types.MemberDescriptorType], ()),
    functional.cached_property: ("real_func",),
    functional.classproperty: ("fget",),
    query_utils.class_or_instance_method: ("class_method", "instance_method"),
    type(functools.cache(id)): ("__wrapped__",),
}


def is_djangos(attribute: object) -> bool:
    """
    Tell whether a method or a property runs only Django's own code.

    A wrapper copies the names of what it wraps, and a proxy even shows its code. So this goes by the exact
    type, and by the globals that the function really runs in.
    """
    if type(attribute) is types.BuiltinFunctionType:
        return isinstance(attribute.__self__, type)  # As object.__new__, and not a context variable's get().
    if type(attribute) is not types.FunctionType:
        names = FUNCTIONS_INSIDE.get(type(attribute))
        inside = [getattr(attribute, name) for name in names or ()]
        return names is not None and all(each is None or is_djangos(each) for each in inside)
    module, wrapped = attribute.__globals__, vars(attribute).get("__wrapped__")
    return (
        f"{module.get('__name__')}.".startswith(DJANGOS_MODULES)
        and attribute.__code__.co_filename == module.get("__file__")  # patchy replaces only the code.
        and (wrapped is None or is_djangos(wrapped))
    )


def is_djangos_class(kind: type) -> bool:
    return f"{kind.__module__}.".startswith(DJANGOS_MODULES)


__all__ = ["Key", "Method", "Options", "Query", "QuerySet", "Rows", "SQLCompiler"]
