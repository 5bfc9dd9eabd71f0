"""Evaluates a queryset with the SQL that an earlier one was compiled to, if both had the same prototype."""

from functools import partial
from typing import Any

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Q
from django.db.models.query import MAX_GET_RESULTS, RelatedPopulator
from django.utils.timezone import get_current_timezone

from .. import sharing
from ..compilers import intercepting
from ..django_internals import ITERABLES, Key, Method, Query, QuerySet, Rows, SQLCompiler, is_djangos
from ..evaluation import Evaluator, evaluate
from ..mixin import QuerySetRead
from . import changes, verification
from .arguments import key_of_call, key_of_conditions, key_or_none
from .changes import forget_if_patched, memory
from .compiled import FastQuery
from .harmless import Role
from .inspection import Inspection, is_harmless_class
from .prototypes import copy_of, parts_of
from .queries import (
    MemoizedQuery,
    State,
    expect_new_calls_again,
    is_on,
    is_worth_memoizing,
    make_real,
    real_copy,
    state_of,
)

# The classes of a connection, of its operations, of its features and of its compiler.
Backend = tuple[Any, ...]
# By these, one Query can be given a compiler of its own.
COMPILING = frozenset({"compiler", "get_compiler"})


class FastEvaluator(Evaluator):
    """Wherever a fast path does not apply, the base class leaves the work to Django."""

    def results(self, read: QuerySetRead) -> list[Any]:
        queryset, query = read.queryset, read.query
        if query is not queryset._query or queryset._iterable_class not in ITERABLES:
            return super().results(read)
        # Compiling a union may add to its columns, so its iterable must see it first.
        if query.combinator or not _is_djangos_query(query):
            return super().results(read)
        read.use(connections[queryset.db])
        if (backend := _harmless_backend(read.connection)) is None:
            return super().results(read)
        state = state_of(query)
        results = _results_of(read, _compiled_results(read, backend, query, state), evaluate)
        if results is None:
            return super().results(read)
        if state is not None and not state["_prototype"].alias_map:
            # Compiling leaves the model's table in the query, where other code may look for it.
            query.unref_alias(query.get_initial_alias())
        return results

    def rows(self, read: QuerySetRead, compiler: SQLCompiler) -> Rows:
        query = compiler.query
        state = state_of(query)
        backend = state and _is_djangos_query(query) and _harmless_backend(compiler.connection)
        if backend:
            read.use(compiler.connection)
            compiled = _compiled_results(read, backend, query, state)
            rows = read.rows(compiled)
            if not (verification.IS_ON or read.is_audited) or _confirm_sql(read, compiled, query):
                compiled.layout.prepare(compiler)
                return rows
        make_real(query)
        expect_new_calls_again()
        return super().rows(read, compiler)

    def get(self, read: QuerySetRead, get: Method, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Do what Django's get() does, without the querysets that it makes on the way."""
        queryset = read.queryset
        state = state_of(read.query)
        backend = state and _backend_for_shortcut(read, get)
        conditions = key_or_none(key_of_conditions, args, kwargs)
        if state is None or not backend or conditions is None or not _has_plain_get(queryset):
            return get(queryset, *args, **kwargs)
        key = _key(read, backend, state, conditions)
        if not (compiled := _find(read, key)):
            if read.query.combinator or read.query.is_sliced:
                return get(queryset, *args, **kwargs)
            inspection = _inspection_for(state, key, conditions) if compiled is None else None
            compiled = _compile_get(read, backend, key, inspection, (args, kwargs))
        found = _results_of(read, compiled, partial(verification.all_of_get, get, args, kwargs))
        if found is None:
            return get(queryset, *args, **kwargs)
        if len(found) == 1:
            return found[0]
        name = read.model._meta.object_name
        if not found:
            raise read.model.DoesNotExist(f"{name} matching query does not exist.")
        count = len(found) if len(found) < MAX_GET_RESULTS else f"more than {MAX_GET_RESULTS - 1}"
        raise read.model.MultipleObjectsReturned(
            f"get() returned more than one {name} -- it returned {count}!"
        )

    def summary(
        self, read: QuerySetRead, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        state = state_of(read.query)
        backend = state and _backend_for_shortcut(read, method)
        arguments = key_or_none(key_of_call, args, kwargs) if args or kwargs else ()
        if state is None or not backend or arguments is None:
            return super().summary(read, method, args, kwargs)
        key = _key(read, backend, state, (method, arguments))
        if compiled := _find(read, key):
            rows = read.rows(compiled)
            result = compiled.layout.summary(method.__name__, rows, read.connection)
            if not (verification.IS_ON or read.is_audited):
                return result
            slowly = partial(verification.summary_of, method, args, kwargs)
            if _confirm_result(read, compiled, rows, result, slowly):
                return result
        inspection = _inspection_for(state, key, arguments) if compiled is None else None
        if inspection is None:
            return super().summary(read, method, args, kwargs)
        return _learn_summary(read, key, inspection, method, copy_of((args, kwargs)))


def _is_djangos_query(query: object) -> bool:
    is_plain = type(query) is MemoizedQuery or (type(query) is Query and COMPILING.isdisjoint(vars(query)))
    if not is_plain or not is_on():
        return False
    forget_if_patched()
    return True


def _harmless_backend(connection: BaseDatabaseWrapper) -> Backend | None:
    """Return None if any code but Django's could have a say in the SQL or in the making of results."""
    operations = connection.ops
    backend = (
        type(connection),
        type(operations),
        type(connection.features),
        operations.compiler("SQLCompiler"),
    )
    verdicts = changes.trust.verdicts
    if (methods := verdicts.get(backend)) is None:
        is_harmless = is_harmless_class(backend[0], Role.CONNECTION) and all(
            map(is_harmless_class, (*backend[1:], *ITERABLES, RelatedPopulator))
        )
        names = [name for name in dir(backend[1]) if callable(getattr(backend[1], name, None))]
        methods = verdicts[backend] = frozenset(names if is_harmless else ())
    # Each thread has operations of its own, on which a method may have been replaced.
    return backend if methods and methods.isdisjoint(vars(operations)) else None


def _backend_for_shortcut(read: QuerySetRead, method: Method) -> Backend | None:
    """Return None if `method`, which is what QuerySet had before the cache wrapped it, must run each time."""
    if read.query is not read.queryset._query:
        return None
    if changes.trust.classes.has_changed():
        changes.forget()
    read.use(connections[read.queryset.db])
    if (backend := _harmless_backend(read.connection)) is None:
        return None
    # A patch of execute_sql() must see each miss, and only the method can make the query for that.
    verdicts = changes.trust.verdicts
    for function in (method, backend[-1].execute_sql):
        if verdicts.get(id(function)) is not function:
            if not is_djangos(function):
                return None
            verdicts[id(function)] = function
    return backend


def _has_plain_get(queryset: QuerySet) -> bool:
    attributes = queryset.__dict__
    return bool(
        (
            changes.trust.verdicts.get((type(queryset), Role.QUERYSET))
            or is_harmless_class(type(queryset), Role.QUERYSET)
        )
        and queryset._iterable_class in ITERABLES
        and not (queryset._prefetch_related_lookups or queryset._sticky_filter or queryset._defer_next_filter)
        and "_clone" not in attributes
        and "_fetch_all" not in attributes
        and attributes.get("_cloning_enabled", True)
    )


def _key(read: QuerySetRead, backend: Backend, state: State, call: Key) -> Key:
    return state["_prototype"], call, backend, read.runtime, read.connection.alias, read.identity.entry_name


def _find(read: QuerySetRead, key: Key) -> Any:
    """Return the FastQuery, or False if it has been refused, or None if it is yet to be inspected."""
    compiled = memory.get(key)
    if compiled and compiled.time_zone is not None and compiled.time_zone is not get_current_timezone():
        return None
    return None if compiled and read.model._meta.ordering != compiled.ordering else compiled


def _inspection_for(state: State, key: Key, arguments_key: Key) -> Inspection | None:
    """Return None if a call with these arguments is not to be memoized this time."""
    if arguments_key not in ((), (0,)) and not is_worth_memoizing(state, key):
        return None
    return inspection if (inspection := Inspection(arguments_key)).passes() else None


def _compile(read: QuerySetRead, compiler: SQLCompiler, key: Key, inspection: Inspection | None) -> FastQuery:
    read.compiler = compiler
    compiled = FastQuery(compiler, inspection)
    if inspection is not None:
        compiled.memoize(key)
    expect_new_calls_again()
    return compiled


def _compiled_results(read: QuerySetRead, backend: Backend, query: Any, state: State | None) -> FastQuery:
    key, inspection, connection = None, None, read.connection
    read.query = query
    if state is not None:
        if compiled := _find(read, key := _key(read, backend, state, "results")):
            return compiled  # type: ignore[no-any-return]
        query, inspection = real_copy(query), Inspection() if compiled is None else None
    return _compile(read, backend[-1](query, connection, connection.alias), key, inspection)


def _compile_get(
    read: QuerySetRead, backend: Backend, key: Key, inspection: Inspection | None, arguments: Any
) -> FastQuery:
    clone = read.queryset._chain()
    query = make_real(clone._query)
    if inspection is None:
        clone._filter_or_exclude_inplace(False, *arguments)
    else:
        args, kwargs = copy_of(arguments)
        inspection.run(partial(clone._filter_or_exclude_inplace, False, args, kwargs))
        inspection.add_parts(parts_of(query))
        inspection.add_compared_instances(query, Q(*args, **kwargs))
    if not query.distinct_fields:
        query.clear_ordering(force=True, clear_default=False)
        query.add_ordering()
    query.set_limits(high=MAX_GET_RESULTS)
    return _compile(read, backend[-1](query, read.connection, read.connection.alias), key, inspection)


def _learn_summary(
    read: QuerySetRead, key: Key, inspection: Inspection, method: Method, arguments: Any
) -> Any:
    """Have Django evaluate count(), exists() or aggregate(), and memoize the query that it makes for that."""
    args, kwargs = arguments

    def rows_of(compiler: SQLCompiler) -> Rows:
        inspection.require(compiler.connection is read.connection)  # A router may choose anew each time.
        inspection.add_parts(parts_of(compiler.query))
        if args or kwargs:
            inspection.add_compared_instances(real_copy(read.query), (*args, *kwargs.values()))
        read.use(compiler.connection)
        read.compiler = compiler
        compiled = FastQuery(compiler, inspection)
        # The aggregates of no rows are for Django to say.
        inspection.require(compiled.layout.is_known and bool(compiled.sql or not (args or kwargs)))
        compiled.memoize(key)
        return read.rows(compiled)

    summarize = partial(method, read.queryset, *args, **kwargs)
    return inspection.run(partial(intercepting, read.model, None, rows_of, summarize))


def _confirm_sql(read: QuerySetRead, compiled: FastQuery, query: Query) -> bool:
    compiler = real_copy(query).get_compiler(read.connection.alias)
    return verification.confirm_read(
        read, compiled, partial(verification.find_sql_difference, compiled, compiler)
    )


def _confirm_result(
    read: QuerySetRead, compiled: FastQuery, rows: Rows, result: object, slowly: Method
) -> bool:
    find = partial(verification.find_difference, read, compiled, rows, result, slowly)
    return verification.confirm_read(read, compiled, find)


def _results_of(read: QuerySetRead, compiled: FastQuery, slowly: Method) -> list[Any] | None:
    """`slowly` is Django's own way to the same results. Return None if the audit finds that they differ."""
    rows, layout = read.rows(compiled), compiled.layout
    is_tied = read.namespace.cache.keeps_instances
    if is_tied and (shared := sharing.shared_instances(read, layout)) is not None:
        return shared
    results = layout.results(rows, read.connection, read.queryset)
    is_checked = verification.IS_ON or read.is_audited
    if is_checked and not _confirm_result(read, compiled, rows, results, slowly):
        return None
    if is_tied:
        sharing.tie(read, layout, results)
    return results
