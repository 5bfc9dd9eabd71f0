"""Goes from a sketch straight to its plan and parameters, with no Query at all."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ..compilers import intercepting
from ..reads import Read
from . import plans, verification
from .plans import PLAN_WEIGHT, Bound, Plan
from .sketches import Sketch, copy_of


class Recipe(NamedTuple):
    plan: Plan
    params: list[Any]  # Those of the first query. The steps replace the ones that vary.
    steps: list[tuple[int, Any, range | None]]  # For each value: its place, its field, and its bounds.


class Rehearsed(Exception):
    """Ends Django's evaluation once its query is known."""


def bind(read: Read, sketch: Sketch, method: str, evaluate: Callable[[Any], Any]) -> Bound | None:
    """`evaluate` is Django's own method for the sketched queryset. It is called only the first time."""
    known, connection = read.runtime.plans, read.connection
    key = (sketch.shape, method, read.identity.entries)
    if (recipe := known.get(key, Rehearsed)) is Rehearsed:
        if not _is_in_bounds(sketch, connection):
            return None  # Other values may do.
        bound = _rehearse(read, sketch, evaluate)
        recipe = known.keep(key, bound and _learn(read, sketch, bound), PLAN_WEIGHT)
    if recipe is None:
        return None
    params = recipe.params.copy()
    for at, (place, field, bounds) in enumerate(recipe.steps):
        value = sketch.values[at]
        if bounds is not None and value not in bounds:
            return None
        params[place] = field.get_db_prep_value(value, connection, prepared=True)
    return Bound(recipe.plan, tuple(params))


def _is_in_bounds(sketch: Sketch, connection: Any) -> bool:
    limits = (condition.bounds(connection) for condition in sketch.shape.conditions)
    return all(bounds is None or value in bounds for value, bounds in zip(sketch.values, limits, strict=True))


def _rehearse(read: Read, sketch: Sketch, evaluate: Callable[[Any], Any]) -> Bound | None:
    found: list[Bound | None] = [None]

    def note(compiler: Any) -> Any:
        # With an aggregate in its WHERE clause, or a subquery around it, the values are not told apart.
        tree = compiler.query.where
        if len(tree.children) == len(sketch.shape.template.where.children) and not tree.contains_aggregate:
            found[0] = plans.bind(read, compiler)
        raise Rehearsed

    queryset = copy_of(read.queryset, sketch)
    queryset._db = read.connection.alias
    with suppress(Exception), verification.replaying():
        intercepting(read.model, note, lambda: evaluate(queryset))
    return found[0]


def _learn(read: Read, sketch: Sketch, bound: Bound) -> Recipe | None:
    """Find each value among the parameters, and check that its field alone converts it."""
    if bound.plan.depends_on_time_zone:
        return None
    query, connection = sketch.query(), read.connection
    compiler = query.get_compiler(connection=connection)
    params, starts = list(bound.plan.before), []
    for lookup in query.where.children:
        starts.append(len(params))
        params += compiler.compile(lookup)[1]
    starts.append(len(params))
    params += bound.plan.after
    steps = []
    for condition, value in zip(sketch.shape.conditions, sketch.values, strict=True):
        place, end = starts[condition.place : condition.place + 2]
        converted = condition.target.get_db_prep_value(value, connection, prepared=True)
        if repr(params[place:end]) != repr([converted]):
            return None
        steps.append((place, condition.target, condition.bounds(connection)))
    return Recipe(bound.plan, params, steps) if repr(params) == repr(list(bound.params)) else None
