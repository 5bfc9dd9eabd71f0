"""Evaluates a queryset through Django's own code, with rows from the cache. orm/fast/ plugs in here."""

from functools import partial
from typing import Any

from . import sharing
from .compilers import CompiledQuery, intercepting
from .django_internals import Method, QuerySet, Rows, SQLCompiler
from .mixin import QuerySetRead


def evaluate(queryset: QuerySet) -> list[Any]:
    return list(queryset._iterable_class(queryset))


class Evaluator:
    def results(self, read: QuerySetRead) -> list[Any]:
        """Run the queryset's iterable, and give it the rows when it asks for them."""
        queryset, is_tied = read.queryset, read.namespace.cache.keeps_instances
        shape: object = None
        shared: list[Any] | None = None

        def rows_of(compiler: SQLCompiler) -> Rows:
            nonlocal shape, shared
            rows = self.rows(read, compiler)
            if is_tied:
                shape = sharing.shape_of(compiler)
                shared = sharing.shared_instances(read, shape)
            return rows if shared is None else ()

        results = intercepting(read.model, read.query, rows_of, partial(evaluate, queryset))
        if is_tied and shared is None:
            sharing.tie(read, shape, results)
        return results if shared is None else shared

    def fetch_all(self, read: QuerySetRead, fetch_all: Method) -> None:
        """`fetch_all` is another package's patch, which may change the query before Django runs it."""
        intercepting(read.model, read.query, partial(self.rows, read), partial(fetch_all, read.queryset))

    def get(self, read: QuerySetRead, get: Method, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """`get` is Django's, which makes another queryset and asks for its results."""
        return get(read.queryset, *args, **kwargs)

    def summary(
        self, read: QuerySetRead, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        """`method` is Django's count(), exists() or aggregate()."""
        summarize = partial(method, read.queryset, *args, **kwargs)
        return intercepting(read.model, None, partial(self.rows, read), summarize)

    def rows(self, read: QuerySetRead, compiler: SQLCompiler) -> Rows:
        """Stand in for execute_sql(), which also leaves the compiler ready to turn rows into results."""
        read.use(compiler.connection)
        read.compiler = compiler
        return read.rows(CompiledQuery(compiler))


evaluator = Evaluator()
