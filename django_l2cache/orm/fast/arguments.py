"""
Reduces the arguments of a call to a key that is equal only if Django would make the same of them.

The key is a snapshot. What Django would go on holding, and its owner could still change, has no key.
"""

import datetime
from collections.abc import Callable, Iterable
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from types import FunctionType
from typing import Any
from uuid import UUID

from django.db.models import F, Field, ForeignObjectRel, Model, Q
from django.db.models.expressions import BaseExpression
from django.db.models.fields.tuple_lookups import TupleIn
from django.utils.functional import SimpleLazyObject, empty
from django.utils.safestring import SafeString

from ...utils.interrupts import reraise_interrupt
from ..django_internals import Key, Query, QuerySet, is_djangos, is_djangos_class
from .changes import memory

COLLECTIONS: tuple[type, ...] = (list, tuple, set, frozenset, range, type({}.keys()), type({}.values()))
# What an expression works out from its other attributes.
DERIVED = frozenset({"_constructor_args", "identity", "convert_value"})
# These stand for themselves. Any other key begins with its type, since 1 == True == 1.0.
BARE = frozenset({str, int, type(None)})
# An expression copies its other lists and dictionaries when it is resolved.
HELD_AS_GIVEN = frozenset({"value", "params", "rhs"})
FIELD_ARGUMENTS = (
    *("max_length", "max_digits", "decimal_places", "db_collation", "null", "protocol", "unpack_ipv4"),
    *("base_field", "size", "default_bounds", "encoder", "decoder"),
)


class NoKey(Exception):
    """The call is left to Django."""


def key_or_none(reduce: Callable[..., Key], *args: object) -> Key:
    try:
        return reduce(*args)
    except NoKey:
        return None
    except RecursionError as error:
        reraise_interrupt(error)
        return None


def key_of(value: Any) -> Key:
    kind: type = type(value)
    return value if kind in BARE else (FORMS.get(kind) or _form_for(kind))(value)


def key_of_call(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Key:
    return tuple(kwargs), *[
        item if type(item) in BARE else key_of(item) for item in (*args, *kwargs.values())
    ]


def key_of_conditions(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Key:
    """Reduce the arguments of get()."""
    return len(args), *_of_conditions((*args, *kwargs.items()))


def _of_conditions(conditions: Iterable[Any]) -> list[Key]:
    """`conditions` are the children of a Q: expressions, and pairs of a name and a value."""
    keys: list[Key] = []
    for condition in conditions:
        if type(condition) is not tuple:
            keys.append(key_of(condition))
        elif len(condition) != 2 or type(condition[0]) is not str:
            raise NoKey
        elif type(condition[1]) in BARE:
            keys.append(condition)
        else:
            keys.append((condition[0], _of_compared(condition[1])))
    return keys


def _of_compared(value: Any) -> Key:
    """A filter takes what it needs of a collection, an instance or a queryset at once."""
    kind = type(value)
    if kind in COLLECTIONS:
        return (kind, *value) if BARE.issuperset(map(type, value)) else (kind, *map(_of_compared, value))
    if form := FORMS.get(kind):
        return form(value)
    if kind is SimpleLazyObject:  # As request.user is.
        if value._wrapped is empty:
            value._setup()
        if not issubclass(type(value._wrapped), Model):
            raise NoKey
        return _of_instance(value._wrapped)
    if issubclass(kind, Model):
        return _of_instance(value)
    if issubclass(kind, QuerySet) and is_djangos(kind.resolve_expression):
        return QuerySet, value._db, key_of(value.query)
    return key_of(value)


def _of_instance(instance: Model) -> Key:
    kind, loaded = type(instance), instance.__dict__
    names = memory.get(kind) or memory.keep(kind, _referenced_names(kind))
    return kind, *[key_of(getattr(instance, name) if name in loaded else empty) for name in names]


def _referenced_names(model: type[Model]) -> tuple[str, ...]:
    """Return the attributes by which a relation may refer to an instance."""
    if hasattr(model, "resolve_expression"):
        raise NoKey
    meta: Any = model._meta
    fields = {*meta.pk_fields}
    for relation in meta.get_fields(include_hidden=True):
        if isinstance(relation, ForeignObjectRel) and not relation.many_to_many:
            fields.update(getattr(relation.field, "foreign_related_fields", ()))
    return tuple(field.attname for field in meta.concrete_fields if field.primary_key or field in fields)


def _of_items(items: Any) -> Key:
    return type(items), *[item if type(item) in BARE else key_of(item) for item in items]


def key_of_q(q: Q) -> Key:
    return Q, q.connector, q.negated, *_of_conditions(q.children)


def _of_names(names: frozenset[object]) -> Key:
    if not BARE.issuperset(map(type, names)):
        raise NoKey
    return frozenset, *names


def _of_expression(expression: BaseExpression | F) -> Key:
    key: list[Key] = [type(expression)]
    for name, value in expression.__dict__.items():
        if value is None or (kind := type(value)) in BARE:
            key += name, value
        elif kind is bool:
            key += name, (kind, value)
        elif name in DERIVED:
            continue
        elif kind is not list and kind is not dict:
            key += name, key_of(value)
        elif name in HELD_AS_GIVEN and type(expression) is not TupleIn:  # That one has Django's own list.
            raise NoKey
        else:
            key += name, kind, _of_items(value if kind is list else tuple(value.items())) if value else None
    return tuple(key)


def _of_reference(reference: F) -> Key:
    """Most expressions end in an F, which holds a name and its constructor's arguments."""
    attributes = reference.__dict__
    name = attributes.get("name")
    is_simple = len(attributes) == 2 and "_constructor_args" in attributes and type(name) is str
    return (F, "name", name) if is_simple else _of_expression(reference)


def _of_field(field: "Field[Any, Any]") -> Key:
    if hasattr(field, "model"):
        return Field, field
    if not is_djangos_class(type(field)):  # It may have arguments that are not listed.
        raise NoKey
    attributes = field.__dict__
    if "instance_lookups" in attributes or any(type(each) is FunctionType for each in attributes.values()):
        raise NoKey
    return type(field), *[(name, key_of(attributes[name])) for name in FIELD_ARGUMENTS if name in attributes]


def _of_text(value: object) -> Key:
    return type(value), str(value)


def _of_moment(value: datetime.datetime | datetime.time) -> Key:
    return type(value), value.isoformat(), value.fold, key_of(value.tzinfo)


def _of_constant(value: Key) -> Key:
    return type(value), value


def _refuse(value: object) -> Key:
    raise NoKey


FORMS: dict[type, Callable[[Any], Key]] = {
    **dict.fromkeys([bool, bytes, SafeString, datetime.date, datetime.timedelta], _of_constant),
    **dict.fromkeys([float, Decimal], _of_text),
    **dict.fromkeys([datetime.datetime, datetime.time], _of_moment),
    UUID: lambda value: (UUID, value.int),
    tuple: _of_items,
    frozenset: _of_names,
    Q: key_of_q,
    F: _of_reference,
}


@lru_cache(maxsize=1024)
def _form_for(kind: type) -> Callable[[Any], Key]:
    """Whether the class is harmless is judged later, by the key that names it."""
    if issubclass(kind, Enum):
        return lambda member: (kind, member.name, key_of(member.value))
    if issubclass(kind, datetime.tzinfo) and kind.__module__ in ("datetime", "zoneinfo"):
        return lambda zone: (kind, zone, str(zone))
    if issubclass(kind, Field):
        return _of_field
    if issubclass(kind, BaseExpression | F) and not issubclass(kind, Query):
        return _of_expression
    return _refuse
