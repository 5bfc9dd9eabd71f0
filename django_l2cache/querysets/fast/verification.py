"""With DJANGO_L2CACHE_VERIFY=1, every fast path also takes the slow one, and a difference is an error."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from django.db.models import Model

from ...connections.parameters import encode
from ...reasons import Bypass
from ..compilers import compile_query, intercepting
from ..reads import Read, Rows
from .plans import Bound

IS_ON = os.environ.get("DJANGO_L2CACHE_VERIFY", "") not in ("", "0")
UNCOMPARED = object()  # For a slow path that raises instead of giving its result.
is_replaying: ContextVar[bool] = ContextVar("l2cache_is_replaying", default=False)


def compare_statement(compiler: Any, bound: Bound) -> None:
    sql, params, width = compile_query(compiler)
    _expect("SQL", bound.plan.sql, sql)
    _expect("parameters", list(map(_state, bound.params)), list(map(_state, params)))
    _expect("row width", bound.plan.width, width)
    layout = _layout(compiler)
    bound.plan.prepare(compiler)
    _expect("row layout", _layout(compiler), layout)


def compare(read: Read, bound: Bound, rows: Rows, result: Any, slowly: Callable[[Any], Any]) -> None:
    """Have Django's own code make its result from the same rows."""
    compilers = []

    def replay(compiler: Any) -> Rows:
        compare_statement(compiler, bound)
        compilers.append(compiler)
        return rows

    with replaying():
        queryset = read.queryset._clone()
        queryset._db = read.connection.alias  # A router may choose anew each time.
        expected = intercepting(read.model, replay, lambda: slowly(queryset))
    _expect("number of queries", 1, len(compilers))
    if expected is not UNCOMPARED:
        _expect("result", _state(result), _state(expected))


def compare_querysets(sketched: Any, slowly: Callable[[], Any]) -> None:
    with replaying():
        expected = slowly()
    attributes = dict(vars(sketched))
    attributes["_query"] = attributes.pop("_sketch").query()
    fast, slow = _flattened(attributes), _flattened(dict(vars(expected)))
    for name in fast.keys() | slow.keys():
        _expect(name, fast.get(name), slow.get(name))


def _flattened(attributes: dict[str, Any]) -> dict[str, Any]:
    query = attributes.pop("_query").clone()
    conditions = [(type(lookup), lookup.lhs, _state(lookup.rhs)) for lookup in query.where.children]
    expressions = {name: repr(getattr(query, name)) for name in ("annotations", "group_by", "select")}
    return {**attributes, **vars(query), **expressions, "where": conditions}


@contextmanager
def replaying() -> Iterator[None]:
    """Have querysets behave as if there were no cache, without counting that as a bypass."""
    token = is_replaying.set(True)
    try:
        yield
    finally:
        is_replaying.reset(token)


def _layout(compiler: Any) -> Any:
    columns = [(type(each), type(each._output_field_or_none), name) for each, _, name in compiler.select]
    converters = compiler.get_converters([column for column, _, _ in compiler.select])
    counts = {place: len(functions) for place, (functions, _) in converters.items()}
    return columns, counts, _models(compiler.klass_info), compiler.annotation_col_map


def _models(info: Any) -> Any:
    related = [_models(other) for other in info.get("related_klass_infos", ())] if info else None
    return info and (info["model"], info["select_fields"], related)


def _state(value: Any, parents: tuple[int, ...] = ()) -> Any:
    if isinstance(value, Model):
        if id(value) in parents:
            return "cycle", parents.index(id(value))
        attributes = {**vars(value), "_state": {**vars(value._state), "fields_cache": None}}
        return type(value), _state(
            [attributes, dict(sorted(value._state.fields_cache.items()))], (*parents, id(value))
        )
    if isinstance(value, dict):
        items = sorted(value.items()) if "fields_cache" in value else value.items()
        return [(key, _state(item, parents)) for key, item in items]
    if type(value) in (list, tuple):
        return [_state(item, parents) for item in value]
    try:
        return encode(value)
    except Bypass:  # Such a value need not equal its own copy.
        return type(value)


def _expect(what: str, fast: Any, slow: Any) -> None:
    if fast != slow:
        raise AssertionError(
            f"A fast path of django_l2cache has the wrong {what}:\n{fast!r}\ninstead of\n{slow!r}"
        )
