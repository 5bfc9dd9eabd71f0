"""Steps in between Django's compiler and the database."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from django.core.exceptions import EmptyResultSet
from django.db.models.sql.constants import MULTI, SINGLE

from ..engine.queries import SQLQuery
from ..utils.interrupts import call_with
from .django_internals import Query, Rows, SQLCompiler, is_djangos

T = TypeVar("T")


class CompiledQuery(SQLQuery):
    """What Django's compiler has made of a Query. The SQL is empty if no row can match."""

    has_nocache_part = False

    def __init__(self, compiler: SQLCompiler) -> None:
        self.watch(compiler)
        try:
            sql, params = call_with(_compiling, self, compiler.as_sql)
        except EmptyResultSet:
            sql, params = "", ()
        # DISTINCT needs the columns of ORDER BY selected, but they are no part of the result.
        has_width = getattr(compiler, "has_extra_select", False)
        # The width is part of the key, so a patch of execute_sql() is not served rows from before it.
        has_width = has_width or not is_djangos(type(compiler).execute_sql)
        super().__init__(sql, params, compiler.col_count or 0 if has_width else 0)

    def watch(self, compiler: SQLCompiler) -> None:
        """Look at the query's own compiler, or at that of a subquery."""
        if compiler.query.l2cache.get("use") is False:
            self.has_nocache_part = True


@dataclass(slots=True)
class Interception:
    """Waits for Django to execute one SELECT: that of `query`, or any on `model`."""

    model: object
    query: object
    rows_of: Callable[[SQLCompiler], Rows]

    def wants(self, query: Query) -> bool:
        # An iterable or a patch may compile a copy of the query, and count() always does.
        is_select = query.model is self.model and query.compiler in ("SQLCompiler", "SQLAggregateCompiler")
        return query is self.query or (is_select and self.model is not None)


_compiling: ContextVar[CompiledQuery | None] = ContextVar("l2cache_compiling", default=None)
_interception: ContextVar[Interception | None] = ContextVar("l2cache_interception", default=None)


def intercepting(
    model: object, query: object, rows_of: Callable[[SQLCompiler], Rows], evaluate: Callable[[], T]
) -> T:
    """Run Django's own evaluation, but take the rows from `rows_of` in place of the database."""
    return call_with(_interception, Interception(model, query, rows_of), evaluate)


def is_intercepted(query: object) -> bool:
    interception = _interception.get()
    return interception is not None and interception.query is query


def stop_intercepting(model: object) -> None:
    """Call this when another queryset of the model is about to ask the database."""
    if (interception := _interception.get()) is not None and interception.model is model:
        interception.model = None


def adopt(query: Query, compiler: SQLCompiler) -> None:
    """Call this with each compiler that Django makes."""
    if (interception := _interception.get()) is not None and interception.wants(query):
        own = vars(compiler).get("execute_sql")  # Another package's patch may have put one there.
        compiler.execute_sql = partial(_execute, compiler, interception, own)  # type: ignore[method-assign]
    elif (compiled := _compiling.get()) is not None:
        compiled.watch(compiler)


def _execute(
    compiler: Any,
    interception: Interception,
    own: object,
    result_type: str = MULTI,
    chunked_fetch: bool = False,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Stand in for one compiler's execute_sql(), once. So a patch of the class's own sees only misses."""
    del compiler.execute_sql
    if own is not None:
        compiler.execute_sql = own
    is_waiting = interception.model is not None or interception.query is not None
    if chunked_fetch or result_type not in (MULTI, SINGLE) or not is_waiting:
        return compiler.execute_sql(result_type, chunked_fetch, *args, **kwargs)
    interception.model = interception.query = None
    rows = interception.rows_of(compiler)
    if result_type == MULTI:
        return [rows]
    return rows[0][: compiler.col_count] if rows else None
