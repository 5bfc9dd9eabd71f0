"""The form in which a response is stored, and how a stored one answers a request."""

import gzip
import pickle
import re
from collections.abc import Sequence
from functools import cached_property
from hashlib import blake2b
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

from django import http
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.utils.cache import get_conditional_response
from django.utils.http import parse_http_date_safe

from ..core.entry import Entry
from ..core.frozen import dumps, thaw
from ..core.reasons import Bypass, Reason
from ..functions.comparing import comparable
from ..functions.requests import peek_meta
from ..utils.interrupts import reraise_interrupt, suppress_faults
from .cookies import StoredCookie, set_cookies, split_at_tokens, stored_cookies, token_for

# A hit goes without the headers that tell of one exchange.
PASSING_HEADERS = frozenset(
    {"date", "age", "cache-status", "server-timing", "traceparent", "tracestate", "traceresponse"}
)
PASSING_ENDINGS = ("request-id", "requestid", "correlation-id", "trace-id", "response-time", "runtime")
HEADERS_OF_BODY = ("content-type", "content-length", "content-encoding")
# What REST framework needs to render a response.
API_ATTRIBUTES = ("data", "template_name", "exception", "content_type")
# The attributes of every response, and those that templates and REST framework need only for rendering.
OWN_ATTRIBUTES = frozenset(
    {"headers", "cookies", "closed", "status_code", "text", "_charset", "_container", "_handler_class"}
    | {"_reason_phrase", "_resource_closers", "_has_been_logged", "_pickled_data"}
    | {"context_data", "using", "_is_rendered", "_post_render_callbacks", "_request", *API_ATTRIBUTES}
    | {"accepted_renderer", "accepted_media_type", "renderer_context"}
)


class StoredResponse(NamedTuple):
    """An entry holds this as a plain tuple, since freeze() would pickle any subclass of tuple."""

    status: int
    reason: str | None
    class_name: str  # In django.http. Empty for a response that REST framework has yet to render.
    headers: tuple[tuple[str, str], ...]
    pieces: tuple[bytes, ...]  # The content, which has a CSRF token between each two pieces.
    has_token: bool  # A page may also make a token only to have the cookie set.
    cookies: tuple[StoredCookie, ...]
    attributes: tuple[tuple[str, object], ...]  # Outer middleware goes by such as xframe_options_exempt.
    api_data: bytes  # For REST framework's response: its class and its API_ATTRIBUTES, pickled.

    @classmethod
    def from_response(cls, response: HttpResponse, tokens: Sequence[str]) -> Self:
        is_rendered = getattr(response, "is_rendered", True)
        pieces = split_at_tokens(response.content, tokens) if is_rendered else (b"",)
        # With another token, the content has another ETag.
        headers = [item for item in response.items() if not _is_passing(item[0].lower())]
        headers = [item for item in headers if len(pieces) == 1 or item[0].lower() != "etag"]
        kind = next(each for each in type(response).__mro__ if getattr(http, each.__name__, None) is each)
        return cls(
            status=response.status_code,
            reason=vars(response)["_reason_phrase"],
            class_name=kind.__name__ if is_rendered else "",
            headers=tuple(headers),
            pieces=pieces,
            has_token=bool(tokens),
            cookies=stored_cookies(response),
            attributes=_attributes_of(response),
            api_data=_pickle_api_data(response),
        )

    @classmethod
    def from_entry(cls, entry: Entry) -> Self:
        return cls._make(thaw(entry.value))

    def header(self, name: str) -> str | None:
        return next((value for each, value in self.headers if each.lower() == name), None)

    def readable_content(self) -> bytes:
        """Return the content without its tokens. GZipMiddleware pads at random, so its work is undone."""
        content = b"\0".join(self.pieces)
        if self.header("content-encoding") == "gzip":
            with suppress_faults(Exception):
                return gzip.decompress(content)
        return content

    def parts(self) -> dict[str, object]:
        """Return, each under its name, the parts in which two renderings of one page must agree."""
        parts: dict[str, object] = {"status": self.status, "body": self.readable_content()}
        if not self.class_name:
            parts["body"] = repr(comparable(pickle.loads(self.api_data)[1]))
        for name, value in self.headers:
            # A response from a cache further in counts its seconds down.
            if name.lower() not in ("expires", "content-length", "etag"):
                is_counting = name.lower() == "cache-control"
                parts[f"header {name}"] = re.sub(r"\d+", "", value) if is_counting else value
        parts["language cookie"] = [value for _, value, _ in self.cookies if value is not None]
        return parts

    def with_etag(self) -> Self:
        """Give it an ETag for its status, headers and content, unless it has one or differs by visitor."""
        if self.has_token or not self.class_name or self.header("etag") is not None:
            return self
        digest = blake2b(repr(self.parts()).encode(errors="backslashreplace"), digest_size=16).hexdigest()
        weakness = "W/" if self.header("content-encoding") else ""
        return self._replace(headers=(*self.headers, ("ETag", f'{weakness}"{digest}"')))

    def to_response(self, request: HttpRequest) -> HttpResponse:
        content = token_for(request, self.cookies).join(self.pieces) if self.has_token else self.pieces[0]
        response: HttpResponse
        if not self.class_name:
            kind, api_attributes = pickle.loads(self.api_data)
            response = object.__new__(kind)
            _api_base_of(kind).__init__(response)  # type: ignore[misc]
            vars(response).update(api_attributes, status_code=self.status, _reason_phrase=self.reason)
        else:
            response = object.__new__(
                RenderedApiResponse if self.api_data else getattr(http, self.class_name)
            )
            HttpResponse.__init__(response, content, "", self.status, self.reason)
            if self.api_data:
                vars(response)["_pickled_data"] = self.api_data
        # The headers were checked when they were first set.
        vars(response.headers)["_store"] = {header[0].lower(): header for header in self.headers}
        vars(response).update(self.attributes)
        if self.cookies:
            set_cookies(request, response, self.cookies)
        return response


class RenderedApiResponse(HttpResponse):
    """Stands for a response that REST framework had rendered. Few hits are asked for their `data`."""

    _pickled_data: bytes

    @cached_property
    def data(self) -> object:
        return pickle.loads(self._pickled_data)[1]["data"]


def answer_conditions(request: HttpRequest, response: HttpResponse, *, by_date: bool) -> HttpResponseBase:
    """Return a 304 if the visitor has this response. A date proves that only if the view goes by it."""
    names = ("HTTP_IF_NONE_MATCH", "HTTP_IF_MODIFIED_SINCE") if by_date else ("HTTP_IF_NONE_MATCH",)
    conditions = {name: value for name in names if (value := peek_meta(request, name))}
    if not conditions:
        return response
    asking: Any = SimpleNamespace(META=conditions, method=request.method, path=request.path)
    modified = parse_http_date_safe(response.headers.get("Last-Modified", ""))
    answer = get_conditional_response(asking, response.headers.get("ETag"), modified, response) or response
    if answer.status_code == 304:
        # A browser takes these headers into its copy, so outer middleware must not fill in its defaults.
        vars(answer).update(_attributes_of(response))
        for name, value in response.items():
            if name.lower() not in HEADERS_OF_BODY:
                answer[name] = value
    return answer


def header_items(response: HttpResponseBase, header: str) -> list[str]:
    return [item.strip() for item in response.headers.get(header, "").lower().split(",") if item.strip()]


def is_api_response(response: object) -> bool:
    return _api_base_of(type(response)) is not None


def _api_base_of(kind: type) -> type | None:
    return next((each for each in kind.__mro__ if each.__module__ == "rest_framework.response"), None)


def _pickle_api_data(response: HttpResponse) -> bytes:
    if not is_api_response(response):
        return vars(response).get("_pickled_data", b"")  # type: ignore[no-any-return]
    # Only an unrendered response is made again from its class, which pickle may be unable to name.
    kind = None if getattr(response, "is_rendered", False) else type(response)
    try:
        return dumps((kind, {name: vars(response)[name] for name in API_ATTRIBUTES}))
    except Exception as error:
        reraise_interrupt(error)
        raise Bypass(Reason.UNCOPYABLE) from error


def _attributes_of(response: HttpResponse) -> tuple[tuple[str, object], ...]:
    return tuple(item for item in vars(response).items() if item[0] not in OWN_ATTRIBUTES)


def _is_passing(name: str) -> bool:
    return name in PASSING_HEADERS or name.endswith(PASSING_ENDINGS) or "ratelimit" in name.replace("-", "")
