"""Lets a read step in between Django's compiler and the database."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

from django.core.exceptions import EmptyResultSet
from django.db.models.sql import Query
from django.db.models.sql.compiler import SQLCompiler
from django.db.models.sql.constants import MULTI, SINGLE

from .reads import Rows, has_nocache_part

T = TypeVar("T")

# A model, and the function that gives the rows of its next query. It is used once.
_wanted: ContextVar[list[Any] | None] = ContextVar("l2cache_wanted", default=None)


def intercepting(model: Any, rows_of: Callable[[Any], Rows], evaluate: Callable[[], T]) -> T:
    """Run Django's own evaluation, but take the rows of its query on the model from `rows_of(compiler)`."""
    token = _wanted.set([model, rows_of])
    try:
        return evaluate()
    finally:
        _wanted.reset(token)


def compile_query(compiler: Any) -> tuple[str, Any, int]:
    """Return the SQL, its parameters and the width of its rows, or raise EmptyResultSet."""
    sql, params = compiler.as_sql()
    if not sql:
        raise EmptyResultSet
    # DISTINCT needs the columns of ORDER BY selected, but they are no part of the result.
    return sql, params, compiler.col_count if getattr(compiler, "has_extra_select", False) else 0


def install() -> None:
    _install_interception()
    _install_nocache_of_parts()


def _install_nocache_of_parts() -> None:
    """Have nocache() on a subquery, a branch of a union or either side of `|` hold for the whole query."""
    get_compiler: Any = Query.get_compiler
    combine: Any = Query.combine

    @wraps(get_compiler)
    def noting_nocache(query: Any, *args: Any, **kwargs: Any) -> Any:
        if query.l2cache and query.l2cache.get("use") is False:
            has_nocache_part.set(True)
        return get_compiler(query, *args, **kwargs)

    @wraps(combine)
    def keeping_nocache(query: Any, rhs: Any, connector: str) -> None:
        combine(query, rhs, connector)
        if rhs.l2cache.get("use") is False:
            query.l2cache = {**query.l2cache, "use": False}

    Query.get_compiler = noting_nocache  # type: ignore[method-assign,assignment]
    Query.combine = keeping_nocache  # type: ignore[method-assign,assignment]


def _install_interception() -> None:
    execute_sql: Any = SQLCompiler.execute_sql

    @wraps(execute_sql)
    def execute(
        compiler: Any, result_type: str = MULTI, chunked_fetch: bool = False, *args: Any, **kwargs: Any
    ) -> Any:
        wanted = _wanted.get()
        if (
            not wanted
            or wanted[0] is not compiler.query.model
            or chunked_fetch
            or result_type not in (MULTI, SINGLE)
        ):
            return execute_sql(compiler, result_type, chunked_fetch, *args, **kwargs)
        rows_of = wanted[1]
        wanted.clear()
        try:
            rows = rows_of(compiler)
        except EmptyResultSet:
            rows = ()
        if result_type == MULTI:
            return [rows]
        return rows[0][: compiler.col_count] if rows else None

    SQLCompiler.execute_sql = execute  # type: ignore[method-assign,assignment]
