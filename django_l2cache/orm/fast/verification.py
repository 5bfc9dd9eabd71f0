"""
Has Django also do what a fast path has skipped, and describes any difference.

With DJANGO_L2CACHE_VERIFY=1 that is done for every call and every read, and a difference is an error.
Otherwise it is done for the reads that the audit picks, and a difference turns the fast paths off.
"""

import os
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any

from django.db.models import F, Field, Model
from django.db.models.expressions import BaseExpression
from django.db.models.sql.datastructures import BaseTable, Join
from django.utils.functional import cached_property
from django.utils.tree import Node

from ...core.mismatches import Cause
from ...core.reasons import Bypass
from ...sql.parameters import encode
from ...utils.interrupts import call_with, ignore_faults
from ..compilers import CompiledQuery, intercepting
from ..django_internals import Method, Query, QuerySet, Rows, SQLCompiler
from ..mixin import QuerySetRead, is_replaying
from . import changes
from .arguments import DERIVED
from .compiled import FastQuery
from .prototypes import call_on_copies

IS_ON = os.environ.get("DJANGO_L2CACHE_VERIFY", "") not in ("", "0")
UNCOMPARED = object()  # For a slow path that raises instead of giving its result.
# Django writes `possibly_multivalued` onto a column that all its queries share, so it comes and goes.
CACHES = DERIVED | {"_annotation_select_cache", "_extra_select_cache", "possibly_multivalued"}

# By the time a read is audited, its calls have been made. So the next few calls are checked in their place.
audits_of_calls: deque[Callable[[], None]] = deque(maxlen=4)


def confirm_read(read: QuerySetRead, compiled: FastQuery, find: Callable[[], str | None]) -> bool:
    """Return False if the fast path was wrong, and the read must be made again without it."""
    if not read.is_audited or compiled.key is None:
        return _confirm(find, None)
    report = partial(read.namespace.counters.mismatch, read.model, compiled.key, Cause.FAST_PATH)
    audits_of_calls.extend([report] * 4)
    return _confirm(find, report)


def confirm_call(outcome: Query, parent: Query, name: str, args: Any, kwargs: Any) -> bool:
    """Return False if Django would not make that outcome of the call."""
    report = None
    with suppress(IndexError):
        report = audits_of_calls.pop()
    return _confirm(partial(find_call_difference, outcome, parent, name, args, kwargs), report)


def _confirm(find: Callable[[], str | None], report: Callable[[], None] | None) -> bool:
    if IS_ON and (difference := find()) is not None:
        raise AssertionError(f"A fast path of django_l2cache has the wrong {difference}")
    if not IS_ON and report is not None:
        with ignore_faults("checking a fast path"):
            if find() is not None:
                changes.turn_off()
                report()
                return False
    return True


def find_call_difference(outcome: Query, parent: Query, name: str, args: Any, kwargs: Any) -> str | None:
    built, _ = call_on_copies(parent, name, args, kwargs)
    fast, slow = dict(_comparable(outcome)[1]), dict(_comparable(built)[1])
    differences = (_difference(f"query.{each}", fast.get(each), slow.get(each)) for each in fast | slow)
    return next(filter(None, differences), None)


def find_difference(
    read: QuerySetRead, compiled: FastQuery, rows: Rows, result: object, slowly: Method
) -> str | None:
    """Have Django compile one read's query, and make its own result of the same rows. No SQL is sent."""
    # A model's own code would notice being run twice, and a field's own need not give the same twice.
    layout = compiled.layout
    compares_result = not isinstance(result, list) or not layout.runs_own_code(read.queryset)
    compares_result &= IS_ON or not layout.has_custom_columns
    if not compares_result and not compiled.is_memoized:
        return None
    differences = []

    def replay(compiler: SQLCompiler) -> Rows:
        differences.append(find_sql_difference(compiled, compiler))
        return rows if compares_result and not differences[0] else ()

    def evaluate() -> object:
        queryset = read.queryset._clone()  # type: ignore[attr-defined]
        queryset._query = read.queryset.query.clone()  # Unlike chain(), this keeps the joins to be reused.
        vars(queryset.query)  # A stand-in turns into a real Query.
        queryset._db = read.connection.alias  # A router may choose anew each time.
        with _without_warnings():
            return intercepting(read.model, None, replay, partial(slowly, queryset))

    expected = call_with(is_replaying, True, evaluate)
    if difference := _difference("number of queries", 1, len(differences)) or differences[0]:
        return difference
    if compares_result and expected is not UNCOMPARED:
        return _difference("result", _comparable(result), _comparable(expected))
    return None


def find_sql_difference(compiled: FastQuery, compiler: SQLCompiler) -> str | None:
    with _without_warnings():
        expected = CompiledQuery(compiler)
    if not compiled.is_memoized:
        expected.sql, expected.params = compiled.sql, compiled.params  # They may differ from call to call.
    return (
        _difference("SQL", compiled.sql, expected.sql)
        or _difference("parameters", _comparable(compiled.params), _comparable(expected.params))
        or _difference("row width", compiled.width, expected.width)
        or _difference("row layout", _columns(compiled.layout.compiled), _columns(vars(compiler)))
    )


def _without_warnings() -> AbstractContextManager[object]:
    """The audit leaves warnings on, since to change their filters is not safe among threads."""
    return warnings.catch_warnings(action="ignore") if IS_ON else nullcontext()


def all_of_get(get: Method, args: tuple[Any, ...], kwargs: dict[str, Any], queryset: QuerySet) -> object:
    try:
        return [get(queryset, *args, **kwargs)]
    except queryset.model.DoesNotExist:
        return []
    except queryset.model.MultipleObjectsReturned:
        return UNCOMPARED


def summary_of(method: Method, args: tuple[Any, ...], kwargs: dict[str, Any], queryset: QuerySet) -> object:
    return method(queryset, *args, **kwargs)


def _columns(compiled: dict[str, Any]) -> object:
    select = compiled["select"] or ()
    columns = [
        (type(each), type(getattr(each, "_output_field_or_none", None)), name) for each, _, name in select
    ]
    return columns, _models(compiled["klass_info"]), compiled["annotation_col_map"]


def _models(info: dict[str, Any] | None) -> object:
    related = [_models(other) for other in info.get("related_klass_infos", ())] if info else None
    return info and (info["model"], info["select_fields"], related)


def _comparable(value: Any, parents: tuple[int, ...] = ()) -> Any:
    """Make a result or a query comparable in full."""
    if id(value) in parents:
        return "cycle", parents.index(id(value))
    kind, within = value.__class__, (*parents, id(value))
    if isinstance(value, Model):
        attributes = {**vars(value), "_state": {**vars(value._state), "fields_cache": None}}
        return kind, _comparable([attributes, dict(sorted(value._state.fields_cache.items()))], within)
    if isinstance(value, BaseExpression | F | Node | Join | BaseTable):
        names = [name for name in vars(value) if not isinstance(getattr(kind, name, None), cached_property)]
        return kind, [(name, _comparable(vars(value)[name], within)) for name in sorted(set(names) - CACHES)]
    if isinstance(value, dict):
        items = sorted(value.items()) if "fields_cache" in value else value.items()
        return [(key, _comparable(item, parents)) for key, item in items]
    if kind in (list, tuple):
        return [_comparable(item, parents) for item in value]
    if kind in (set, frozenset) or (isinstance(value, Field) and hasattr(value, "model")):
        return value
    try:
        return encode(value)
    except Bypass:  # Such a value need not equal its own copy.
        return kind


def _difference(what: str, fast: object, slow: object) -> str | None:
    return None if fast == slow else f"{what}:\n{fast!r}\ninstead of\n{slow!r}"
