"""Steps in between Django's compiler and the database, and watches what the compiler does."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, TypeVar

from django.core.exceptions import EmptyResultSet
from django.db.models.sql.constants import MULTI, SINGLE

from ..utils.interrupts import call_with
from .django_internals import Method, Query, Rows, SQLCompiler

T = TypeVar("T")
RowSource = Callable[[SQLCompiler], Rows]

# A query or a model, and where its rows are to come from. The list is emptied when it has been used.
_wanted: ContextVar[list[Any] | None] = ContextVar("l2cache_wanted", default=None)


def intercepting(target: object, rows_of: RowSource, evaluate: Callable[[], T]) -> T:
    """Run Django's own evaluation, but give the rows for this query, or for the next one on this model."""
    return call_with(_wanted, [target, rows_of], evaluate)


def is_intercepted(target: object) -> bool:
    wanted = _wanted.get()
    return bool(wanted and wanted[0] is target)


def stop_intercepting(model: object) -> None:
    """The next query on the model is not the one that was waited for."""
    if (wanted := _wanted.get()) and wanted[0] is model:
        wanted.clear()


class Compilation:
    """A query's SQL, and what was noticed on the way to it. The SQL is empty if no row can match."""

    has_nocache_part = False

    def __init__(self, compiler: SQLCompiler, *, lists_parts: bool = False) -> None:
        self.parts: list[Any] | None = [] if lists_parts else None  # Also those of its subqueries.
        self.compilers: list[SQLCompiler] = []
        try:
            self.watch(compiler)
            self.sql, self.params = call_with(_compilation, self, compiler.as_sql)
        except EmptyResultSet:
            self.sql, self.params = "", ()
        finally:
            for each in self.compilers:
                vars(each).pop("compile", None)  # A query that ran meanwhile has taken its own off.
        # DISTINCT needs the columns of ORDER BY selected, but they are no part of the result.
        self.width: int = compiler.col_count or 0 if getattr(compiler, "has_extra_select", False) else 0

    def watch(self, compiler: SQLCompiler) -> None:
        if compiler.query.l2cache.get("use") is False:
            self.has_nocache_part = True
        if (parts := self.parts) is not None:
            compile_part = compiler.compile

            def noting(part: Any) -> Any:
                parts.append(part)
                return compile_part(part)

            self.compilers.append(compiler)
            compiler.compile = noting  # type: ignore[method-assign,assignment]


_compilation: ContextVar[Compilation | None] = ContextVar("l2cache_compilation", default=None)


def _execute(
    compiler: SQLCompiler,
    rows_of: RowSource,
    result_type: str = MULTI,
    chunked_fetch: bool = False,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Stand in for one compiler's execute_sql(), once. So a patch of the class's own sees only misses."""
    del compiler.execute_sql
    if chunked_fetch or result_type not in (MULTI, SINGLE):
        execute_sql: Method = compiler.execute_sql
        return execute_sql(result_type, chunked_fetch, *args, **kwargs)
    rows = rows_of(compiler)
    if result_type == MULTI:
        return [rows]
    return rows[0][: compiler.col_count] if rows else None


def install() -> None:
    get_compiler: Method = Query.get_compiler
    combine: Method = Query.combine

    @wraps(get_compiler)
    def get_watched_compiler(query: Query, *args: Any, **kwargs: Any) -> Any:
        compiler = get_compiler(query, *args, **kwargs)
        if (wanted := _wanted.get()) and (wanted[0] is query or wanted[0] is query.model):
            compiler.execute_sql = partial(_execute, compiler, wanted[1])
            wanted.clear()
        elif (compilation := _compilation.get()) is not None:
            compilation.watch(compiler)
        return compiler

    @wraps(combine)
    def keeping_nocache(query: Query, rhs: Query, connector: str) -> None:
        combine(query, rhs, connector)
        if rhs.l2cache.get("use") is False:
            query.l2cache = {**query.l2cache, "use": False}

    Query.get_compiler = get_watched_compiler  # type: ignore[method-assign,assignment]
    Query.combine = keeping_nocache  # type: ignore[method-assign,assignment]
