"""{% l2cache "namespace" %} for Jinja2."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextvars import ContextVar
from functools import lru_cache
from itertools import pairwise
from typing import Any

from jinja2 import BaseLoader, Environment, TemplateRuntimeError, nodes
from jinja2.ext import Extension
from jinja2.parser import Parser
from jinja2.runtime import Context
from markupsafe import Markup

from .core.keys import digest_of
from .core.reasons import Bypass, Reason
from .functions.awaiting import run_async
from .functions.calls import CacheTarget
from .functions.fragments import OPTIONS, Surroundings, fragment_call
from .functions.jinja_variables import Variables, WatchedContext, note_variable, watched
from .functions.keyed_calls import KeyedCall
from .runtime import current
from .utils.interrupts import reraise_interrupt

__all__ = ["L2CacheExtension"]

ASSIGNING = (nodes.Assign, nodes.AssignBlock, nodes.Macro, nodes.Import, nodes.FromImport)
OF_MACRO = ("caller", "varargs", "kwargs")  # The body of a call has its own.
# Methods of lists, dictionaries and sets.
CHANGING = frozenset(
    {"append", "extend", "insert", "pop", "remove", "clear", "sort", "reverse"}
    | {"popitem", "discard", "update", "setdefault", "add"}
)
LOOP_POSITION = {"index", "index0", "revindex", "revindex0", "first", "last", "length", "depth", "depth0"}

_source: ContextVar[str] = ContextVar("l2cache_jinja2_source")  # The template that is being compiled.


class L2CacheExtension(Extension):
    tags = {"l2cache"}

    def __init__(self, environment: Environment) -> None:
        super().__init__(environment)
        environment.context_class = watched(environment.context_class)

    def preprocess(self, source: str, name: str | None, filename: str | None = None) -> str:
        _source.set(source)
        return source

    def parse(self, parser: Parser) -> nodes.Node | list[nodes.Node]:
        line = next(parser.stream).lineno
        values, options = _parse_arguments(parser, line)
        body = parser.parse_statements(("name:endl2cache",), drop_needle=True)
        name = nodes.Const(f"{parser.name or 'template'}:{line}")
        if effect := _effect_of(body) or _place_of(parser):
            # It stays in its place, since as the body of a call it would have a scope of its own.
            counting = self.call_method("_bypass", [values[0], name, nodes.Const(effect)])
            return [nodes.ExprStmt(counting, lineno=line), *body]
        version = digest_of(repr((parser.filename, _source.get(), parser.free_identifier().name))).hex()[:16]
        whole = nodes.Template(body)
        has_blocks = whole.find(nodes.Block) is not None or any(
            each.name in ("self", "super") for each in whole.find_all(nodes.Name)
        )
        position, names = _reads_of(body)
        known = [name, nodes.Const(version), nodes.Const(has_blocks), nodes.Const(names)]
        contexts = [nodes.ContextReference(), nodes.DerivedContextReference()]
        call = self.call_method("_render", [*known, *contexts, *values, *position], options)
        return nodes.CallBlock(call, [], [], body).set_lineno(line)

    def _render(
        self,
        name: str,
        version: str,
        has_blocks: bool,
        names: tuple[str, ...],
        context: Context,
        with_locals: Context,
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
        variables = Variables(context, with_locals)
        settings = (_settings_of(self.environment), family, bool(context.eval_ctx.autoescape))
        around = Surroundings(settings, variables, variables.peek, variables.peek("request"))
        listed = {f"value {place}": value for place, value in enumerate(vary, 1)}
        as_text = Markup if context.eval_ctx.autoescape else str

        def new_call() -> KeyedCall:
            try:
                return fragment_call(target, listed, options, around)
            except ValueError as error:
                reraise_interrupt(error)
                raise TemplateRuntimeError(f"l2cache: {error}") from None

        def render() -> Any:
            for each in names:
                note_variable(each)
            return caller()

        async def render_text() -> str:
            return str.__str__(await render())

        async def render_async() -> str:
            return as_text(await run_async(new_call, render_text))

        if not isinstance(context, WatchedContext):
            self._bypass(namespace, name, "runs with a context_class that was set after the extension")
            return caller()  # type: ignore[no-any-return]
        if self.environment.is_async:
            return render_async()
        return as_text(new_call().run(lambda: str.__str__(render())))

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


def _reads_of(body: list[nodes.Node]) -> tuple[list[nodes.Expr], tuple[str, ...]]:
    """Return what the fragment's own text reads of the position in an outer loop, and the names it loads."""
    everything = _outside(body)
    names = {each.name for each in everything if isinstance(each, nodes.Name) and each.ctx == "load"}
    names -= {"loop", "self", "super"}
    of_outer_loop = [each for each in _of_outer_loop(body) if _is_loop(each)]
    asked = [each.attr for each in _of_outer_loop(body) if _is_of_loop(each) and each.attr in LOOP_POSITION]
    if len(asked) < len(of_outer_loop):  # The loop cannot be compared, so the fragment runs uncached.
        names.add("loop")
    loop = nodes.Name("loop", "load")
    is_in_loop = nodes.Test(loop, "defined", [], [], None, None)
    position: list[nodes.Expr] = [
        nodes.CondExpr(is_in_loop, nodes.Getattr(loop, each, "load"), nodes.Const(None)) for each in asked
    ]
    return position, tuple(sorted(names))


def _of_outer_loop(body: Iterable[nodes.Node]) -> Iterator[Any]:
    """Yield the nodes in which `loop` is not that of a loop inside the fragment."""
    for node in _outside(body, nodes.For):
        yield node
        if isinstance(node, nodes.For):
            yield from _of_outer_loop([node.iter, *node.else_, *filter(None, [node.test])])


def _is_loop(node: nodes.Node) -> bool:
    return isinstance(node, nodes.Name) and node.name == "loop"


def _is_of_loop(node: nodes.Node) -> bool:
    return isinstance(node, nodes.Getattr) and _is_loop(node.node)


def _effect_of(body: list[nodes.Node]) -> str | None:
    """Say what the fragment does to the rest of the template."""
    whole = nodes.Template(body)
    for each in _outside(body, nodes.For, nodes.With, nodes.CallBlock, nodes.Block):
        if isinstance(each, ASSIGNING):
            return f"sets a variable in line {each.lineno}"
    if any(each.name in OF_MACRO for each in whole.find_all(nodes.Name)):
        return "uses what its macro was called with"
    calls = (each.node for each in whole.find_all(nodes.Call))
    methods = {each.attr for each in calls if isinstance(each, nodes.Getattr)}
    if whole.find(nodes.NSRef) or whole.find(nodes.ExprStmt) or not methods.isdisjoint(CHANGING):
        return "changes an object"
    for each in _of_outer_loop(body):
        is_advancing = _is_of_loop(each) and each.attr in ("changed", "cycle")
        if is_advancing or isinstance(each, nodes.Break | nodes.Continue):
            return "advances a loop around it"
    return None


def _place_of(parser: Parser) -> str | None:
    """Jinja2 drops the text that stands outside a child template's blocks, but not what a call prints."""
    if {"block", "macro"}.isdisjoint(getattr(parser, "_tag_stack", ())) and "extends" in _source.get():
        tokens = pairwise(each for each in parser.environment.lex(_source.get()) if each[1] != "whitespace")
        if any(first[1].endswith("_begin") and second[2] == "extends" for first, second in tokens):
            return "stands outside the blocks of a template that extends another"
    return None


def _outside(body: Iterable[nodes.Node], *scopes: type[nodes.Node]) -> Iterator[Any]:
    for node in body:
        yield node
        if not isinstance(node, scopes):
            yield from _outside(node.iter_child_nodes(), *scopes)


def _file_of(block: Any) -> str:
    code, name = block.__code__, block.__globals__["name"]
    return repr((name, code.co_filename) if name else (code.co_code, code.co_consts, code.co_names))


@lru_cache(maxsize=32)
def _settings_of(environment: Environment) -> str:
    """The environment decides what a fragment includes, and how its text is read."""
    options = {name: each for name, each in vars(environment).items() if isinstance(each, str | bool | type)}
    return digest_of(repr((_described(environment.loader), options))).hex()[:16]


def _described(value: object) -> object:
    if isinstance(value, BaseLoader):
        value = vars(value)
    if isinstance(value, dict):
        return [(name, _described(each)) for name, each in value.items()]
    return [_described(each) for each in value] if isinstance(value, list | tuple) else value
