"""Finds a read's plan among the remembered ones, or has Django compile it."""

from functools import lru_cache
from operator import attrgetter
from typing import Any

from django.db import connections
from django.db.models import Q
from django.db.models.query import MAX_GET_RESULTS
from django.utils.timezone import get_current_timezone

from ..django_internals import Key, Method, Query, SQLCompiler
from ..reads import QuerySetRead
from . import purity
from .arguments import key_of_call, key_of_conditions, key_or_none
from .memory import memory
from .plans import Plan
from .queries import is_worth_remembering, real_query, template_of
from .rows import STOCK_ITERABLES

# Django's get() goes through these. If a subclass or a package has its own, they must run.
_methods_of_get = attrgetter(
    *("__init__", "_clone", "_chain", "filter", "_filter_or_exclude", "_filter_or_exclude_inplace"),
    *("order_by", "__len__", "_fetch_all"),
)


def remembered_plan(read: QuerySetRead, key: Key) -> Plan | None:
    plan: Plan | None = None if key is None else memory.get(key)
    if plan is None or (plan.time_zone is not None and plan.time_zone is not get_current_timezone()):
        return None
    return plan if read.model._meta.ordering == plan.ordering else None


def plan_results(read: QuerySetRead, query: Query) -> Plan:
    key = _key(read, template_of(query), "results")
    return remembered_plan(read, key) or _compile(
        read, key, real_query(query).get_compiler(read.connection.alias)
    )


def plan_get(read: QuerySetRead, get: Method, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Plan | None:
    """Return None if get() must take Django's own way, where each of its steps is remembered."""
    queryset = read.queryset
    query, attributes = queryset.query, queryset.__dict__
    if (
        (template := template_of(query)) is None
        or query.combinator
        or query.is_sliced
        or queryset._iterable_class not in STOCK_ITERABLES
        or queryset._prefetch_related_lookups
        or queryset._sticky_filter
        or queryset._defer_next_filter
        or "_clone" in attributes
        or "_fetch_all" in attributes
        or not attributes.get("_cloning_enabled", True)
        or not _are_stock(_methods_of_get(type(queryset)), get, Query.add_q, SQLCompiler.execute_sql)
        or (conditions := key_or_none(key_of_conditions, args, kwargs)) is None
    ):
        return None
    read.use(connections[alias := queryset.db])
    if (plan := remembered_plan(read, key := _key(read, template, conditions))) is not None:
        return plan
    doubts, clone = purity.doubts, queryset._chain()
    clone._query = real = real_query(clone.query)
    clone._filter_or_exclude_inplace(False, args, kwargs)
    if not real.distinct_fields:
        real.clear_ordering(force=True, clear_default=False)
        real.add_ordering()
    real.set_limits(high=MAX_GET_RESULTS)
    is_pure = doubts == purity.doubts
    return _compile(read, key if is_pure else None, real.get_compiler(alias), (args, kwargs))


def summary_key(read: QuerySetRead, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Key:
    """Return None if Django's method must run each time."""
    template = template_of(read.queryset.query)
    if template is None or not _are_stock((), method, SQLCompiler.execute_sql):
        return None
    if (arguments := key_or_none(key_of_call, args, kwargs) if args or kwargs else ()) is None:
        return None
    read.use(connections[read.queryset.db])
    read.doubts = purity.doubts
    return _key(read, template, (method, arguments))


def plan_summary(read: QuerySetRead, key: Key, compiler: SQLCompiler, arguments: object) -> Plan:
    """Compile the query that Django has made of count(), exists() or aggregate()."""
    is_as_keyed = key is not None and compiler.connection is read.connection and read.doubts == purity.doubts
    read.use(compiler.connection)
    return _compile(read, key if is_as_keyed else None, compiler, arguments, is_summary=True)


def _key(read: QuerySetRead, template: Query | None, call: Key) -> Key:
    return template and (template, call, read.runtime, read.connection.alias, read.identity.entries)


def _compile(
    read: QuerySetRead,
    key: Key,
    compiler: SQLCompiler,
    arguments: Any = ((), {}),
    *,
    is_summary: bool = False,
) -> Plan:
    """`arguments` are those of a call that has gone into the query without being remembered itself."""
    read.compiler, query, doubts = compiler, read.queryset.query, purity.doubts
    args, kwargs = arguments
    is_wanted = key is not None and (not (args or kwargs) or is_worth_remembering(query, key))
    plan = Plan(compiler, lists_parts=is_wanted)
    if not is_wanted or doubts != purity.doubts:
        return plan
    if is_summary and not (plan.layout.is_known and (plan.sql or not (args or kwargs))):
        return plan  # The aggregates of no rows are for Django to say.
    if args or kwargs:
        conditions = (*args, *kwargs.values()) if is_summary else Q(*args, **kwargs)
        if not purity.is_pure_call(compiler.query, real_query(query), conditions):
            return plan
    plan.remember(key, compiler)
    return plan


@lru_cache(maxsize=256)
def _are_stock(methods: tuple[Method, ...], *others: Method) -> bool:
    return all(map(purity.is_stock_function, (*methods, *others)))
