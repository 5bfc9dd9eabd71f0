"""Which responses may be shared, and the form in which they are kept."""

from hashlib import blake2b
from types import SimpleNamespace
from typing import Any

from django import http
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.utils.cache import get_conditional_response
from django.utils.http import parse_http_date_safe

from ..core.reasons import Bypass, Reason

# The status, its reason, the name of the class in django.http, the headers, the content, other attributes.
StoredResponse = tuple[
    int, str | None, str, tuple[tuple[str, str], ...], bytes, tuple[tuple[str, object], ...]
]

# These answer a condition, a range or the moment, and not the URL.
PASSING_STATUSES = frozenset({206, 304, 408, 412, 416, 425, 429})
PERSONAL_HEADERS = ("Set-Cookie", "Set-Cookie2", "Authentication-Info", "Proxy-Authentication-Info")
POLICIES = ("Content-Security-Policy", "Content-Security-Policy-Report-Only")
# Headers that tell of one exchange. A hit goes without them.
PASSING_HEADERS = frozenset({"date", "age", "server-timing", "traceparent", "tracestate", "traceresponse"})
PASSING_ENDINGS = ("request-id", "requestid", "correlation-id", "trace-id", "response-time", "runtime")
OF_BODY = ("content-type", "content-length", "content-encoding")
CONDITIONS = ("HTTP_IF_NONE_MATCH", "HTTP_IF_MODIFIED_SINCE", "HTTP_IF_MATCH", "HTTP_IF_UNMODIFIED_SINCE")
# Of every response, and those that templates and Django REST framework need only for rendering.
OWN_ATTRIBUTES = frozenset(
    {"headers", "cookies", "closed", "status_code", "text", "_charset", "_container", "_handler_class"}
    | {"_reason_phrase", "_resource_closers", "_has_been_logged"}
    | {"template_name", "context_data", "using", "_is_rendered", "_post_render_callbacks", "_request"}
    | {"data", "exception", "content_type", "accepted_renderer", "accepted_media_type", "renderer_context"}
)


def why_not_stored(response: object) -> Bypass | None:
    trait = _personal_trait(response) if isinstance(response, HttpResponse) else "streams"
    return Bypass(Reason.PAGE_RESPONSE, trait) if trait else None


def _personal_trait(response: HttpResponse) -> str | None:
    status, headers = response.status_code, response.headers
    if response.streaming:
        return "streams"
    if hasattr(response, "render") and not getattr(response, "is_rendered", False):
        return "is rendered later, after middleware that may change its context"
    if not 200 <= status < 500 or status in PASSING_STATUSES:
        return f"has status {status}"
    if response.cookies:
        return "sets a cookie"
    for name in PERSONAL_HEADERS:
        if name in headers:
            return f"has {name}"
    for directive in listed(response, "Cache-Control"):
        if (name := directive.partition("=")[0].strip()) in ("private", "no-store"):
            return f"is {name}"
    if "*" in listed(response, "Vary"):
        return "has Vary: *"
    if any("'nonce-" in headers.get(name, "") for name in POLICIES):
        return "has a CSP nonce"
    return None


def listed(response: HttpResponse, header: str) -> list[str]:
    return [item.strip() for item in response.headers.get(header, "").lower().split(",") if item.strip()]


def kept(response: HttpResponse) -> StoredResponse:
    """What is kept has an ETag."""
    content = response.content
    headers = tuple([(name, value) for name, value in response.items() if not _is_passing(name.lower())])
    if "ETag" not in response.headers:
        digest = blake2b(response.headers.get("Content-Type", "").encode() + b"\n", digest_size=16)
        digest.update(content)
        headers += (("ETag", f'"{digest.hexdigest()}"'),)
    kind = next(each for each in type(response).__mro__ if getattr(http, each.__name__, None) is each)
    reason = vars(response)["_reason_phrase"]
    return response.status_code, reason, kind.__name__, headers, content, _marks(response)


def _marks(response: HttpResponse) -> tuple[tuple[str, object], ...]:
    """Outer middleware goes by such attributes as xframe_options_exempt."""
    return tuple([item for item in vars(response).items() if item[0] not in OWN_ATTRIBUTES])


def _is_passing(name: str) -> bool:
    return name in PASSING_HEADERS or name.endswith(PASSING_ENDINGS) or "ratelimit" in name.replace("-", "")


def rebuilt(value: StoredResponse) -> HttpResponse:
    status, reason, kind, headers, content, attributes = value
    response: HttpResponse = object.__new__(getattr(http, kind))
    HttpResponse.__init__(response, content, "", status, reason)
    # They were checked when they were first set.
    vars(response.headers)["_store"] = {header[0].lower(): header for header in headers}
    vars(response).update(attributes)
    return response


def answering_conditions(request: HttpRequest, response: HttpResponse, *, has_all: bool) -> HttpResponseBase:
    """Unless the page's own code went by all conditions, only its ETag can tell that it is unchanged."""
    # The dictionary's own method, since these are no reads by a page around this one.
    names = CONDITIONS if has_all else CONDITIONS[:1]
    conditions = {name: value for name in names if (value := dict.get(request.META, name))}
    if not conditions:
        return response
    asking: Any = SimpleNamespace(META=conditions, method=request.method, path=request.path)
    modified = parse_http_date_safe(response.headers.get("Last-Modified", ""))
    answer = get_conditional_response(asking, response.headers["ETag"], modified, response) or response
    if answer.status_code == 304:
        # A browser takes these into its copy, so outer middleware must not fill in its defaults for them.
        vars(answer).update(_marks(response))
        for name, value in response.items():
            if name.lower() not in OF_BODY:
                answer[name] = value
    return answer
