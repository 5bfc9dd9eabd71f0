"""{% l2cache "namespace" vary... %} caches a fragment until anything that it read changes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

from django.conf import settings
from django.template import Context, Engine, Library, Node, NodeList, TemplateSyntaxError
from django.template.base import FilterExpression, Parser, Token
from django.template.defaulttags import CycleNode, IfChangedNode, ResetCycleNode
from django.template.loader_tags import BLOCK_CONTEXT_KEY
from django.utils.functional import SimpleLazyObject
from django.utils.safestring import SafeString

from ..core.keys import digest_of
from ..core.reasons import Bypass, Reason
from ..engine.recorder import Recorder, mark_uncacheable
from ..functions.calls import CachedCall, CacheTarget
from ..functions.fragments import IDENTIFYING, OPTIONS, fragment_call
from ..functions.secrets import NAMES
from ..utils.interrupts import reraise_interrupt

register = Library()

SETS_VARIABLE = Bypass(Reason.SIDE_EFFECT, "sets a variable")
ADDS_TO_BLOCK = Bypass(Reason.SIDE_EFFECT, "adds to a block of sekizai")
FOLLOWS_LOOP = Bypass(Reason.SIDE_EFFECT, "advances cycle or ifchanged for a loop around it")


@register.tag
def l2cache(parser: Parser, token: Token) -> "Fragment":
    values, options = [], {}
    for bit in token.split_contents()[1:]:
        name, equals, value = bit.partition("=")
        if not equals or not name.isidentifier():
            values.append(parser.compile_filter(bit))
        elif name in OPTIONS:
            options[name] = parser.compile_filter(value)
        else:
            raise TemplateSyntaxError(f"l2cache has no option {name!r}. It takes: {', '.join(OPTIONS)}.")
    if not values:
        raise TemplateSyntaxError('l2cache needs the name of a namespace, as in {% l2cache "catalog" %}.')
    remaining: list[Any] = list(parser.tokens)  # The last is the next.
    body = parser.parse(("endl2cache",))
    parser.delete_first_token()
    source = [(each.token_type.value, each.contents) for each in (token, *remaining[len(parser.tokens) :])]
    origin: Any = parser.origin
    name = f"{origin and origin.template_name or 'template'}:{token.lineno}"
    # A template made from a string has no name, so all of the text after the tag stands for it.
    place = len(remaining) if origin and origin.template_name else [each.contents for each in remaining]
    version = digest_of(repr((origin and origin.name, source, place))).hex()[:16]
    fragment = Fragment(name, version, values[0], values[1:], options, body)
    fragment.has_blocks = any(text.startswith("block ") or "block.super" in text for _, text in source)
    variables = [value.var for value in values[1:]]
    variables += [each for value in values[1:] for _, given in value.filters for _, each in given]
    paths = [path for each in variables if (path := getattr(each, "lookups", None)) and path[1:]]
    fragment.identified = [parser.compile_filter(".".join(p[:-1])) for p in paths if p[-1] in IDENTIFYING]
    return fragment


class Fragment(Node):
    has_blocks = False
    identified: Sequence[FilterExpression] = ()
    follows_loop = False  # Known from the first rendering that does, which no hit can have spared.

    def __init__(
        self,
        name: str,
        version: str,
        namespace: FilterExpression,
        vary: list[FilterExpression],
        options: dict[str, FilterExpression],
        nodelist: NodeList,
    ) -> None:
        self.name, self.version, self.namespace = name, version, namespace
        self.vary, self.options, self.nodelist = vary, options, nodelist

    def render(self, context: Context) -> SafeString:
        call = self._call(context)
        if self.follows_loop and "forloop" in context:
            call.bypass(FOLLOWS_LOOP)
            return self.nodelist.render(context)
        return SafeString(call.run(partial(self._render_watched, context, call)))

    def _call(self, context: Any) -> CachedCall:
        options = {name: value.resolve(context) for name, value in self.options.items()}
        vary = [value.resolve(context) for value in self.vary]
        identified = [value.resolve(context, ignore_failures=True) for value in self.identified]
        target = CacheTarget(str(self.namespace.resolve(context)), self.name, self.version, Fragment, None)
        engine = context.template and _described(context.template.engine)
        family = _family(context) if self.has_blocks else None
        formats = context.autoescape, context.use_l10n, context.use_tz
        rendering = (engine, family, *formats, _current_app(context))
        request = getattr(context, "request", None) or context.get("request")
        try:
            return fragment_call(target, vary, identified, options, rendering, context.get, request)
        except ValueError as error:
            reraise_interrupt(error)
            raise TemplateSyntaxError(f"l2cache: {error}") from None

    def _render_watched(self, context: Context, call: CachedCall) -> str:
        followers = _loop_followers(context)
        with _watching_variables(context, call.recorder):
            text = self.nodelist.render(context)
        cycles = self.nodelist.get_nodes_by_type(CycleNode)
        resets: list[Any] = self.nodelist.get_nodes_by_type(ResetCycleNode)
        is_following = "forloop" in context and (cycles or _loop_followers(context) != followers)
        if is_following or any(reset.node not in cycles for reset in resets):
            self.follows_loop = True
            call.recorder.mark_uncacheable(FOLLOWS_LOOP, propagate=False)
        return str.__str__(text)


@lru_cache(maxsize=32)
def _described(engine: Engine) -> str:
    """The engine decides what a fragment includes, and what its tags mean."""
    settings = (engine.dirs, engine.app_dirs, engine.loaders, engine.string_if_invalid, engine.builtins)
    return digest_of(repr((settings, sorted(engine.libraries.items())))).hex()[:16]


def _family(context: Any) -> str:
    """Name the templates that extend one another here, since any of them may fill a block."""
    in_force = context.render_context.get(BLOCK_CONTEXT_KEY)
    blocks = [block for each in in_force.blocks.values() for block in each] if in_force else []
    source = context.render_context.template.source  # Stands for one that was made from a string.
    return " ".join(sorted({block.origin.name if block.origin.template_name else source for block in blocks}))


def _current_app(context: Context) -> object:
    """The url tag goes by it, where one app is included under several namespaces."""
    request: Any = getattr(context, "request", None)
    if hasattr(request, "current_app"):
        return request.current_app
    return getattr(getattr(request, "resolver_match", None), "namespace", None)


def _loop_followers(context: Context) -> set[object]:
    """Return the tags that keep a state from one turn of the loop to the next."""
    loop = context.get("forloop")
    keys = (*context.render_context, *(loop if isinstance(loop, dict) else ()))
    return {key for key in keys if isinstance(key, CycleNode | IfChangedNode)}


@contextmanager
def _watching_variables(context: Any, recorder: Recorder) -> Iterator[None]:
    """Refuse to store a fragment that changes the context, or takes a secret that is a plain text from it."""
    spies = {
        name: SimpleLazyObject(partial(_reveal, value, why))
        for name, why in NAMES.items()
        if issubclass(type(value := context.get(name)), str) and value
    }
    if (name := getattr(settings, "SEKIZAI_VARNAME", "SEKIZAI_CONTENT_HOLDER")) in context:
        spies[name] = SimpleLazyObject(partial(_reveal, context[name], ADDS_TO_BLOCK, recorder))
    before = [(layer, dict(layer)) for layer in context.dicts if isinstance(layer, dict)]
    top = context.push(spies)
    try:
        yield
    finally:
        context.pop()
        assigned = _changes(top, spies)
        if assigned or any(_changes(layer, old) for layer, old in before):
            recorder.mark_uncacheable(SETS_VARIABLE, propagate=False)
        for name, value in assigned.items():  # The rest of the page sees them, as it would without the tag.
            context[name] = value


def _changes(layer: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in layer.items() if name not in old or old[name] is not value}


def _reveal(value: object, why: Bypass, recorder: Recorder | None = None) -> object:
    if recorder is None:
        mark_uncacheable(why)
    else:
        recorder.mark_uncacheable(why, propagate=False)
    return value
