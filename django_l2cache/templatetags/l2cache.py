"""{% l2cache "namespace" vary... %} caches a fragment until anything that it read changes."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from django.template import Context, Library, Node, NodeList, TemplateSyntaxError
from django.template.base import FilterExpression, Parser, Token
from django.template.loader_tags import BlockNode
from django.utils import timezone, translation
from django.utils.functional import SimpleLazyObject
from django.utils.safestring import SafeString

from ..functions.arguments import Arguments, NoExactKey
from ..functions.calls import Call, Site
from ..orm.mixin import checked_timeout
from ..reasons import Bypass, Reason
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
    place = (
        token.position,
        None if origin and origin.template_name else [each.contents for each in remaining],
    )
    return Fragment(name, digest_of(repr((source, place))).hex()[:16], values[0], values[1:], options, body)


class Fragment(Node):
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
        self.has_blocks = bool(nodelist.get_nodes_by_type(BlockNode))

    def render(self, context: Context) -> SafeString:
        with closing(self._call(context)) as call:
            if call.find():
                return SafeString(call.result)
            call.declare()
            with call.recorded(), _watching_secrets(context):
                text = self.nodelist.render(context)
            call.store(str.__str__(text))
            return text

    def _call(self, context: Context) -> Call:
        options = {name: value.resolve(context) for name, value in self.options.items()}
        arguments = Arguments()
        # A template that extends this one may fill the blocks.
        page = (
            context.template.origin.template_name or context.template.source
            if self.has_blocks and context.template
            else None
        )
        setting = (translation.get_language(), timezone.get_current_timezone_name(), page)
        formats = (context.autoescape, context.use_l10n, context.use_tz)
        try:
            params = tuple([arguments.encode(value.resolve(context)) for value in self.vary])
            timeout = checked_timeout(options["timeout"]) if "timeout" in options else None
            site = Site(str(self.namespace.resolve(context)), self.name, self.version, Fragment, timeout)
            depends_on = [arguments.instances, options.get("depends_on", ())]
            return Call(site, (*params, ("rendering", arguments.encode((*setting, *formats))[1])), depends_on)
        except NoExactKey as error:
            raise TemplateSyntaxError(
                f"l2cache cannot vary on {error}. Give it plain values or instances."
            ) from None
        except ValueError as error:
            raise TemplateSyntaxError(f"l2cache: {error}") from None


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
