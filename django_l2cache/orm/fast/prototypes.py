"""Copies queries and looks through them. A prototype shares nothing changeable with any other query."""

from collections.abc import Callable, Iterable, Iterator
from types import NoneType
from typing import Any, TypeVar

from django.db.models import F, Model, Q
from django.db.models.expressions import BaseExpression, Col
from django.db.models.sql.datastructures import BaseTable, Join
from django.db.models.sql.where import ExtraWhere
from django.utils.functional import LazyObject
from django.utils.tree import Node

from ..django_internals import Query, QuerySet
from .arguments import COLLECTIONS

T = TypeVar("T")

UNCHANGING = frozenset({str, int, bool, NoneType})
QUERY_PARTS = (BaseExpression, F, Node, Join, BaseTable, ExtraWhere)

# By type, how to get a Query for something that stands for one.
real_copiers: dict[type, Callable[[Any], Query]] = {}


def copy_of(value: T) -> T:
    """Copy a query, or a call's arguments, down to the fields and the values."""
    return _copy(value, {})  # type: ignore[no-any-return]


def _copy(value: Any, copies: dict[int, Any]) -> Any:
    kind = type(value)
    if kind is dict:
        copy = value.copy()
        for name, item in copy.items():
            if type(item) not in UNCHANGING and name != "_constructor_args":
                copy[name] = _copy(item, copies)
        return copy
    if kind is list or kind is tuple:
        return kind([item if type(item) in UNCHANGING else _copy(item, copies) for item in value])
    if kind is set:
        return value.copy()
    if kind in real_copiers:
        return real_copiers[kind](value)
    if not issubclass(kind, QUERY_PARTS):
        return value
    if (copy := copies.get(id(value))) is None:  # Django tells subqueries apart by their identity.
        copy = copies[id(value)] = object.__new__(kind)
        copy.__dict__ = _copy(value.__dict__, copies)
    return copy


def call_on_copies(parent: Query, name: str, args: Any, kwargs: Any) -> tuple[Query, Any]:
    """Have Django make the call. Return the query that comes of it, and the call's result."""
    query = copy_of(parent)
    args, kwargs = copy_of((args, kwargs))
    result = getattr(query, name)(*args, **kwargs)
    return (result, None) if name == "exists" else (query, result)


def parts_of(value: object) -> Iterator[Any]:
    """Yield every expression, condition and subquery in the value."""
    pending: list[Any] = [value]
    while pending:
        part = pending.pop()
        kind = type(part)
        if kind is list or kind is tuple:
            pending += part
        elif kind is Query:
            yield part
            pending += part.where, part.select, *part.annotations.values(), part.combined_queries
        elif issubclass(kind, Node):
            yield part
            pending += part.children
        elif issubclass(kind, BaseExpression):
            yield part
            pending += part.get_source_expressions()


def compared_objects(arguments: object) -> Iterator[tuple[str, object]]:
    """Yield the conditions that compare with an instance or a queryset."""
    for q in parts_of(arguments):
        for condition in q.children if isinstance(q, Q) else ():
            if type(condition) is tuple:
                pending = [condition[1]]
                for value in pending:
                    if isinstance(value, Model | QuerySet):
                        yield condition[0], value
                        break
                    if type(value) in COLLECTIONS:
                        pending += value


def let_go_of_objects(parts: Iterable[Any]) -> None:
    """
    An expression keeps its constructor's arguments, but only to be compared by them. An instance there would
    keep alive all that hangs on it, and request.user the whole request.
    """
    for part in parts:
        if type(part) is not Col and _holds_objects(given := vars(part).get("_constructor_args")):
            args = tuple(object() if _holds_objects(value) else value for value in given[0])
            kwargs = {name: object() if _holds_objects(value) else value for name, value in given[1].items()}
            part._constructor_args = args, kwargs
            vars(part).pop("identity", None)


def _holds_objects(argument: object) -> bool:
    pending: list[Any] = [argument]
    for value in pending:
        if (kind := type(value)) in UNCHANGING or kind is Col:
            continue
        if kind in (list, tuple, dict):
            pending += value.values() if kind is dict else value
        elif issubclass(kind, Node):
            pending += value.children
        elif issubclass(kind, BaseExpression):
            pending.append(vars(value).get("_constructor_args"))
        elif kind in COLLECTIONS or issubclass(kind, Model | QuerySet | LazyObject):
            return True
    return False
