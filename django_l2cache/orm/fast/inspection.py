"""Watches Django make one call or compile one query, and tells whether it would do the same again."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from enum import Enum
from types import NoneType
from typing import Any, TypeVar

from django.core.exceptions import FieldError
from django.db.models import F, Field, ForeignObjectRel, Lookup, Model, Q, Value
from django.db.models.expressions import BaseExpression, Col
from django.db.models.options import Options
from django.db.models.query_utils import refs_expression
from django.db.models.sql.datastructures import BaseTable, Join
from django.db.models.sql.query import JoinPromoter
from django.db.models.sql.where import WhereNode

from ...utils.interrupts import call_with
from ..django_internals import Key, Query
from . import changes
from .arguments import COLLECTIONS, key_of, key_or_none
from .harmless import MODULES, Role, harmful_globals, harmful_names, overrides_methods
from .prototypes import compared_objects

T = TypeVar("T")

ALWAYS_USED = (Query, Q, F, WhereNode, JoinPromoter, BaseTable, Join, Col)


def is_harmless_class(kind: type, role: Role = Role.BUILDER) -> bool:
    trust = changes.trust
    if (verdict := trust.verdicts.get((kind, role))) is None:
        trust.classes.add(kind)
        verdict = trust.verdicts[kind, role] = not any(harmful_names(kind, role))
    return bool(verdict)


def _is_django_unpatched() -> bool:
    """Judge the classes and modules that take part in every query."""
    trust = changes.trust
    if (verdict := trust.verdicts.get(Inspection)) is None:
        for module in MODULES:
            trust.classes.add(module)
        is_patched = any(name for module in MODULES for name in harmful_globals(module))
        verdict = trust.verdicts[Inspection] = not is_patched and all(map(is_harmless_class, ALWAYS_USED))
    return bool(verdict)


def is_harmless_model(meta: "Options[Any]") -> bool:
    """Judge what a query uses of a model without naming it: its table, its columns and its ordering."""
    trust = changes.trust
    if (verdict := trust.verdicts.get(id(meta))) is None:
        trust.objects[id(meta)] = meta
        ordering = key_or_none(key_of, tuple(meta.ordering or ()))
        verdict = trust.verdicts[id(meta)] = (
            is_harmless_class(type(meta))
            and not overrides_methods(meta, Role.BUILDER)
            and type(meta.db_table) is str
            and type(meta.ordering) in (list, tuple, NoneType)
            and ordering is not None
            and _is_harmless_key(ordering)
            and all(is_harmless_field(field, Role.SELECTED_FIELD) for field in meta.concrete_fields)
        )
    return bool(verdict)


def is_harmless_field(field: Any, role: Role) -> bool:
    """`field` may also be the reverse side of a relation."""
    if "model" not in vars(field):  # An expression's output_field, which lives no longer than its query.
        return _judge_field(field, role)
    trust = changes.trust
    if (verdict := trust.verdicts.get((id(field), role))) is None:
        trust.objects[id(field)] = field
        verdict = trust.verdicts[id(field), role] = _judge_field(field, role)
    return bool(verdict)


def _judge_field(field: Any, role: Role) -> bool:
    if not is_harmless_class(type(field), role) or overrides_methods(field, role):
        return False
    attributes = vars(field)
    if type(attributes.get("column")) not in (str, NoneType):
        return False
    if role is Role.NAMED_FIELD and attributes.get("encoder"):
        return False
    # Arrays, generated fields, composite keys and relations hand their work on to other fields.
    others = [attributes.get("base_field"), attributes.get("output_field"), *getattr(field, "fields", ())]
    if isinstance(field, ForeignObjectRel):
        others.append(field.field)
    elif role is Role.NAMED_FIELD:
        others += getattr(field, "foreign_related_fields", ())
    return all(other is None or other is field or is_harmless_field(other, role) for other in others)


def _is_harmless_key(key: Key) -> bool:
    """Judge the classes of a call's arguments. Some, such as F, leave no trace in the query."""
    if type(key) is tuple:
        return all(map(_is_harmless_key, key))
    if isinstance(key, type) and issubclass(key, BaseExpression | F | Enum):
        return is_harmless_class(key, Role.ARGUMENT)
    return True


class Inspection:
    def __init__(self, arguments_key: Key = ()) -> None:
        changes.forget_if_patched()
        self._trust = changes.trust
        self.side_effect_count = 0  # How often Django did what must happen each time, such as to warn.
        self._is_harmless = _is_django_unpatched() and _is_harmless_key(arguments_key)

    def passes(self) -> bool:
        return self._is_harmless and not self.side_effect_count and self._trust is changes.trust

    def run(self, action: Callable[[], T]) -> T:
        """While the action runs, patches.py reports each name that Django resolves."""
        return call_with(current_inspection, self, action)

    def require(self, is_harmless: bool) -> None:
        self._is_harmless &= is_harmless

    def add_path(self, path: Iterable[Any], fields: Iterable[object]) -> None:
        """Judge what a name such as "author__name" has led through."""
        for step in path:
            self.require(is_harmless_model(step.to_opts) and _is_harmless_join(step.join_field))
        self.require(all(is_harmless_field(field, Role.NAMED_FIELD) for field in fields))

    def add_parts(self, parts: Iterable[object]) -> None:
        try:
            self.require(self._is_harmless and all(map(_is_harmless_part, parts)))
        except FieldError:  # An expression's type is ambiguous, and it is for Django to say so.
            self.require(False)

    def add_compared_instances(self, query: Query, arguments: object) -> None:
        """A field that is no relation takes an instance for its str(), which is no part of the call's key."""
        for name, value in compared_objects(arguments) if self._is_harmless else ():
            if isinstance(value, Model):
                names = name.split("__")
                is_annotation = refs_expression(names, query.annotations)[0]
                self.require(
                    not is_annotation and query.names_to_path(names, query.get_meta())[1].is_relation
                )


current_inspection: ContextVar[Inspection | None] = ContextVar("l2cache_inspection", default=None)


def _is_harmless_join(join_field: Any) -> bool:
    sides = join_field, join_field.remote_field
    return all(is_harmless_field(side, Role.NAMED_FIELD) for side in sides)


def _is_harmless_part(part: Any) -> bool:
    """Judge one part of a query, without the parts inside it."""
    if not is_harmless_class(type(part), Role.ARGUMENT):
        return False
    if type(part) is Col:
        fields = part.target, part.output_field
        return all(is_harmless_field(field, Role.SELECTED_FIELD) for field in fields)
    if isinstance(part, Query):
        return is_harmless_model(part.get_meta())
    if isinstance(part, Join):
        return _is_harmless_join(part.join_field)
    field = vars(part).get("output_field") or getattr(type(part), "output_field", None)
    if isinstance(part, Lookup):
        compared = part.rhs if isinstance(part.rhs, list | tuple) else [part.rhs]
        if any(isinstance(each, (Model, *COLLECTIONS[2:])) for each in compared):
            return False  # The lookup has not prepared its value, and holds what the caller may change.
        field = getattr(part.lhs, "_output_field_or_none", None)
    elif isinstance(part, Value):
        field = part._output_field_or_none  # type: ignore[attr-defined]
    return not isinstance(field, Field) or is_harmless_field(field, Role.NAMED_FIELD)
