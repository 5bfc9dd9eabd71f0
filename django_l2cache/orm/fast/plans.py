"""What compiling a query works out, kept for the next query that was built by the same calls."""

from copy import copy
from typing import TYPE_CHECKING, Any

from django.db.models.expressions import Col
from django.db.models.functions.datetime import TimezoneMixin
from django.db.models.lookups import YearLookup
from django.db.models.sql.datastructures import Join
from django.utils.timezone import get_current_timezone

from ...core.keys import CacheKey
from ...engine.repeats import Repeats
from ...engine.selects import Statement
from ..compilers import Compilation
from ..django_internals import Key, Query, SQLCompiler
from . import purity
from .arguments import key_of, key_or_none
from .memory import bytes_of, memory
from .rows import Layout
from .templates import let_go_of_objects

if TYPE_CHECKING:
    from datetime import tzinfo

PLAN_BYTES, LAYOUT_BYTES, COLUMN_BYTES, PART_BYTES = 600, 4000, 600, 700


class Plan:
    """A query's SQL and parameters, and how its rows become results."""

    # These three are worked out at the first read, and again if the connection's context differs.
    statement: Statement
    repeats: Repeats
    key: CacheKey | None = None
    time_zone: "tzinfo | None" = None  # The current one, if the SQL depends on it.
    is_remembered = False

    def __init__(self, compiler: SQLCompiler, *, lists_parts: bool = False) -> None:
        # Most of compiling a simple query goes into its list of columns, which new values do not change.
        if (key := _key_of_columns(compiler)) and (columns := memory.get(key)):
            get_select = compiler.get_select
            vars(compiler)["get_select"] = lambda with_col_aliases=False: (
                get_select(with_col_aliases) if with_col_aliases else columns
            )
        compilation = Compilation(compiler, lists_parts=lists_parts)
        vars(compiler).pop("get_select", None)
        self.params, self.width = tuple(compilation.params), compilation.width
        self.has_nocache_part = compilation.has_nocache_part
        self.layout, self.nbytes = _layout_of(compiler, compilation.sql)
        self.sql = self.layout.sql
        self.ordering = copy(compiler.query.get_meta().ordering)
        self._compilation = compilation

    def remember(self, key: Key, compiler: SQLCompiler) -> None:
        """Keep the plan, if compiling again would give the same."""
        parts, compilers = self._compilation.parts or [], self._compilation.compilers
        del self._compilation
        if not all(_has_constant_ordering(each.query) for each in compilers):
            return
        for part in parts:
            if not purity.compiles_purely(part, compiler.connection.vendor):
                return
            if isinstance(part, TimezoneMixin | YearLookup):
                self.time_zone = get_current_timezone()
        if purity.is_unpatched(type(compiler)):
            self.is_remembered = True
            if (of_columns := _key_of_columns(compiler)) and self.sql and memory.get(of_columns) is None:
                select = compiler.select
                memory.keep(of_columns, (select, compiler.klass_info, {}), COLUMN_BYTES * len(select))
            if self.nbytes:  # A layout of its own holds a copy of each selected expression.
                self.nbytes += PART_BYTES * sum(type(part) is not Col for part in parts)
                let_go_of_objects(purity.parts_of(compiler.select))
            memory.keep(key, self, self.nbytes + PLAN_BYTES + 2 * bytes_of(self.params) + bytes_of(key))


def _has_constant_ordering(query: Query) -> bool:
    """Meta.ordering is resolved while compiling, and a lazy name or an expression may go by the language."""
    joins: list[Any] = [table.join_field for table in query.alias_map.values() if isinstance(table, Join)]
    models = (query.model, *(field.related_model for field in joins))
    return all(key_or_none(key_of, tuple(model._meta.ordering or ())) for model in models if model)


def _key_of_columns(compiler: SQLCompiler) -> Key:
    """Return None unless the query selects all the columns of one table, and nothing else."""
    query = compiler.query
    if type(query) is not Query or not query.default_cols or query.deferred_loading[0] or query.subquery:
        return None
    if query.annotations or query.extra or query.selected or query.select_related or query.combinator:
        return None
    meta = query.get_meta()
    if meta.parents or next(iter(query.alias_map), meta.db_table) != meta.db_table:
        return None
    return _key_of_columns, meta.model, meta.db_table, compiler.using, type(compiler)


def _layout_of(compiler: SQLCompiler, sql: str) -> tuple[Layout, int]:
    """Return the layout, and the bytes that it takes unless it is shared with other plans."""
    query = compiler.query
    nbytes = LAYOUT_BYTES + 2 * len(sql) + COLUMN_BYTES * len(compiler.select or ())
    # One SQL can give an annotation different types.
    if (
        query.annotations
        or query.combinator
        or not sql
        or not purity.has_stock_columns(query.get_meta().model)
    ):
        return Layout(compiler, sql), nbytes
    selection = query.default_cols, query.values_select, repr(query.select_related)
    key = Layout, compiler.using, type(compiler), query.model, sql, selection
    return memory.get(key) or memory.keep(key, Layout(compiler, sql), nbytes), 0
