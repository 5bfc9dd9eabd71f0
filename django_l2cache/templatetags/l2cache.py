"""{% l2cache "namespace" %} caches a fragment until anything that it read changes."""

from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

from django.conf import settings
from django.template import Context, Engine, Library, Node, NodeList, Template, TemplateSyntaxError
from django.template.backends import django as backend
from django.template.base import FilterExpression, Parser, Token
from django.template.defaulttags import CycleNode, ResetCycleNode
from django.template.library import InclusionNode
from django.template.loader_tags import BLOCK_CONTEXT_KEY, BlockNode, ExtendsNode, IncludeNode
from django.utils.functional import SimpleLazyObject
from django.utils.safestring import SafeString

from ..core.keys import digest_of
from ..core.reasons import Bypass, Reason
from ..engine.recorder import mark_uncacheable
from ..functions.calls import CacheTarget
from ..functions.contents import parts_of
from ..functions.fragments import OPTIONS, Surroundings, fragment_call
from ..functions.keyed_calls import ALL_VARIABLES, KeyedCall
from ..functions.release import name_of_template
from ..functions.secrets import NAMES
from ..utils.interrupts import reraise_interrupt

register = Library()

# The keys that Django itself puts into a render_context, besides nodes.
DJANGOS_KEYS = frozenset({"True", "False", "None", BLOCK_CONTEXT_KEY, ExtendsNode.context_key})
ADDS_TO_BLOCK = Bypass(Reason.SIDE_EFFECT, "adds to a block of sekizai")
FOLLOWS_LOOP = Bypass(Reason.SIDE_EFFECT, "advances a tag such as cycle or ifchanged for a loop around it")

parts_of.register(backend.Template, lambda wrapper: wrapper.template)
parts_of.register(BlockNode, lambda block: block.name)  # The templates that fill it are in the key.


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
    nodelist = parser.parse(("endl2cache",))
    parser.delete_first_token()
    source = [(each.token_type.value, each.contents) for each in (token, *remaining[len(parser.tokens) :])]
    origin: Any = parser.origin
    name = f"{origin and origin.template_name or 'template'}:{token.lineno}"
    version = digest_of(repr((source, len(remaining)))).hex()[:16]
    fragment = Fragment(name, version, values[0], values[1:], options, nodelist)
    fragment.has_blocks = any(text.startswith("block ") or "block.super" in text for _, text in source)
    return fragment


class Fragment(Node):
    has_blocks = False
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
        if self.follows_loop and _peek(context, "forloop"):
            call.bypass(FOLLOWS_LOOP)
            return self.nodelist.render(context)
        return SafeString(call.run(partial(self._render_watched, context, call)))

    def _call(self, context: Any) -> KeyedCall:
        options = {name: value.resolve(context) for name, value in self.options.items()}
        listed = {value.token: value.resolve(context) for value in self.vary}
        if shared := _shared_by_tags(context):
            listed["render_context"] = shared
        version = self.version + (name_of_template(self.origin) if self.origin else "")
        target = CacheTarget(str(self.namespace.resolve(context)), self.name, version, Fragment, None)
        engine = context.template and _described(context.template.engine)
        family = _family(context) if self.has_blocks else None
        formats = context.autoescape, context.use_l10n, context.use_tz
        around = Surroundings(
            settings=(engine, family, *formats),
            variables=ChainMap(*reversed(context.dicts)),
            peek=partial(_peek, context),
            request=getattr(context, "request", None) or _peek(context, "request"),
        )
        try:
            return fragment_call(target, listed, options, around)
        except ValueError as error:
            reraise_interrupt(error)
            raise TemplateSyntaxError(f"l2cache: {error}") from None

    def _render_watched(self, context: Context, call: KeyedCall) -> str:
        states = _states_of_tags(context)
        with _watching_variables(context, call):
            text = self.nodelist.render(context)
        now = _states_of_tags(context)
        changed = [key for key in now if key not in states or states[key] is not now[key]]
        for key in (key for key in changed if not isinstance(key, Node)):
            why = Bypass(Reason.SIDE_EFFECT, f"sets {key!r} in the render_context")
            call.recorder.mark_uncacheable(why, propagate=False)
        cycles = self.nodelist.get_nodes_by_type(CycleNode)
        resets: list[Any] = self.nodelist.get_nodes_by_type(ResetCycleNode)
        is_following = _peek(context, "forloop") and (cycles or any(isinstance(key, Node) for key in changed))
        if is_following or any(reset.node not in cycles for reset in resets):
            self.follows_loop = True
            call.recorder.mark_uncacheable(FOLLOWS_LOOP, propagate=False)
        return str.__str__(text)


@lru_cache(maxsize=32)
def _described(engine: Engine) -> str:
    """The engine decides what a fragment includes, and what its tags mean."""
    settings = (engine.dirs, engine.app_dirs, engine.loaders, engine.string_if_invalid, engine.builtins)
    return digest_of(repr((settings, sorted(engine.libraries.items())))).hex()[:16]


@parts_of.register
def _parts_of_template(template: Template) -> object:
    return _described(template.engine), template.name, template.source


def _family(context: Any) -> str:
    """Name the templates that extend one another here, since any of them may fill a block."""
    in_force = context.render_context.get(BLOCK_CONTEXT_KEY)
    blocks = [block for each in in_force.blocks.values() for block in each] if in_force else []
    return " ".join(sorted({name_of_template(block.origin) for block in blocks}))


def _shared_by_tags(context: Any) -> list[tuple[object, object]]:
    """Return what the project's tags tell one another, such as that a script has been shown."""
    return [
        (key, state)
        for layer in context.render_context.dicts
        for key, state in layer.items()
        if key not in DJANGOS_KEYS and not isinstance(key, Node)
    ]


def _states_of_tags(context: Any) -> dict[object, object]:
    """Return what tags keep for their next use in this rendering, apart from loaded templates."""
    loop = _peek(context, "forloop")
    holders = (*context.render_context.dicts, loop if isinstance(loop, dict) else {})
    return {
        key: state
        for holder in holders
        for key, state in holder.items()
        if not isinstance(key, IncludeNode | InclusionNode)
    }


def _peek(context: Any, name: str) -> object:
    """Return a variable from outside all fragments' own layers, which no fragment then counts as read."""
    layers = (layer for layer in reversed(context.dicts) if not isinstance(layer, FragmentLayer))
    return next((layer[name] for layer in layers if name in layer), None)


class FragmentLayer(dict[str, object]):
    """The context's layer at which a fragment begins. A lookup that passes it reads an outer variable."""

    def __init__(self, note: Callable[[str], None], stand_ins: dict[str, object]) -> None:
        super().__init__(stand_ins)
        self._note = note

    def __contains__(self, name: object) -> bool:
        if not (is_here := super().__contains__(name)):
            self._note(str(name))
        return is_here

    def __iter__(self) -> Iterator[str]:
        self._note(ALL_VARIABLES)
        return super().__iter__()

    def keys(self) -> Any:
        """Context.flatten() comes here, since dict.update() calls keys() on a class with its own __iter__."""
        self._note(ALL_VARIABLES)
        return super().keys()

    def items(self) -> Any:
        self._note(ALL_VARIABLES)
        return super().items()

    def get(self, name: str, default: object = None) -> object:
        return self[name] if name in self else default  # noqa: SIM401


@contextmanager
def _watching_variables(context: Any, call: KeyedCall) -> Iterator[None]:
    """See which variables a fragment reads, and refuse to store one that sets any."""
    stand_ins = _stand_ins(context, call)
    before = [(layer, dict(dict.items(layer))) for layer in context.dicts if isinstance(layer, dict)]
    context.dicts.append(top := FragmentLayer(call.note, stand_ins))
    try:
        yield
    finally:
        # A tag that calls context.update() leaves a further layer, which the rest of the page sees.
        place = next((place for place, layer in enumerate(context.dicts) if layer is top), len(before))
        left_over = context.dicts[place + 1 :]
        del context.dicts[place:]
        assigned = _changes(top, stand_ins)
        for name, value in assigned.items():
            context[name] = value
        context.dicts += left_over
        changed = [name for layer, old in before for name in _changes(layer, old)]
        for name in (*assigned, *changed, *(name for layer in left_over for name in dict.keys(layer))):
            why = Bypass(Reason.SIDE_EFFECT, f"sets the variable {name}")
            call.recorder.mark_uncacheable(why, propagate=False)


def _stand_ins(context: Any, call: KeyedCall) -> dict[str, object]:
    """Make lazy stand-ins for the variables that tags hand on without using, so that only a use counts."""
    on_use: dict[str, Callable[[], None]] = {
        name: partial(mark_uncacheable, why)
        for name, why in NAMES.items()
        if issubclass(type(_peek(context, name)), str)
    }
    sekizai = getattr(settings, "SEKIZAI_VARNAME", "SEKIZAI_CONTENT_HOLDER")
    on_use[sekizai] = partial(call.recorder.mark_uncacheable, ADDS_TO_BLOCK, propagate=False)
    on_use["forloop"] = partial(call.note, "forloop")

    def use(name: str) -> object:
        on_use[name]()
        return call.variables[name]

    return {
        name: SimpleLazyObject(partial(use, name))
        for name in on_use
        if _peek(context, name) not in ("", None)
    }


def _changes(layer: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in dict.items(layer) if name not in old or old[name] is not value}
