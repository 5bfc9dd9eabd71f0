"""With DJANGO_L2CACHE_VERIFY=1, Django also does whatever was skipped, and a difference is an error."""

import os
import warnings
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from django.db.models import F, Field, Model
from django.db.models.expressions import BaseExpression
from django.db.models.sql.datastructures import BaseTable, Join
from django.utils.functional import cached_property
from django.utils.tree import Node

from ...core.reasons import Bypass
from ...sql.parameters import encode
from ...utils.interrupts import call_with
from ..compilers import Compilation, intercepting
from ..django_internals import Method, Query, QuerySet, Rows, SQLCompiler
from .purity import DERIVED

if TYPE_CHECKING:
    from ..reads import QuerySetRead
    from .plans import Plan

IS_ON = os.environ.get("DJANGO_L2CACHE_VERIFY", "") not in ("", "0")
UNCOMPARED = object()  # For a slow path that raises instead of giving its result.
CACHES = DERIVED | {"_annotation_select_cache", "_extra_select_cache"}
# While it is set, querysets behave as if there were no cache, without counting that as a bypass.
is_replaying: ContextVar[bool] = ContextVar("l2cache_is_replaying", default=False)


def compare_queries(remembered: Query, built: Query) -> None:
    fast, slow = dict(_state(remembered)[1]), dict(_state(built)[1])
    for name in fast.keys() | slow.keys():
        _expect(f"query.{name}", fast.get(name), slow.get(name))


def compare(read: "QuerySetRead", plan: "Plan", rows: Rows, result: object, slowly: Method) -> None:
    """Have Django compile the query, and make its own result from the same rows."""
    compilers = []
    # A model's own code would notice being run twice.
    compares_result = not isinstance(result, list) or not plan.layout.runs_own_code(read.queryset)
    if not compares_result and not plan.is_remembered:
        return

    def replay(compiler: SQLCompiler) -> Rows:
        compilers.append(compiler)
        compare_plan(plan, compiler)
        return rows if compares_result else ()

    def evaluate() -> object:
        queryset = read.queryset._clone()  # type: ignore[attr-defined]
        queryset._query = read.queryset.query.clone()  # Unlike chain(), this keeps the joins to be reused.
        vars(queryset.query)  # It becomes a real Query.
        queryset._db = read.connection.alias  # A router may choose anew each time.
        with warnings.catch_warnings(action="ignore"):
            return intercepting(read.model, replay, lambda: slowly(queryset))

    expected = call_with(is_replaying, True, evaluate)
    _expect("number of queries", 1, len(compilers))
    if compares_result and expected is not UNCOMPARED:
        _expect("result", _state(result), _state(expected))


def compare_plan(plan: "Plan", compiler: SQLCompiler) -> None:
    compiled = Compilation(compiler)
    if plan.is_remembered:
        _expect("SQL", plan.sql, compiled.sql)
        _expect("parameters", _state(list(plan.params)), _state(list(compiled.params)))
    _expect("row width", plan.width, compiled.width)
    _expect("row layout", _columns(plan.layout.compiled), _columns(vars(compiler)))


def all_of_get(get: Method, args: tuple[Any, ...], kwargs: dict[str, Any], queryset: QuerySet) -> object:
    try:
        return [get(queryset, *args, **kwargs)]
    except queryset.model.DoesNotExist:
        return []
    except queryset.model.MultipleObjectsReturned:
        return UNCOMPARED


def _columns(compiled: dict[str, Any]) -> object:
    select = compiled["select"] or ()
    columns = [
        (type(each), type(getattr(each, "_output_field_or_none", None)), name) for each, _, name in select
    ]
    return columns, _models(compiled["klass_info"]), compiled["annotation_col_map"]


def _models(info: dict[str, Any] | None) -> object:
    related = [_models(other) for other in info.get("related_klass_infos", ())] if info else None
    return info and (info["model"], info["select_fields"], related)


def _state(value: Any, parents: tuple[int, ...] = ()) -> Any:
    """Make a result or a query comparable in full."""
    if id(value) in parents:
        return "cycle", parents.index(id(value))
    kind, within = value.__class__, (*parents, id(value))
    if isinstance(value, Model):
        attributes = {**vars(value), "_state": {**vars(value._state), "fields_cache": None}}
        return kind, _state([attributes, dict(sorted(value._state.fields_cache.items()))], within)
    if isinstance(value, BaseExpression | F | Node | Join | BaseTable):
        names = [name for name in vars(value) if not isinstance(getattr(kind, name, None), cached_property)]
        return kind, [(name, _state(vars(value)[name], within)) for name in sorted(set(names) - CACHES)]
    if isinstance(value, dict):
        items = sorted(value.items()) if "fields_cache" in value else value.items()
        return [(key, _state(item, parents)) for key, item in items]
    if kind in (list, tuple):
        return [_state(item, parents) for item in value]
    if kind in (set, frozenset) or (isinstance(value, Field) and hasattr(value, "model")):
        return value
    try:
        return encode(value)
    except Bypass:  # Such a value need not equal its own copy.
        return kind


def _expect(what: str, fast: object, slow: object) -> None:
    if fast != slow:
        raise AssertionError(
            f"A fast path of django_l2cache has the wrong {what}:\n{fast!r}\ninstead of\n{slow!r}"
        )
