"""What compiling a query works out, kept for the next query that was built by the same calls."""

from copy import copy
from datetime import tzinfo
from functools import partial
from typing import Any

from django.db.models.expressions import Col
from django.db.models.functions.datetime import TimezoneMixin
from django.db.models.lookups import YearLookup
from django.utils.timezone import get_current_timezone

from ..compilers import CompiledQuery
from ..django_internals import Key, SQLCompiler
from .changes import bytes_of, memory
from .harmless import compiles_harmlessly
from .inspection import Inspection, is_harmless_class, is_harmless_model
from .prototypes import let_go_of_objects, parts_of
from .rows import layout_of

COMPILED_BYTES, PART_BYTES = 600, 700


class FastQuery(CompiledQuery):
    """A compiled query that can also turn its rows into results, and can be memoized."""

    is_memoized = False
    time_zone: tzinfo | None = None  # The current one, if the SQL depends on it.

    def __init__(self, compiler: SQLCompiler, inspection: Inspection | None) -> None:
        self._inspection = inspection
        self._compilers: list[SQLCompiler] = []
        self._parts: list[Any] = []  # All that the compilers have compiled, those of subqueries included.
        try:
            compile_query = partial(super().__init__, compiler)
            inspection.run(compile_query) if inspection else compile_query()
        finally:
            for each in self._compilers:
                vars(each).pop("compile", None)
        self.layout, self._layout_bytes = layout_of(compiler, self.sql)
        self.sql = self.layout.sql
        self.ordering = copy(compiler.query.get_meta().ordering)

    def watch(self, compiler: SQLCompiler) -> None:
        super().watch(compiler)
        if self._inspection is not None:
            compile_part = compiler.compile

            def noting(part: Any) -> Any:
                self._parts.append(part)
                return compile_part(part)

            self._compilers.append(compiler)
            compiler.compile = noting  # type: ignore[method-assign,assignment]

    def memoize(self, key: Key) -> None:
        """Keep this, if compiling again would give the same."""
        inspection, compilers, parts = self._inspection, self._compilers, self._parts
        assert inspection is not None
        del self._inspection, self._compilers, self._parts
        for compiler in compilers:
            inspection.require(is_harmless_class(type(compiler)))
            inspection.require(is_harmless_model(compiler.query.get_meta()))
        inspection.add_parts(parts)
        vendor = compilers[0].connection.vendor
        inspection.require(all(compiles_harmlessly(kind, vendor) for kind in set(map(type, parts))))
        if not inspection.passes():
            memory.keep(key, False, bytes_of(key))
            return
        if any(isinstance(part, TimezoneMixin | YearLookup) for part in parts):
            self.time_zone = get_current_timezone()
        nbytes = COMPILED_BYTES + 2 * bytes_of(self.params) + bytes_of(key)
        if self._layout_bytes:  # A layout of its own holds a copy of each selected expression.
            nbytes += self._layout_bytes + PART_BYTES * sum(type(part) is not Col for part in parts)
            let_go_of_objects(parts_of(compilers[0].select))
        self.is_memoized = True
        memory.keep(key, self, nbytes)
