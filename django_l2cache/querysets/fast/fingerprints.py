"""Reduces a query, apart from its WHERE clause, to a value that is equal only if the SQL will be."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from django.db.models import F, Field, Q
from django.db.models.expressions import BaseExpression, Col
from django.db.models.fields.reverse_related import ForeignObjectRel
from django.db.models.functions.datetime import TimezoneMixin
from django.db.models.sql import Query
from django.db.models.sql.datastructures import BaseTable, Join
from django.db.models.sql.where import WhereNode
from django.utils import timezone

from .stock import is_stock_class

# These follow from other attributes, or matter only while filters are being added.
IGNORED_IN_QUERY = frozenset(
    {"model", "where", "table_map", "base_table", "used_aliases", "filter_is_sticky", "_lookup_joins"}
    | {"_annotation_select_cache", "_extra_select_cache", "l2cache"}
)
IGNORED_IN_EXPRESSION = frozenset(
    {"_constructor_args", "identity", "convert_value", "_output_field_or_none", "field"}
)
FIELD_ARGUMENTS = ("max_length", "max_digits", "decimal_places", "db_collation", "null")
SCALARS = frozenset({str, int, bool, type(None)})
NEW_ATTRIBUTES = len(vars(Query(None)))


class NotUnderstood(Exception):
    """The query takes the ordinary path."""


def is_new(query: Any) -> bool:
    """Tell whether a query is still as its constructor left it."""
    if len(query.__dict__) != NEW_ATTRIBUTES or not query.alias_cols or type(query) is not Query:
        return False
    return not (query.alias_map or query.where.children or query.annotations or query.extra)


def leave_as_compiled(query: Any) -> None:
    """Compiling leaves the model's table in the query, where other code may look for it."""
    if not query.alias_map:
        query.unref_alias(query.get_initial_alias())


def model_fingerprint(model: Any) -> tuple[Any, ...]:
    meta = model._meta
    return model, meta.db_table, reduced(meta.ordering) if meta.ordering else ()


def fingerprint(query: Any) -> tuple[Any, ...]:
    if type(query) is not Query:
        raise NotUnderstood
    parts: list[Any] = [model_fingerprint(query.model)]
    for name, value in query.__dict__.items():
        if name in IGNORED_IN_QUERY:
            continue
        if type(value) in SCALARS:
            parts += name, value
        else:
            parts += name, reduced(value) if value else ()
    return tuple(parts)


def reduced(value: Any) -> Any:
    kind = type(value)
    if kind is str or kind is int or value is None:
        return value
    if (reduce := _reducers.get(kind)) is None:
        reduce = _reducers[kind] = _reducer_for(kind)
    return reduce(value)


def _of_items(items: Any) -> Any:
    return tuple([item if type(item) is str else reduced(item) for item in items])


def _of_dictionary(items: Any) -> Any:
    return dict, *[(reduced(key), reduced(value)) for key, value in items.items()]


def _of_constant(value: Any) -> Any:
    return type(value), str(value)


def _of_join(join: Any) -> Any:
    if join.filtered_relation is not None:
        raise NotUnderstood
    field = join.join_field
    way = (field.field, "reverse") if isinstance(field, ForeignObjectRel) else field
    return join.table_name, join.parent_alias, join.table_alias, join.join_type, join.nullable, way


def _of_field(field: Any) -> Any:
    if hasattr(field, "model"):
        return field
    if type(field).__module__ != Field.__module__:  # Others have arguments that are not listed.
        raise NotUnderstood
    return type(field), *map(field.__dict__.get, FIELD_ARGUMENTS)


def _of_column(column: Any) -> Any:
    return Col, column.alias, reduced(column.target), reduced(column.output_field)


def _of_node(node: Any) -> Any:
    parts = [type(node)]
    for name, value in node.__dict__.items():
        if name in ("value", "params", "rhs") and isinstance(
            value, list | dict | set
        ):  # Its owner may change it.
            raise NotUnderstood
        if name not in IGNORED_IN_EXPRESSION:
            parts += name, reduced(value)
    return tuple(parts)


def _of_node_in_time_zone(node: Any) -> Any:
    return _of_node(node), timezone.get_current_timezone_name()


def _refuse(value: Any) -> Any:
    raise NotUnderstood


def _reducer_for(kind: type) -> Callable[[Any], Any]:
    if issubclass(kind, Field):
        return _of_field
    if (
        issubclass(kind, BaseExpression | F | Q | WhereNode)
        and is_stock_class(kind)
        and not issubclass(kind, Query)
    ):
        return _of_node_in_time_zone if issubclass(kind, TimezoneMixin) else _of_node
    return _refuse


_reducers: dict[type, Callable[[Any], Any]] = {
    **dict.fromkeys([bool, float, Decimal, datetime.date], _of_constant),
    **dict.fromkeys([tuple, list], _of_items),
    **dict.fromkeys([set, frozenset], lambda items: frozenset(_of_items(items))),
    dict: _of_dictionary,
    BaseTable: lambda table: (table.table_name, table.table_alias),
    Join: _of_join,
    Col: _of_column,
}
