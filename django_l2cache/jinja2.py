"""{% l2cache "namespace", vary... %} for Jinja2."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextvars import ContextVar
from functools import cached_property
from typing import Any

from jinja2 import BaseLoader, Environment, TemplateRuntimeError, nodes
from jinja2.ext import Extension
from jinja2.parser import Parser
from jinja2.runtime import Context
from jinja2.utils import Cycler, Joiner, Namespace
from markupsafe import Markup

from .core.keys import digest_of
from .core.reasons import Bypass, Reason
from .engine.recorder import running_code, running_recorder
from .functions.calls import CachedCall, CacheTarget, run_async
from .functions.fragments import IDENTIFYING, OPTIONS, fragment_call
from .runtime import current
from .utils.interrupts import reraise_interrupt

__all__ = ["L2CacheExtension"]

ASSIGNING = (nodes.Assign, nodes.AssignBlock, nodes.Macro, nodes.Import, nodes.FromImport)
OF_MACRO = ("caller", "varargs", "kwargs")  # The body of a call has its own.
# Methods of lists, dictionaries, sets and cyclers.
CHANGING = {
    "append",
    "extend",
    "insert",
    "pop",
    "remove",
    "clear",
    "sort",
    "reverse",
    "popitem",
    "discard",
    "update",
    "setdefault",
    "add",
    "next",
    "reset",
}
CHANGES_OBJECT = Bypass(Reason.SIDE_EFFECT, "changes an object")

_source: ContextVar[str] = ContextVar("l2cache_jinja2_source")  # A digest of the template being compiled.


def _watched(kind: type, *changing: str) -> type:
    """
    Make a subclass whose changes keep any body that began after it was made from being stored.

    A macro or an included template may make the change, where the fragment's own text does not show it.
    """

    def new(cls: type, /, *args: object, **kwargs: object) -> object:
        made: object = object.__new__(cls)
        object.__setattr__(made, "_made_in", running_recorder())
        return made

    def telling(method: Callable[..., object]) -> Callable[..., object]:
        def change(self: object, /, *args: object) -> object:
            made_in = object.__getattribute__(self, "_made_in")
            for body in running_code():
                if made_in and made_in.is_within(body):
                    break
                body.mark_uncacheable(CHANGES_OBJECT, propagate=False)
            return method(self, *args)

        return change

    methods = {name: telling(getattr(kind, name)) for name in changing}
    return type(kind.__name__, (kind,), {"__new__": new, **methods})


WATCHED = {
    Joiner: _watched(Joiner, "__call__"),
    Cycler: _watched(Cycler, "next", "__next__", "reset"),
    Namespace: _watched(Namespace, "__setitem__"),
}


class L2CacheExtension(Extension):
    tags = {"l2cache"}

    def __init__(self, environment: Environment) -> None:
        super().__init__(environment)
        for kind, watched in WATCHED.items():
            if environment.globals.get(name := kind.__name__.lower()) is kind:
                environment.globals[name] = watched

    def preprocess(self, source: str, name: str | None, filename: str | None = None) -> str:
        _source.set(digest_of(source).hex())
        return source

    def parse(self, parser: Parser) -> nodes.Node | list[nodes.Node]:
        line = next(parser.stream).lineno
        values, options = _parse_arguments(parser, line)
        body = parser.parse_statements(("name:endl2cache",), drop_needle=True)
        name = nodes.Const(f"{parser.name or 'template'}:{line}")
        if effect := _effect_of(body):
            # It stays in its place, since as the body of a call it would have a scope of its own.
            counting = self.call_method("_bypass", [values[0], name, nodes.Const(effect)])
            return [nodes.ExprStmt(counting, lineno=line), *body]
        version = digest_of(repr((parser.filename, _source.get(), parser.free_identifier().name))).hex()[:16]
        whole = nodes.Template(body)
        has_blocks = whole.find(nodes.Block) is not None or any(
            each.name in ("self", "super") for each in whole.find_all(nodes.Name)
        )
        known = [name, nodes.Const(version), nodes.Const(has_blocks), nodes.ContextReference()]
        identified = list(_identified(values[1:]))
        call = self.call_method("_render", [*known, nodes.List(identified), *values], options)
        return nodes.CallBlock(call, [], [], body).set_lineno(line)

    @cached_property
    def _settings(self) -> str:
        """The environment decides what a fragment includes."""
        return digest_of(repr(_described(self.environment.loader))).hex()[:16]

    def _render(
        self,
        name: str,
        version: str,
        has_blocks: bool,
        context: Context,
        identified: list[object],
        namespace: object,
        /,
        *vary: object,
        caller: Callable[[], Any],
        **options: object,
    ) -> str | Awaitable[str]:
        blocks = (block for each in context.blocks.values() for block in each) if has_blocks else ()
        # Any template that extends this one may fill a block. One made from a string is told by its code.
        family = " ".join(sorted({_file_of(block) for block in blocks}))
        target = CacheTarget(str(namespace), name, version, L2CacheExtension, None)
        rendering = (self._settings, family, bool(context.eval_ctx.autoescape))
        as_text = Markup if context.eval_ctx.autoescape else str

        def new_call() -> CachedCall:
            try:
                request = context.get("request")
                return fragment_call(target, vary, identified, options, rendering, context.get, request)
            except ValueError as error:
                reraise_interrupt(error)
                raise TemplateRuntimeError(f"l2cache: {error}") from None

        async def body() -> str:
            return str.__str__(await caller())

        async def render_async() -> str:
            return as_text(await run_async(new_call, body))

        if self.environment.is_async:
            return render_async()
        return as_text(new_call().run(lambda: str.__str__(caller())))

    def _bypass(self, namespace: object, name: str, effect: str) -> None:
        why = Bypass(Reason.SIDE_EFFECT, effect)
        current().namespace(str(namespace)).counters.bypass(L2CacheExtension, name, why)


def _parse_arguments(parser: Parser, line: int) -> tuple[list[nodes.Expr], list[nodes.Keyword]]:
    values, options = [], []
    stream = parser.stream
    while stream.current.type != "block_end":
        if stream.current.type == "name" and stream.look().type == "assign":
            if (name := next(stream).value) not in OPTIONS:
                parser.fail(f"l2cache has no option {name!r}. It takes: {', '.join(OPTIONS)}.", line)
            next(stream)
            options.append(nodes.Keyword(name, parser.parse_expression()))
        else:
            values.append(parser.parse_expression())
        stream.skip_if("comma")
    if not values:
        parser.fail('l2cache needs the name of a namespace, as in {% l2cache "catalog" %}.', line)
    return values, options


def _identified(values: Iterable[Any]) -> Iterator[nodes.Expr]:
    """Yield the objects whose `pk` or `id` is taken, except in parts that may go unevaluated."""
    for each in values:
        if isinstance(each, nodes.Getattr | nodes.Getitem):
            name = each.attr if isinstance(each, nodes.Getattr) else getattr(each.arg, "value", None)
            if name in IDENTIFYING:
                yield each.node
        elif isinstance(each, nodes.CondExpr):
            continue
        elif isinstance(each, nodes.And | nodes.Or):
            yield from _identified([each.left])
        else:
            yield from _identified(each.iter_child_nodes())


def _effect_of(body: list[nodes.Node]) -> str | None:
    """Say what the body does to the rest of the template."""
    whole = nodes.Template(body)
    if any(
        isinstance(each, ASSIGNING)
        for each in _outside(body, nodes.For, nodes.With, nodes.CallBlock, nodes.Block)
    ):
        return "sets a variable"
    if any(each.name in OF_MACRO for each in whole.find_all(nodes.Name)):
        return "uses what its macro was called with"
    calls = (each.node for each in whole.find_all(nodes.Call))
    methods = {each.attr for each in calls if isinstance(each, nodes.Getattr)}
    if whole.find(nodes.NSRef) or whole.find(nodes.ExprStmt) or not methods.isdisjoint(CHANGING):
        return CHANGES_OBJECT.detail
    for each in _outside(body, nodes.For):
        is_of_loop = isinstance(each, nodes.Getattr) and getattr(each.node, "name", "") == "loop"
        if isinstance(each, nodes.Break | nodes.Continue) or (
            is_of_loop and each.attr in ("changed", "cycle")
        ):
            return "advances a loop around it"
    return None


def _outside(body: Iterable[nodes.Node], *scopes: type[nodes.Node]) -> Iterator[Any]:
    for node in body:
        yield node
        if not isinstance(node, scopes):
            yield from _outside(node.iter_child_nodes(), *scopes)


def _file_of(block: Any) -> str:
    code, name = block.__code__, block.__globals__["name"]
    return repr((name, code.co_filename) if name else (code.co_code, code.co_consts, code.co_names))


def _described(value: object) -> object:
    if isinstance(value, BaseLoader):
        value = vars(value)
    if isinstance(value, dict):
        return [(name, _described(each)) for name, each in value.items()]
    return [_described(each) for each in value] if isinstance(value, list | tuple) else value
