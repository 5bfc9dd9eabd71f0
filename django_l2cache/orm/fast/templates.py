"""Makes the templates, which no one may change, and the copies of them that are handed out."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from django.db.models import Model
from django.db.models.expressions import BaseExpression, Col
from django.utils.functional import LazyObject
from django.utils.tree import Node

from ..django_internals import Query, QuerySet
from .purity import COLLECTIONS, DERIVED

T = TypeVar("T")

# Django's clones share these, or what is in them, and yet compiling or resolving may change that in place.
SHARED_BY_CLONES = ("where", "annotations", "select", "group_by", "order_by", "selected", "combined_queries")
UNCHANGING = frozenset({str, int, bool, type(None), Col})

# By type, how to get a Query for something that stands for one.
queries_for: dict[type, Callable[[Any], Query]] = {}


def copy_of(value: T, copies: dict[int, Any] | None = None) -> T:
    """Copy a query, or a part of one, down to its columns and values."""
    kind: Any = type(value)
    if kind in UNCHANGING:
        return value
    copies = {} if copies is None else copies
    source: Any = value
    if kind is list or kind is tuple:
        return kind([copy_of(item, copies) for item in source])  # type: ignore[return-value]
    if kind is dict:
        return {key: copy_of(item, copies) for key, item in source.items()}  # type: ignore[return-value]
    if (copy := copies.get(id(value))) is not None:  # Django tells subqueries apart by their identity.
        return copy[0]  # type: ignore[no-any-return]
    if kind in queries_for:
        copy = queries_for[kind](value)
    elif issubclass(kind, Query):
        copy = source.clone()
        copy.table_map = {table: aliases.copy() for table, aliases in copy.table_map.items()}
        for name in SHARED_BY_CLONES:
            if part := getattr(copy, name):
                setattr(copy, name, copy_of(part, copies))
    elif issubclass(kind, BaseExpression | Node):
        copy = object.__new__(kind)
        copy.__dict__ = {
            name: item if name in DERIVED else copy_of(item, copies)
            for name, item in source.__dict__.copy().items()
        }
    else:
        return value
    copies[id(value)] = copy, value  # The original is held so that its id stays its own.
    return copy  # type: ignore[return-value]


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
        if (kind := type(value)) in UNCHANGING:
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
