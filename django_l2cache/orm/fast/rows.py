"""Turns rows into a queryset's results, as Django's iterables do."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.query import FlatValuesListIterable, ModelIterable, ValuesIterable, ValuesListIterable

from .. import fast
from ..compilers import intercepting
from ..django_internals import Method, QuerySet, Rows, SQLCompiler
from .instances import InstanceBuilder, NotPlain
from .purity import is_stock_class, is_stock_function

STOCK_ITERABLES = (ModelIterable, ValuesIterable, ValuesListIterable, FlatValuesListIterable)
COMPILED = ("select", "klass_info", "annotation_col_map", "col_count", "has_extra_select")


def evaluate(queryset: QuerySet) -> list[Any]:
    return list(queryset._iterable_class(queryset))


@lru_cache(maxsize=128)
def _dictionary_maker(width: int) -> Callable[..., list[dict[str, Any]]]:
    """A literal is far faster than dict(zip()). The function takes the rows, and a name for each column."""
    names = "".join(f", name{place}" for place in range(width))
    items = ", ".join(f"name{place}: row[{place}]" for place in range(width))
    return eval(f"lambda rows{names}: [{{{items}}} for row in rows]", {})  # type: ignore[no-any-return]


class Layout:
    """What the columns of a statement are."""

    def __init__(self, compiler: SQLCompiler, sql: str) -> None:
        query, self.sql = compiler.query, sql
        self.compiled = {name: getattr(compiler, name, None) for name in COMPILED}
        self._instances: InstanceBuilder | None = None
        columns = [column for column, _, _ in (compiler.select or ())[: self.compiled["col_count"]]]
        self.is_known = (
            fast.IS_ON
            and bool(columns)
            and is_stock_function(compiler.results_iter)
            and not compiler.has_composite_fields(columns)
        )
        if not self.is_known:
            return
        self.names = [
            *(query.selected or (*query.extra_select, *query.values_select, *query.annotation_select))
        ]
        self.aggregate_names = list(query.annotation_select)
        if query.default_cols and not query.selected and compiler.klass_info:
            with suppress(NotPlain):
                self._instances = InstanceBuilder(
                    compiler.klass_info, compiler.select, compiler.annotation_col_map
                )
        # A backend's converters are methods of one thread's connection, so they are kept unbound. A field's
        # are asked for each time, since a test may mock them.
        self._converted: list[tuple[int, Any, list[tuple[Method, bool]], bool]] = []
        operations = compiler.connection.ops
        for place, column in enumerate(columns):
            of_backend = [
                (each.__func__, True) if getattr(each, "__self__", None) is operations else (each, False)
                for each in operations.get_db_converters(column)
            ]
            asks_field = bool(column.get_db_converters(compiler.connection)) or not (
                is_stock_class(type(column)) and is_stock_class(type(column.output_field))
            )
            if of_backend or asks_field:
                self._converted.append((place, column, of_backend, asks_field))

    def prepare(self, compiler: SQLCompiler) -> None:
        """Leave the compiler as compiling would have, for Django to turn rows into results."""
        vars(compiler).update(self.compiled)

    def results(self, rows: Rows, connection: BaseDatabaseWrapper, queryset: QuerySet) -> list[Any]:
        """Return what the queryset's iterable, which must be a stock one, makes of these rows."""
        if not self.can_build(queryset):
            return self._through_iterable(rows, connection, queryset)
        iterable: object = queryset._iterable_class
        if iterable is ValuesIterable:
            return self._dictionaries(self.names, rows, connection)
        if self._converted:
            rows = self._convert(rows, connection)
        if iterable is ValuesListIterable:
            return list(rows if rows and type(rows[0]) is tuple else map(tuple, rows))
        if iterable is not ModelIterable:
            return [row[0] for row in rows]
        assert self._instances is not None
        make = self._instances.build if self._instances.is_still_plain() else self._instances.load
        instances = make(rows, connection.alias, getattr(queryset, "_fetch_mode", None))
        for field, known in queryset._known_related_objects.items():
            for instance in instances:
                if not field.is_cached(instance) and (key := getattr(instance, field.attname)) in known:
                    setattr(instance, field.name, known[key])
        return instances

    def _through_iterable(self, rows: Rows, connection: BaseDatabaseWrapper, queryset: QuerySet) -> list[Any]:
        def rows_of(compiler: SQLCompiler) -> Rows:
            self.prepare(compiler)
            return rows

        pinned = object.__new__(type(queryset))  # A router might choose another database if asked again.
        pinned.__dict__ = {**vars(queryset), "_db": connection.alias}
        return intercepting(pinned.query, rows_of, partial(evaluate, pinned))

    def summary(self, method: str, rows: Rows, connection: BaseDatabaseWrapper) -> object:
        """Return the result of count(), exists() or aggregate()."""
        if method == "exists":
            return bool(rows)
        if method == "count":
            return rows[0][0] if rows else 0
        return self._dictionaries(self.aggregate_names, rows, connection)[0]

    def can_build(self, queryset: QuerySet) -> bool:
        """Tell whether this class can make what the queryset's iterable would."""
        if queryset._iterable_class is not ModelIterable:
            return self.is_known
        if self._instances is None or getattr(getattr(queryset, "_fetch_mode", None), "track_peers", False):
            return False
        for field in queryset._known_related_objects:
            if list(field.from_fields) != ["self"] or field.attname not in self._instances.names:
                return False
        return True

    def runs_own_code(self, queryset: QuerySet) -> bool:
        builder = self._instances if queryset._iterable_class is ModelIterable else None
        return not self.can_build(queryset) or (builder is not None and not builder.is_still_plain())

    def _dictionaries(
        self, names: list[str], rows: Rows, connection: BaseDatabaseWrapper
    ) -> list[dict[str, Any]]:
        if not rows:
            return []
        width = min(len(names), len(rows[0]))
        return _dictionary_maker(width)(self._convert(rows, connection), *names[:width])

    def _convert(self, rows: Rows, connection: BaseDatabaseWrapper) -> Rows:
        if not rows or not self._converted:
            return rows
        converted = list(map(list, rows))
        for place, column, of_backend, asks_field in self._converted:
            functions = [each.__get__(connection.ops) if unbound else each for each, unbound in of_backend]
            for convert in (functions + column.get_db_converters(connection)) if asks_field else functions:
                for row in converted:
                    row[place] = convert(row[place], column, connection)
        return converted
