"""{% l2cache "namespace" vary... %} caches a fragment until anything that it read changes."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from django.template import Context, Library, Node, NodeList, TemplateSyntaxError
from django.template.base import FilterExpression, Parser, Token
from django.template.loader_tags import BLOCK_CONTEXT_KEY
from django.utils import timezone, translation
from django.utils.functional import SimpleLazyObject
from django.utils.safestring import SafeString

from ..querysets.loaded import is_unevaluated
from ..querysets.mixin import checked_timeout
from ..reasons import Bypass, Reason
from ..results.arguments import Arguments, NoExactKey
from ..results.calls import Call, Inputs, Site
from ..transactions.keys import digest_of
from ..transactions.recording import refuse_recording

register = Library()

OPTIONS = ("timeout", "depends_on")
SECRETS = {"csrf_token": "the CSRF token", "csp_nonce": "the CSP nonce"}
TOKEN_WAS_TAKEN = "CSRF_COOKIE_NEEDS_UPDATE"  # get_token() sets this in request.META.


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
    fragment = Fragment(
        name, digest_of(repr((source, place))).hex()[:16], values[0], values[1:], options, body
    )
    fragment.has_blocks = any(text.startswith("block ") or "block.super" in text for _, text in source)
    return fragment


class Fragment(Node):
    has_blocks = False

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
        with closing(self._call(context)) as call:
            if call.find():
                return SafeString(call.result)
            call.declare()
            with call.recorded():
                with _watching_secrets(context):
                    text = self.nodelist.render(context)
                _look_for_secrets(context, text)
            call.store(str.__str__(text))
            return text

    def _call(self, context: Context) -> Call:
        options = {name: value.resolve(context) for name, value in self.options.items()}
        arguments = Arguments()
        family = _family(context) if self.has_blocks else None
        setting = (translation.get_language(), timezone.get_current_timezone_name(), family)
        formats = (context.autoescape, context.use_l10n, context.use_tz)
        try:
            params = tuple([arguments.encode(value.resolve(context)) for value in self.vary])
            timeout = checked_timeout(options["timeout"]) if "timeout" in options else None
            site = Site(str(self.namespace.resolve(context)), self.name, self.version, Fragment, timeout)
            rendering = ("rendering", arguments.encode((*setting, *formats))[1])
            return Call(site, Inputs((*params, rendering), arguments.instances, options.get("depends_on")))
        except NoExactKey as error:
            raise TemplateSyntaxError(
                f"l2cache cannot vary on {error}. Give it plain values or instances."
            ) from None
        except ValueError as error:
            raise TemplateSyntaxError(f"l2cache: {error}") from None


def _family(context: Any) -> str:
    """Name the templates that extend one another here, since any of them may fill a block."""
    in_force = context.render_context.get(BLOCK_CONTEXT_KEY)
    blocks = [block for each in in_force.blocks.values() for block in each] if in_force else []
    source = context.render_context.template.source  # Stands for one that was made from a string.
    return " ".join(sorted({block.origin.template_name or source for block in blocks}))


def _look_for_secrets(context: Context, text: str) -> None:
    """Find one that was taken before the fragment, and passed in under another name."""
    for name in SECRETS:
        if not is_unevaluated(value := context.get(name)) and value and str(value) in text:
            _reveal(name, None)


@contextmanager
def _watching_secrets(context: Context) -> Iterator[None]:
    """Refuse to store a fragment that shows what belongs to one visitor."""
    spies = {
        name: SimpleLazyObject(partial(_reveal, name, context[name])) for name in SECRETS if name in context
    }
    meta = getattr(getattr(context, "request", None) or context.get("request"), "META", {})
    was_taken = meta.pop(TOKEN_WAS_TAKEN, False)
    try:
        with context.push(spies):
            yield
    finally:
        if meta.get(TOKEN_WAS_TAKEN):
            _reveal("csrf_token", None)
        elif was_taken:
            meta[TOKEN_WAS_TAKEN] = True


def _reveal(name: str, value: Any) -> Any:
    refuse_recording(Bypass(Reason.CSRF_TOKEN, SECRETS[name]))
    return value and str(value) if name == "csrf_token" else str(value)
