"""Chooses the quickest way to a queryset's result. The fast paths give way to Django's own code."""

from collections.abc import Callable
from functools import partial
from typing import Any

from django.db import connections
from django.db.models.query import MAX_GET_RESULTS, ModelIterable

from . import fast, sharing
from .compilers import compile_query, intercepting
from .fast import building, plans, shortcuts, sketches, verification
from .fast.fingerprints import NotUnderstood
from .fast.instances import is_plain
from .fast.plans import Bound
from .reads import Read, Rows

Method = Callable[..., Any]


def results(read: Read) -> list[Any]:
    queryset = read.queryset
    bound = _bind_sketch(read, "all", _evaluate)
    if bound is None and fast.IS_ON and queryset._iterable_class is ModelIterable and is_plain(read.model):
        read.use(connections[alias := queryset.db])
        bound = plans.bind(read, queryset.query.get_compiler(alias))
    if bound is not None and (built := _build(read, bound, _evaluate)) is not None:
        return built

    shared = None

    def rows_unless_shared(compiler: Any) -> Rows:
        nonlocal shared
        rows = _rows(read, compiler)
        shared = sharing.shared_instances(read)
        return rows if shared is None else ()

    built = intercepting(read.model, rows_unless_shared, partial(_evaluate, queryset))
    if shared is None:
        sharing.tie(read, built)
    return built if shared is None else shared


def get(read: Read, original: Method, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    queryset = read.queryset
    if fast.IS_ON and not queryset._prefetch_related_lookups:
        sketch = building.sketch_after_filter(read.runtime.plans, queryset, args, kwargs)
        if sketch is not None:
            read.use(connections[queryset.db])
            bound = shortcuts.bind(read, sketch, "get", original)
            found = bound and _build(read, bound, lambda base: _all_of_get(original, base, args, kwargs))
            if found is not None:
                return _only_one(read.model, found)
    return original(queryset, *args, **kwargs)


def one_end(read: Read, original: Method) -> Any:
    """Evaluate first() or last()."""
    if not read.queryset._prefetch_related_lookups and (bound := _bind_sketch(read, original, original)):
        found = _build(read, bound, lambda queryset: _all_of_end(original, queryset))
        if found is not None:
            return found[0] if found else None
    return original(read.queryset)


def summary(read: Read, original: Method, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Evaluate count(), exists() or aggregate()."""
    name = original.__name__
    result: Any

    def evaluate(queryset: Any) -> Any:
        return original(queryset, *args, **kwargs)

    try:
        bound = _bind_sketch(read, (name, sketches.call_key(args, kwargs)), evaluate)
    except NotUnderstood:
        bound = None
    if bound is None or (builder := bound.plan.builder) is None:
        return intercepting(read.model, partial(_rows, read), partial(evaluate, read.queryset))
    rows = _planned_rows(read, bound)
    if name == "aggregate":
        [result] = builder.dictionaries(builder.aggregate_names, rows, read.connection)
    else:
        result = rows[0][0] if name == "count" else bool(rows)
    if verification.IS_ON:
        verification.compare(read, bound, rows, result, evaluate)
    return result


def _evaluate(queryset: Any) -> list[Any]:
    return list(queryset._iterable_class(queryset))


def _bind_sketch(read: Read, method: Any, evaluate: Method) -> Bound | None:
    if not fast.IS_ON or (sketch := sketches.sketch_of(read.runtime.plans, read.queryset)) is None:
        return None
    read.use(connections[read.queryset.db])
    return shortcuts.bind(read, sketch, method, evaluate)


def _rows(read: Read, compiler: Any) -> Rows:
    """Give Django's own evaluation its rows."""
    read.use(compiler.connection)
    if not fast.IS_ON or (bound := plans.bind(read, compiler)) is None:
        return read.rows(*compile_query(compiler))
    if verification.IS_ON:
        verification.compare_statement(compiler.query.get_compiler(compiler.using), bound)
    bound.plan.prepare(compiler)
    return _planned_rows(read, bound)


def _planned_rows(read: Read, bound: Bound) -> Rows:
    read.plan = plan = bound.plan
    return read.rows(plan.sql, bound.params, plan.width, plan.statement)


def _build(read: Read, bound: Bound, slowly: Method) -> list[Any] | None:
    """Make the results directly. Return None, having read nothing, if that could give other objects."""
    builder = bound.plan.builder
    if builder is None or not builder.suits(read.queryset):
        return None
    rows = _planned_rows(read, bound)
    is_tied = read.namespace.chain.keeps_instances
    if is_tied and (shared := sharing.shared_instances(read)) is not None:
        return shared
    built = builder.build(rows, read.connection, read.queryset)
    if verification.IS_ON:
        verification.compare(read, bound, rows, built, slowly)
    if is_tied:
        sharing.tie(read, built)
    return built


def _only_one(model: Any, found: list[Any]) -> Any:
    if len(found) == 1:
        return found[0]
    name = model._meta.object_name
    if not found:
        raise model.DoesNotExist(f"{name} matching query does not exist.")
    count = len(found) if len(found) < MAX_GET_RESULTS else f"more than {MAX_GET_RESULTS - 1}"
    raise model.MultipleObjectsReturned(f"get() returned more than one {name} -- it returned {count}!")


def _all_of_end(original: Method, queryset: Any) -> Any:
    found = original(queryset)
    return verification.UNCOMPARED if found is None else [found]  # None may be a flat value.


def _all_of_get(original: Method, queryset: Any, args: Any, kwargs: Any) -> Any:
    try:
        return [original(queryset, *args, **kwargs)]
    except queryset.model.DoesNotExist:
        return []
    except queryset.model.MultipleObjectsReturned:
        return verification.UNCOMPARED
