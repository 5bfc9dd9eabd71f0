"""Django's classes, with the private names that this package uses and django-stubs leaves out."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from django.db import models
from django.db.models import sql
from django.db.models.sql import compiler

Method = Callable[..., Any]
Key = object  # Anything hashable. To mypy, a tuple that holds a class is not Hashable.
Rows = Sequence[Sequence[Any]]
# What cache() and nocache() said. A plain dictionary, so that a pickled query needs nothing of this package.
Options = dict[str, Any]

if TYPE_CHECKING:
    from .mixin import CachedQuerySetMixin

    class Query(sql.Query):
        l2cache: Options
        selected: dict[str, Any] | None

        def clone(self) -> "Query": ...
        def chain(self, klass: type[sql.Query] | None = None) -> "Query": ...

    class QuerySet(CachedQuerySetMixin, models.QuerySet[Any, Any]):
        query: Query
        _query: Query
        _db: str | None
        _hints: dict[str, models.Model]
        _iterable_class: Callable[[Any], Iterable[Any]]  # type: ignore[assignment]
        _known_related_objects: dict[Any, dict[Any, models.Model]]
        _prefetch_related_lookups: tuple[Any, ...]
        _sticky_filter: bool
        _defer_next_filter: bool

        def _chain(self) -> "QuerySet": ...
        def _filter_or_exclude_inplace(self, negate: bool, args: object, kwargs: object) -> None: ...

    class SQLCompiler(compiler.SQLCompiler):
        query: Query
        has_extra_select: bool

        def has_composite_fields(self, expressions: Iterable[object]) -> bool: ...
else:
    Query, QuerySet, SQLCompiler = sql.Query, models.QuerySet, compiler.SQLCompiler

__all__ = ["Key", "Method", "Options", "Query", "QuerySet", "Rows", "SQLCompiler"]
