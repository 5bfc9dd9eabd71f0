"""Chooses the quickest way to a queryset's result. The fast paths give way to Django's own code."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from django.db import connections
from django.db.models.query import ModelIterable

from . import fast, sharing
from .compilers import compile_query, intercepting
from .fast import plans, shortcuts, verification
from .fast.instances import is_plain
from .fast.plans import Bound, Plan
from .reads import Read, Rows

T = TypeVar("T")


def results(read: Read) -> list[Any]:
    queryset = read.queryset
    if fast.IS_ON and queryset._iterable_class is ModelIterable and is_plain(read.model):
        alias = queryset.db
        read.use(connections[alias])
        bound = plans.bind(read, queryset.query.get_compiler(connection=read.connection), alias)
        if (
            bound is not None
            and (built := _instances(read, bound, partial(list, ModelIterable(queryset)))) is not None
        ):
            return built

    shared = None

    def rows_unless_shared(compiler: Any) -> Rows:
        nonlocal shared
        rows = _rows(read, compiler)
        shared = sharing.shared_instances(read)
        return rows if shared is None else ()

    built = intercepting(read.model, rows_unless_shared, lambda: list(queryset._iterable_class(queryset)))
    if shared is None:
        sharing.tie(read, built)
    return built if shared is None else shared


def get(read: Read, original: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    queryset = read.queryset
    if fast.IS_ON and (bound := shortcuts.bind_get(read, args, kwargs)) is not None:
        found = _instances(read, bound, partial(_all_of_get, original, queryset, args, kwargs))
        if found is not None:
            return shortcuts.only_one(read.model, found)
    return original(queryset, *args, **kwargs)


def _all_of_get(original: Callable[..., Any], queryset: Any, args: Any, kwargs: Any) -> Any:
    try:
        return [original(queryset, *args, **kwargs)]
    except queryset.model.DoesNotExist:
        return []
    except queryset.model.MultipleObjectsReturned:
        return verification.UNCOMPARED


def summary(read: Read, original: Callable[[Any], T]) -> T:
    """Evaluate count() or exists()."""
    evaluate = partial(original, read.queryset)
    shortcut = shortcuts.Summary.of(read, original.__name__) if fast.IS_ON else None
    if shortcut is None:
        return through_django(read, evaluate)
    if (bound := shortcut.bind()) is None:
        return intercepting(read.model, partial(_rows, read, on_plan=shortcut.learn), evaluate)
    rows = _planned_rows(read, bound)
    result: Any = rows[0][0] if original.__name__ == "count" else bool(rows)
    if verification.IS_ON:
        verification.compare(read, bound, rows, result, evaluate)
    return result  # type: ignore[no-any-return]


def through_django(read: Read, evaluate: Callable[[], T]) -> T:
    return intercepting(read.model, partial(_rows, read), evaluate)


def _rows(read: Read, compiler: Any, on_plan: Callable[[Bound], None] | None = None) -> Rows:
    read.use(compiler.connection)
    bound = plans.bind(read, compiler, compiler.using) if fast.IS_ON else None
    if bound is None:
        return read.rows(*compile_query(compiler))
    if verification.IS_ON:
        verification.compare_statement(compiler.query.get_compiler(compiler.using), bound)
    if on_plan is not None:
        on_plan(bound)
    bound.plan.prepare(compiler)
    return _planned_rows(read, bound)


def _planned_rows(read: Read, bound: Bound) -> Rows:
    plan: Plan = bound.plan
    return read.rows(plan.sql, bound.params, plan.width, plan.statement)


def _instances(read: Read, bound: Bound, slowly: Callable[[], list[Any]]) -> list[Any] | None:
    """Build instances directly. Return None, having read nothing, if that could give other objects."""
    builder = bound.plan.builder
    if builder is None or not builder.suits(read.queryset):
        return None
    rows = _planned_rows(read, bound)
    chain_options = read.namespace.chain.options
    if chain_options.read_only and (shared := sharing.shared_instances(read)) is not None:
        return shared
    built = builder.build(rows, read.connection, read.queryset)
    if verification.IS_ON:
        verification.compare(read, bound, rows, built, slowly)
    sharing.tie(read, built)
    return built
