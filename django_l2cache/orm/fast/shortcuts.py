"""Finds the plan of get(), count() or exists() without building the query that Django derives for it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, cast
from uuid import UUID

from django.db import connections
from django.db.models import IntegerField, Q
from django.db.models.expressions import Col
from django.db.models.fields.related_lookups import RelatedExact
from django.db.models.lookups import Exact, IntegerFieldExact
from django.db.models.query import MAX_GET_RESULTS, ModelIterable
from django.db.models.sql import Query

from ..reads import Read
from . import plans
from .plans import PLAN_WEIGHT, Bound, Plan, Where
from .stock import is_stock_class, is_stock_function

VALUE_TYPES = frozenset({int, str, UUID})
EXACT_LOOKUPS = (Exact, IntegerFieldExact, RelatedExact)
# Django's get() goes through these, so it does something else if a subclass replaces one.
METHODS_OF_GET = (
    *("filter", "_filter_or_exclude", "_filter_or_exclude_inplace", "order_by", "_chain", "_clone"),
    *("__init__", "__len__", "_fetch_all"),
)
QUERY_METHODS = ("add_q", "build_filter", "get_count", "has_results", "get_aggregation", "get_compiler")


class Condition(NamedTuple):
    """One `name=value` of a get()."""

    field: Any
    lookup: type
    target: Any  # The field that prepares the value: for a foreign key, the one that it refers to.
    bounds: range | None  # Outside them Django runs no query.

    def param(self, value: Any, connection: Any) -> Any:
        prepared = self.target.get_prep_value(value)
        if self.bounds is not None and (type(prepared) is not int or prepared not in self.bounds):
            raise ValueError
        if self.field.get_lookups().get("exact") is not self.lookup:
            raise ValueError
        return self.target.get_db_prep_value(prepared, connection, prepared=True)


class Get(NamedTuple):
    plan: Plan
    conditions: list[Condition]


def bind_get(read: Read, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Bound | None:
    queryset = read.queryset
    pairs = _pairs(args, kwargs)
    if not pairs or queryset._iterable_class is not ModelIterable or queryset._prefetch_related_lookups:
        return None
    if queryset._sticky_filter or queryset._defer_next_filter or not _is_stock(queryset.__class__):
        return None
    alias = queryset.db
    read.use(connection := connections[alias])
    if (identified := plans.identify(read, queryset.query)) is None:
        return None
    base, (_, base_params) = identified
    key = ("get", base, *[(name, type(value)) for name, value in pairs])
    known = read.runtime.plans
    try:
        if key not in known:
            known.keep(key, _learn_get(read, alias, pairs, base_params), PLAN_WEIGHT)
        if (get := known[key]) is None:
            return None
        params = [
            each.param(value, connection) for each, (_, value) in zip(get.conditions, pairs, strict=True)
        ]
    except Exception:  # Django's own get() deals with the value, or raises its own error.
        return None
    bound: Bound = get.plan.bind(("", (*base_params, *params)))
    return bound


def only_one(model: Any, found: list[Any]) -> Any:
    if len(found) == 1:
        return found[0]
    name = model._meta.object_name
    if not found:
        raise model.DoesNotExist(f"{name} matching query does not exist.")
    count = len(found) if len(found) < MAX_GET_RESULTS else f"more than {MAX_GET_RESULTS - 1}"
    raise model.MultipleObjectsReturned(f"get() returned more than one {name} -- it returned {count}!")


def _pairs(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Sequence[Any]:
    pairs: Sequence[Any] = ()
    if not args:
        pairs = sorted(kwargs.items())
    elif (
        len(args) == 1
        and not kwargs
        and type(args[0]) is Q
        and args[0].connector == Q.AND
        and not args[0].negated
    ):
        pairs = args[0].children  # As a foreign key asks for its object.
    for pair in pairs:
        if type(pair) is not tuple or type(pair[1]) not in VALUE_TYPES or pair[0].startswith("_"):
            return ()
    return pairs


@lru_cache(maxsize=1024)
def _is_stock(queryset_class: Any) -> bool:
    methods = [getattr(queryset_class, name) for name in METHODS_OF_GET]
    methods += [getattr(Query, name) for name in QUERY_METHODS]
    return all(map(is_stock_function, methods))


def _learn_get(read: Read, alias: str, pairs: Sequence[Any], base_params: tuple[Any, ...]) -> Get | None:
    base = read.queryset.query
    if base.combinator or base.is_sliced or base.distinct_fields or base.where.connector != Q.AND:
        return None
    if base.where.negated or base.where.contains_aggregate or base.where.contains_over_clause:
        return None
    query = read.queryset.filter(Q(*pairs)).order_by().query
    query.set_limits(high=MAX_GET_RESULTS)
    added = query.where.children[len(base.where.children) :]
    conditions = [_condition(lookup, read.connection) for lookup in added]
    if len(added) != len(pairs) or None in conditions:
        return None
    certain = [condition for condition in conditions if condition is not None]
    params = [each.param(value, read.connection) for each, (_, value) in zip(certain, pairs, strict=True)]
    bound = plans.bind(read, query.get_compiler(connection=read.connection), alias)
    if bound is None or repr(bound.where[1]) != repr((*base_params, *params)):
        return None
    return Get(bound.plan, certain)


def _condition(lookup: Any, connection: Any) -> Condition | None:
    if type(lookup) not in EXACT_LOOKUPS or type(lookup.lhs) is not Col:
        return None
    target = field = cast(Any, lookup.lhs.output_field)
    while is_stock_class(type(target)) and target.is_relation:
        target = target.target_field
    # Other fields, such as a boolean one, have SQL that depends on the value.
    is_known = target.get_internal_type() in ("CharField", "TextField", "SlugField", "UUIDField")
    if not is_stock_class(type(target)) or not (is_known or isinstance(target, IntegerField)):
        return None
    bounds = None
    if isinstance(target, IntegerField):
        lowest, highest = connection.ops.integer_field_range(target.get_internal_type())
        bounds = range(lowest, highest + 1)
    return Condition(field, type(lookup), target, bounds)


class Summary:
    """The plan of count() or exists(), learnt from Django's first run of it."""

    @classmethod
    def of(cls, read: Read, method: str) -> "Summary | None":
        if not _is_stock(read.queryset.__class__):
            return None
        read.use(connections[read.queryset.db])
        identified = plans.identify(read, read.queryset.query)
        return identified and cls(read, (method, identified[0]), identified[1])

    def __init__(self, read: Read, key: tuple[Any, ...], where: Where) -> None:
        self._read, self._key, self._where = read, key, where
        self._database = read.identity.entries

    def bind(self) -> Bound | None:
        plan: Plan | None = self._read.runtime.plans.get(self._key)
        return plan.bind(self._where) if plan else None

    def learn(self, bound: Bound) -> None:
        # A router may have sent Django's run to another database.
        if bound.where[0] == self._where[0] and self._read.identity.entries == self._database:
            self._read.runtime.plans.keep(self._key, bound.plan, PLAN_WEIGHT)
