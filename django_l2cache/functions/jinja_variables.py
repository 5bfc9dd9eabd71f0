"""Sees which variables a Jinja2 fragment reads through other templates, and keys Jinja2's own values."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from types import CodeType
from typing import Any

from jinja2 import Environment, Template, Undefined
from jinja2.runtime import Context, Macro
from jinja2.utils import Cycler, Joiner, Namespace, missing

from ..core.keys import digest_of
from ..core.reasons import Bypass, Reason
from .contents import PLAIN, parts_of
from .decorator import described_code
from .keyed_calls import ALL_VARIABLES
from .recorders import running_code


def note_variable(name: str) -> None:
    """A context does not know the fragments around it, so each that is running looks the name up itself."""
    for code in running_code():
        if isinstance(code.variables, Variables):
            code.note_variable(name)


class WatchedContext(Context):
    def resolve_or_missing(self, key: str) -> Any:
        note_variable(key)
        return super().resolve_or_missing(key)

    def __contains__(self, name: str) -> bool:
        note_variable(name)
        return super().__contains__(name)

    def get_all(self) -> dict[str, Any]:
        # Jinja2 hands everything to each template that it includes, whose own reads are then seen.
        caller = sys._getframe(1).f_globals
        if "__jinja_template__" not in caller and sys._getframe(1).f_code is not Context.derived.__code__:
            note_variable(ALL_VARIABLES)
        return super().get_all()


def watched(kind: type[Context]) -> type[Context]:
    return kind if issubclass(kind, WatchedContext) else type(kind.__name__, (WatchedContext, kind), {})


class Variables(Mapping[str, object]):
    """The variables at a fragment's place in its template."""

    def __init__(self, context: Context, with_locals: Context) -> None:
        self._context, self._with_locals = context, with_locals

    def __getitem__(self, name: str) -> object:
        value = self._with_locals.resolve_or_missing(name)
        if value is missing or _is_global(self._context.environment, name, value):
            raise KeyError(name)
        # A macro or a block sees the variable that a local one hides.
        hidden = self._context.resolve_or_missing(name)
        is_hiding = hidden is not value and hidden is not missing
        return (
            (value, hidden)
            if is_hiding and not _is_global(self._context.environment, name, hidden)
            else value
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._with_locals.get_all())

    def __len__(self) -> int:
        return len(self._with_locals.get_all())

    def peek(self, name: str) -> object:
        return self._with_locals.parent.get(name)


def _is_global(environment: Environment, name: str, value: object) -> bool:
    """The environment's functions and objects belong to the release, as those of a module do."""
    return type(value) not in PLAIN and environment.globals.get(name) is value


@parts_of.register
def _parts_of_macro(macro: Macro) -> object:
    """A macro holds the variables that the template around it had already looked up or set."""
    function: Any = macro._func
    environment, held = macro._environment, {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The template has yet to set the variable.
            variable = name.split("_", 2)[-1]  # Jinja2 calls the variable x "l_0_x".
            if name.startswith("l_") and not _is_global(environment, variable, cell.cell_contents):
                held[name] = cell.cell_contents
            elif name == "resolve":  # An imported macro looks names up in a context of its own.
                given = cell.cell_contents.__self__.parent
                named = [each for each in function.__code__.co_consts if type(each) is str and each in given]
                held |= {
                    each: given[each] for each in named if not _is_global(environment, each, given[each])
                }
    return _digest_of_code(function.__code__), held


@parts_of.register
def _parts_of_template(template: Template) -> object:
    functions: list[Any] = [template.root_render_func, *template.blocks.values()]
    return [_digest_of_code(function.__code__) for function in functions]


@parts_of.register(Cycler)
@parts_of.register(Joiner)
@parts_of.register(Namespace)
def _refuse_changeable(value: object) -> object:
    raise Bypass(Reason.SIDE_EFFECT, f"may change a {type(value).__name__.lower()} from outside")


parts_of.register(Undefined, lambda undefined: undefined._undefined_name)


@lru_cache(maxsize=1024)
def _digest_of_code(code: CodeType) -> bytes:
    return digest_of(repr(described_code(code)))
