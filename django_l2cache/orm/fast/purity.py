"""
Tells whether Django would do the same again, given the same arguments.

Code of a project or of another package may go by the language, the tenant or anything else. So nothing is
remembered in which such code had a part, nor anything of which Django has warned.
"""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import django
from django.db.models import Field, Lookup, Model, Q, Transform, Value
from django.db.models.expressions import BaseExpression, Col
from django.db.models.query_utils import refs_expression
from django.db.models.sql.datastructures import Join
from django.utils.tree import Node

from ..django_internals import Query, QuerySet
from .memory import memory

OWN_DIRECTORY = str(Path(__file__).parents[2])
STOCK_DIRECTORIES = (
    *(str(Path(django.__file__).parent / part) for part in ("db", "utils", "contrib/postgres")),
    OWN_DIRECTORY,
)
# What an expression works out from its other attributes.
DERIVED = frozenset({"_constructor_args", "identity", "convert_value"})
HARMLESS_METHODS = frozenset({"__init__", "__new__", "__repr__", "__str__", "__dict__", "__weakref__"})
PREPARATIONS = ("get_prep_value", "get_db_prep_value", "to_python", "get_lookup", "get_transform")
COLLECTIONS: tuple[type, ...] = (list, tuple, set, frozenset, range, type({}.keys()), type({}.values()))

# It goes up when Django does something that must happen each time. Another thread's only costs a template.
doubts = 0


def is_stock_function(function: object) -> bool:
    """Go by the file, since a wrapper copies the module's name. The cache's own are as what they wrap."""
    code = getattr(getattr(function, "__func__", function), "__code__", None)
    if code is None or not code.co_filename.startswith(STOCK_DIRECTORIES):
        return False
    wrapped = getattr(function, "__wrapped__", None)
    return wrapped is None or is_stock_function(wrapped)


def is_stock_class(kind: type) -> bool:
    return kind.__module__.startswith(("django.db.", "django.utils.", "django.contrib.postgres."))


@lru_cache(maxsize=1024)
def is_pure_class(kind: type) -> bool:
    """A subclass is as good as Django's own if it only sets attributes, as most subclasses of Func do.

    Its as_sql() and the like do not count here: see compiles_purely().
    """
    added = (vars(each) for each in kind.__mro__[:-1] if not is_stock_class(each))
    return not any(
        hasattr(value, "__get__") and name not in HARMLESS_METHODS and not name.startswith("as_")
        for attributes in added
        for name, value in attributes.items()
    )


def is_unpatched(kind: type) -> bool:
    """Tell whether a class of Django's has only its own methods. A miss does call execute_sql()."""
    held = [vars(each).copy() for each in kind.__mro__[:-1]]
    if (known := memory.get((is_unpatched, kind))) is None or known[0] != held:
        methods = (value for each in held for name, value in each.items() if name != "execute_sql")
        verdict = all(is_stock_function(m) for m in methods if callable(m) and not isinstance(m, type))
        known = memory.keep((is_unpatched, kind), (held, verdict and is_stock_class(kind)))
    return bool(known[1])


def has_stock_columns(model: type[Model]) -> bool:
    """Tell whether no field within reach chooses its own column, as by language."""
    if (found := memory.get((has_stock_columns, model))) is None:
        found, reached, pending = True, {model}, [model]
        while found and pending:
            fields = pending.pop()._meta.get_fields(include_hidden=True)
            found = all(is_stock_function(field.get_col) for field in fields if hasattr(field, "get_col"))
            related = {field.related_model for field in fields if isinstance(field.related_model, type)}
            pending += related - reached
            reached |= related
        memory.keep((has_stock_columns, model), found)
    return bool(found)


def is_pure(node: Any) -> bool:
    """Judge one part of a query, without the parts inside it."""
    kind: type = type(node)
    if kind is Col:
        return is_stock_function(getattr(node.output_field, "select_format", is_pure))
    if not is_pure_class(kind):
        return False
    if isinstance(node, Lookup | Transform) and not is_stock_function(type(node).__init__):
        return False  # Django makes these from their names, so the call's key does not tell what they hold.
    if (
        isinstance(node, Transform)
        and type(node.lhs) is Col
        and not is_stock_function(node.lhs.output_field.get_transform)
    ):
        return False
    if isinstance(node, Lookup):
        # Without preparation, a lookup holds what it was given.
        compared = node.rhs if isinstance(node.rhs, list | tuple) else [node.rhs]
        if any(isinstance(each, (Model, *COLLECTIONS[2:])) for each in compared):
            return False
        return _prepares_purely(getattr(node.lhs, "_output_field_or_none", None))
    if isinstance(node, Value):
        return _prepares_purely(node._output_field_or_none)  # type: ignore[attr-defined]
    if isinstance(node, Join):
        return joins_purely(node.join_field)
    return is_stock_function(getattr(vars(node).get("output_field"), "select_format", is_pure))


def compiles_purely(node: Any, vendor: str) -> bool:
    methods = node.as_sql, getattr(node, f"as_{vendor}", node.as_sql)
    return all(map(is_stock_function, methods)) and is_pure(node)


def _prepares_purely(field: Any) -> bool:
    while field is not None:
        if isinstance(field, Field) and (
            not all(is_stock_function(getattr(field, name)) for name in PREPARATIONS)
            or getattr(field, "encoder", None)
        ):
            return False
        if field.is_relation:
            return all(map(_prepares_purely, field.path_infos[-1].target_fields))
        field = getattr(field, "base_field", None)
    return True


def joins_purely(join_field: Any) -> bool:
    return is_stock_function(getattr(join_field, "field", join_field).get_extra_restriction)


def parts_of(value: object) -> Iterator[Any]:
    """Yield every expression, condition and subquery in the value."""
    pending = [value]
    while pending:
        part = pending.pop()
        if isinstance(part, list | tuple):
            pending += part
        elif type(part) is Query:
            yield part
            pending += part.where, part.select, *part.annotations.values(), part.combined_queries
        elif isinstance(part, Node):
            yield part
            pending += part.children
        elif issubclass(type(part), BaseExpression):
            yield part
            pending += part.get_source_expressions()  # type: ignore[attr-defined]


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


def _compares_instances_by_key(query: Query, arguments: object) -> bool:
    """A field that is no relation takes an instance for its str(), which is no part of the call's key."""
    for name, value in compared_objects(arguments):
        if isinstance(value, Model):
            if refs_expression(name.split("__"), query.annotations)[0]:
                return False
            _, field, _, _ = query.names_to_path(name.split("__"), query.get_meta())
            if not field.is_relation:
                return False
    return True


def is_pure_call(outcome: Query, before: Query, arguments: object) -> bool:
    """Judge a call that has resolved expressions, by the query that came of it."""
    return all(map(is_pure, parts_of(outcome))) and _compares_instances_by_key(before, arguments)
