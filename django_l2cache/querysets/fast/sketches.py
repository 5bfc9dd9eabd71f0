"""
Spares a queryset the building of its Query, which is most of what a hit would cost.

Once Django has run a call such as filter(name=...) or order_by("name"), its outcome is kept as a template.
The next such call gives a queryset that has only a sketch: the template, and its own values. The Query is
made from these when anything asks for it, so no other code can tell.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from django.db.models import Model, QuerySet
from django.db.models.sql import Query

from .conditions import KNOWN_TYPES, Condition, is_constant, learn_conditions
from .fingerprints import NotUnderstood, fingerprint, is_new, leave_as_compiled, model_fingerprint, reduced
from .stock import has_stock_columns, is_stock_function

SHAPE_WEIGHT = 1000
ATTRIBUTE_COUNT = len(vars(QuerySet()))
# Besides the private methods, these decide what the sketched calls, get() and first() do.
DECIDING_METHODS = ("filter", "order_by", "reverse", "annotate", "ordered", "query")


class Shape:
    """What all querysets have in common that were built by the same calls."""

    def __init__(self, queryset: Any, conditions: tuple[Condition, ...] = ()) -> None:
        self.template = _apart(queryset.query.clone())
        self.conditions = conditions  # Those that take a value, in the order of the values.
        self.attributes = {name: getattr(queryset, name) for name in ("_iterable_class", "_fields")}


class Sketch(NamedTuple):
    shape: Shape
    values: tuple[Any, ...]
    is_chained: bool = False  # Whether it has been cloned since, after which a filter reuses no joins.

    def query(self) -> Any:
        template = self.shape.template
        query = _apart(template.chain() if self.is_chained else template.clone())
        for condition, value in zip(self.shape.conditions, self.values, strict=True):
            query.where.children[condition.place] = condition.lookup(condition.column, value)
        return query


class DrawnQuery:
    """Stands on QuerySet for `_query`, which a sketched queryset lacks."""

    def __get__(self, queryset: Any, owner: type) -> Any:
        if queryset is None:
            return self
        attributes = queryset.__dict__
        if (sketch := attributes.get("_sketch")) is not None:  # Or another thread has been quicker.
            query = sketch.query()
            if queryset._result_cache is not None:
                leave_as_compiled(query)
            attributes.setdefault("_query", query)
            attributes.pop("_sketch", None)
        try:
            return attributes["_query"]
        except KeyError:
            raise AttributeError("_query") from None


def peek(queryset: Any) -> Any:
    """Return the queryset's Query, or a template that differs only in values. Do not change it."""
    attributes = queryset.__dict__
    if "_query" not in attributes and (sketch := attributes.get("_sketch")) is not None:
        return sketch.shape.template
    return queryset.query


def sketch_of(known: Any, queryset: Any) -> Sketch | None:
    """Return the queryset's sketch, if it has one or is still untouched. `known` is the runtime's memo."""
    attributes = queryset.__dict__
    if len(attributes) != ATTRIBUTE_COUNT or queryset._deferred_filter or queryset._defer_next_filter:
        return None
    if queryset._sticky_filter or not attributes.get("_cloning_enabled", True):
        return None
    if not _is_stock(queryset.__class__):
        return None
    if (query := attributes.get("_query")) is None:
        return attributes.get("_sketch")  # type: ignore[no-any-return]
    if not is_new(query) or query.model is not queryset.model:
        return None
    try:
        key = model_fingerprint(query.model)
    except NotUnderstood:
        return None
    sketch: Sketch | None = known.get(key)
    if sketch is None and has_stock_columns(known, query.model):
        sketch = known.keep(key, Sketch(Shape(queryset), ()), SHAPE_WEIGHT)
    return sketch


def copy_of(queryset: Any, sketch: Sketch) -> Any:
    """Do what _clone() does."""
    clone = object.__new__(type(queryset))
    attributes = queryset.__dict__.copy()
    attributes.pop("_query", None)
    attributes["_sketch"], attributes["_result_cache"], attributes["_prefetch_done"] = sketch, None, False
    attributes["_hints"] = attributes["_hints"] or {}
    clone.__dict__ = attributes
    return clone


def after_call(known: Any, queryset: Any, sketch: Sketch, call: Any, run: Callable[[], Any]) -> Any:
    """Return the outcome of a call that takes no values. `run` has Django make it."""
    key = (sketch.shape, call, queryset._iterable_class, queryset._fields)
    if key not in known:
        result = run()
        is_alike = _can_be_sketched(result, queryset) and len(result.query.where.children) == _count(sketch)
        shape = known.keep(key, Shape(result, sketch.shape.conditions) if is_alike else None, SHAPE_WEIGHT)
        if shape is None:
            return result
    elif (shape := known.get(key)) is None:
        return NotImplemented
    clone = copy_of(queryset, Sketch(shape, sketch.values))
    clone.__dict__.update(shape.attributes)
    return clone


def filter_key(sketch: Sketch, pairs: Any) -> tuple[Any, list[Any]]:
    """Split the conditions into what decides the shape, and the values."""
    key: list[Any] = [sketch.shape]
    values = []
    for name, value in pairs:
        kind = type(value)
        if kind in KNOWN_TYPES or not (is_constant(kind) or issubclass(kind, Model)):
            key += name, kind, ...
            values.append(value)
        elif is_constant(kind):
            key += name, kind, value
        else:
            key += name, kind, type(value.pk)
            values.append(value.pk)
    return tuple(key), values


def filtered(sketch: Sketch, shape: Shape | None, values: list[Any]) -> Sketch | None:
    if shape is None:
        return None
    prepared = sketch.values
    try:
        for value in values:
            prepared += (shape.conditions[len(prepared)].prepare(value),)
    except Exception:  # Django deals with the value, or raises its own error.
        return None
    return Sketch(shape, prepared)


def learn_filter(queryset: Any, sketch: Sketch, pairs: Any, result: Any) -> Shape | None:
    if not _can_be_sketched(result, queryset):
        return None
    conditions = learn_conditions(result.query.where, _count(sketch), pairs)
    return None if conditions is None else Shape(result, (*sketch.shape.conditions, *conditions))


def call_key(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return reduced(args), reduced(kwargs) if kwargs else ()


def _count(sketch: Sketch) -> int:
    return len(sketch.shape.template.where.children)


def _apart(query: Any) -> Any:
    """Django's clones share these, and change them in place."""
    query.table_map = {table: aliases.copy() for table, aliases in query.table_map.items()}
    if query.selected is not None:
        query.selected = query.selected.copy()
    return query


def _can_be_sketched(result: Any, queryset: Any) -> bool:
    try:
        fingerprint(query := result.query)
    except NotUnderstood:
        return False
    is_alike = type(result) is type(queryset) and len(result.__dict__) == ATTRIBUTE_COUNT
    return is_alike and query.where.connector == "AND" and not query.where.negated


@lru_cache(maxsize=1024)
def _is_stock(queryset_class: Any) -> bool:
    """Tell whether a subclass, or a patch by another package, leaves the building of queries alone."""
    names = [name for name in vars(QuerySet) if name.startswith("_") or name in DECIDING_METHODS]
    found = [getattr(queryset_class, name) for name in names] + list(vars(Query).values())
    functions = [getattr(each, "fget", each) for each in found]
    is_stock = all(is_stock_function(each) for each in functions if hasattr(each, "__code__"))
    return is_stock and queryset_class.__setattr__ is object.__setattr__
