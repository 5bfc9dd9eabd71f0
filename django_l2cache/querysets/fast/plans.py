"""
Remembers, by a query's fingerprint, all that compiling it works out.

Only the conditions of the WHERE clause are still compiled each time. Their SQL joins the fingerprint, so
whatever their values do to it (NULL, an overflow, the length of a list) gives another plan.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from django.db.models import Field, ForeignObject, Lookup
from django.db.models.functions.datetime import TimezoneMixin
from django.db.models.lookups import UUIDTextMixin, YearLookup
from django.db.models.sql.where import WhereNode

from ...reasons import Bypass
from ..compilers import compile_query
from ..footprints import MAX_PARAMETERS, Statement
from ..reads import Read
from .fingerprints import NotUnderstood, fingerprint, leave_as_compiled, reduced
from .rows import Builder
from .stock import has_stock_columns, is_stock_class, is_stock_function

LAYOUT = ("select", "klass_info", "annotation_col_map", "col_count", "has_extra_select")
FIELD_HOOKS = ("select_format", "get_db_converters")
PREPARATIONS = ("get_prep_value", "get_db_prep_value")
PLAN_WEIGHT = 2000
WHERE_PARAMS = object()  # Marks their place among the others.

Where = tuple[str, tuple[Any, ...]]
NO_WHERE: Where = ("", ())


class Plan:
    statement: Statement | None = None  # If its results can be cached.
    depends_on_time_zone = False

    def __init__(self, compiler: Any, sql: str, params: list[Any], width: int) -> None:
        self.sql, self.width = sql, width
        place = next((at for at, param in enumerate(params) if param is WHERE_PARAMS), len(params))
        self.before, self.after = tuple(params[:place]), tuple(params[place + 1 :])
        self._layout = {name: getattr(compiler, name) for name in LAYOUT}
        self.builder = Builder.for_compiler(compiler)

    def prepare(self, compiler: Any) -> None:
        """Leave the compiler as compiling would have, for Django to turn rows into results."""
        compiler.__dict__.update(self._layout)


class Bound(NamedTuple):
    plan: Plan
    params: Sequence[Any]


def bind(read: Read, compiler: Any) -> Bound | None:
    """Return the query's plan with its parameters, or None for the ordinary path."""
    plans = read.runtime.plans
    try:
        shape, where = _split(compiler)
        key = (read.identity.entries, shape, where[0])
        if (plan := plans.get(key, NotUnderstood)) is NotUnderstood:
            plan = _make(read, compiler, where)
            plans.keep(key, plan, PLAN_WEIGHT + 2 * len(plan.sql if plan else where[0]))
    except Exception:  # If it is the query's own fault, the ordinary path raises it again.
        return None
    leave_as_compiled(compiler.query)
    return Bound(plan, (*plan.before, *where[1], *plan.after)) if plan else None


def _split(compiler: Any) -> tuple[Any, Where]:
    """Return the query's fingerprint, and its compiled WHERE clause."""
    query = compiler.query
    shape, tree, joins = fingerprint(query), query.where, len(query.alias_map)
    if not tree.children:
        return shape, NO_WHERE
    if query.annotations and (tree.contains_aggregate or tree.contains_over_clause):
        return (shape, reduced(tree)), NO_WHERE  # Django takes such a clause apart.
    if not _has_stock_conditions(tree):
        raise NotUnderstood
    sql, params = compiler.compile(tree)
    if len(query.alias_map) != joins or len(params) > MAX_PARAMETERS:
        raise NotUnderstood
    return shape, (sql, tuple(params))


def _has_stock_conditions(tree: Any) -> bool:
    for child in tree.children:
        if type(child) is WhereNode:
            if not _has_stock_conditions(child):
                return False
            continue
        is_stock = isinstance(child, Lookup) and is_stock_class(type(child))
        if not is_stock or isinstance(child, UUIDTextMixin):  # Compiling that one changes it.
            return False
    return True


def _make(read: Read, compiler: Any, where: Where) -> Plan | None:
    """Compile the query, watching for anything whose SQL might differ the next time."""
    query, compile_node, nodes, uses = compiler.query, compiler.compile, [], []
    if not has_stock_columns(read.runtime.plans, query.model):
        return None

    def watching(node: Any) -> Any:
        if node is query.where and where is not NO_WHERE:
            uses.append(node)
            return where[0], [WHERE_PARAMS]
        nodes.append(node)
        return compile_node(node)

    compiler.compile = watching
    try:
        sql, params, width = compile_query(compiler)
    finally:
        del compiler.compile
    if not is_stock_class(type(compiler)) or not is_stock_function(compiler.as_sql):
        return None
    if len(uses) != (where is not NO_WHERE) or sum(param is WHERE_PARAMS for param in params) != len(uses):
        return None
    has_constants = len(params) > len(uses)
    zoned = {id(node) for node in _within(query.annotations.values())}
    if not all(
        _is_steady(node, has_constants=has_constants, in_fingerprint=id(node) in zoned) for node in nodes
    ):
        return None
    plan = Plan(compiler, sql, list(params), width)
    plan.depends_on_time_zone = any(isinstance(node, TimezoneMixin) for node in nodes)
    with suppress(Bypass):
        plan.statement = read.analyse(sql, (*plan.before, *where[1], *plan.after))
    return plan


def _within(expressions: Iterable[Any]) -> Iterator[Any]:
    for expression in filter(None, expressions):
        yield expression
        yield from _within(expression.get_source_expressions())


def _is_steady(node: Any, *, has_constants: bool, in_fingerprint: bool) -> bool:
    if not is_stock_class(type(node)) or getattr(node, "subquery", False):
        return False
    if isinstance(node, YearLookup):  # It works its bounds out in the current time zone.
        return False
    if isinstance(node, TimezoneMixin) and not in_fingerprint:  # As for order_by("created__date").
        return False
    if (join_field := getattr(node, "join_field", None)) is not None:
        field = getattr(join_field, "field", join_field)
        return isinstance(field, ForeignObject) and is_stock_function(field.get_extra_restriction)
    fields = [field for field in vars(node).values() if isinstance(field, Field)]
    # A field of the project's own may turn one constant into different parameters.
    hooks = FIELD_HOOKS + PREPARATIONS if has_constants else FIELD_HOOKS
    return all(is_stock_function(getattr(field, name)) for field in fields for name in hooks)
