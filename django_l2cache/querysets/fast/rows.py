"""Turns rows into a queryset's results, as Django's iterables do."""

from contextlib import suppress
from itertools import repeat
from typing import Any

from django.db.models.query import FlatValuesListIterable, ModelIterable, ValuesIterable, ValuesListIterable

from ..reads import Rows
from .instances import NotPlain, Part


class Builder:
    @classmethod
    def for_compiler(cls, compiler: Any) -> "Builder | None":
        columns = [column for column, _, _ in compiler.select[: compiler.col_count]]
        return None if compiler.has_composite_fields(columns) else cls(compiler, columns)

    def __init__(self, compiler: Any, columns: list[Any]) -> None:
        query = compiler.query
        self.names = [
            *(query.selected or (*query.extra_select, *query.values_select, *query.annotation_select))
        ]
        self.aggregate_names = list(query.annotation_select)
        self.root: Part | None = None
        if query.default_cols and not query.selected and compiler.klass_info:
            with suppress(NotPlain):
                self.root = Part(compiler.klass_info, compiler.select, compiler.annotation_col_map or {})
        # The backend's converters are methods of one thread's connection, so they are kept unbound.
        self.converters = []
        for place, (functions, column) in compiler.get_converters(columns).items():
            for function in functions:
                is_method = getattr(function, "__self__", None) is compiler.connection.ops
                self.converters.append(
                    (place, column, function.__func__ if is_method else function, is_method)
                )

    def suits(self, queryset: Any) -> bool:
        if queryset._iterable_class is not ModelIterable:
            return queryset._iterable_class in (ValuesIterable, ValuesListIterable, FlatValuesListIterable)
        if self.root is None or getattr(getattr(queryset, "_fetch_mode", None), "track_peers", False):
            return False
        for field in queryset._known_related_objects:
            if list(field.from_fields) != ["self"] or field.attname not in self.root.names:
                return False
        return self.root.is_still_plain()

    def build(self, rows: Rows, connection: Any, queryset: Any) -> list[Any]:
        iterable = queryset._iterable_class
        if iterable is ValuesIterable:
            return self.dictionaries(self.names, rows, connection)
        if self.converters:
            rows = self._converted(rows, connection)
        if iterable is not ModelIterable:
            return list(map(tuple, rows)) if iterable is ValuesListIterable else [row[0] for row in rows]
        assert self.root is not None
        instances = self.root.build(rows, connection.alias, getattr(queryset, "_fetch_mode", None))
        for field, known in queryset._known_related_objects.items():
            for instance in instances:
                if not field.is_cached(instance) and (key := getattr(instance, field.attname)) in known:
                    setattr(instance, field.name, known[key])
        return instances

    def dictionaries(self, names: list[str], rows: Rows, connection: Any) -> list[dict[str, Any]]:
        return list(map(dict, map(zip, repeat(names), self._converted(rows, connection))))

    def _converted(self, rows: Rows, connection: Any) -> Rows:
        if not self.converters:
            return rows
        converted = list(map(list, rows))
        for place, column, function, is_method in self.converters:
            convert = function.__get__(connection.ops) if is_method else function
            for row in converted:
                row[place] = convert(row[place], column, connection)
        return converted
