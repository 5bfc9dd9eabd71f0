"""Comparisons of a column with one value, whose SQL is the same for every value."""

import datetime
from collections.abc import Sequence
from decimal import Decimal
from enum import Enum
from types import NoneType
from typing import Any, NamedTuple
from uuid import UUID

from django.conf import settings
from django.db.models import IntegerField, Lookup, Model
from django.db.models.expressions import Col

from .stock import is_stock_class

COMPARISONS = ("exact", "gt", "gte", "lt", "lte")
# By a field's internal type, the values that it takes with no warning and no rounding.
VALUE_TYPES: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(["CharField", "SlugField", "TextField"], (str,)),
    "IntegerField": (int, str),
    "UUIDField": (UUID, str),
    "DecimalField": (Decimal, int),
    "FloatField": (float, int),
    "DateField": (datetime.date,),
    "DateTimeField": (datetime.datetime,),
}
KNOWN_TYPES = {kind for kinds in VALUE_TYPES.values() for kind in kinds}


class Condition(NamedTuple):
    place: int  # Among the children of the WHERE clause.
    lookup: Any
    column: Any
    target: Any  # The field that prepares the value: for a foreign key, the one that it refers to.

    def prepare(self, value: Any) -> Any:
        """Raise for a value that Django must deal with."""
        if type(value) is str and not value:
            raise ValueError("Some databases take it for NULL.")
        if type(value) is datetime.datetime and (value.utcoffset() is None) == settings.USE_TZ:
            raise ValueError("Django warns of it.")
        if self.column.output_field.get_instance_lookups().get(self.lookup.lookup_name) is not self.lookup:
            raise ValueError("Another lookup has been registered.")
        return self.target.get_prep_value(value)

    def bounds(self, connection: Any) -> range | None:
        """Return the values that the column can hold, if Django treats the others apart."""
        if not isinstance(self.target, IntegerField):
            return None
        lowest, highest = connection.ops.integer_field_range(self.target.get_internal_type())
        return range(lowest, highest + 1)


def is_constant(kind: type) -> bool:
    """Values of these types are few, and the SQL may depend on them, so each has a shape of its own."""
    return kind is bool or kind is NoneType or issubclass(kind, Enum)


def learn_conditions(where: Any, start: int, pairs: Sequence[Any]) -> list[Condition] | None:
    """Match the arguments of a filter() to the lookups that it added from `start` on, or return None."""
    added, conditions = where.children[start:], []
    if len(added) != len(pairs):
        return None
    for place, (lookup, (_, value)) in enumerate(zip(added, pairs, strict=True), start):
        if not isinstance(lookup, Lookup) or not is_stock_class(type(lookup)) or type(lookup.lhs) is not Col:
            return None
        target: Any = lookup.lhs.output_field
        while is_stock_class(type(target)) and target.is_relation and target.concrete:
            target = target.target_field
        if not is_stock_class(type(target)):
            return None
        if is_constant(type(value)):
            continue
        if issubclass(type(value), Model):  # Not a lazy object that stands for one.
            if not _refers_to_key(lookup.lhs.output_field, value):
                return None
            value = value.pk
        kind = "IntegerField" if isinstance(target, IntegerField) else target.get_internal_type()
        if lookup.lookup_name not in COMPARISONS or type(value) not in VALUE_TYPES.get(kind, ()):
            return None
        conditions.append(Condition(place, type(lookup), lookup.lhs, target))
    return conditions


def _refers_to_key(field: Any, instance: Any) -> bool:
    return bool(field.is_relation and field.concrete and field.target_field is instance._meta.pk)
