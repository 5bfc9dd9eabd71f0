"""Gives each request its scope, and keeps a server with wrong settings from starting."""

from collections.abc import Mapping
from typing import Any

from django.apps import apps
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.base import BaseHandler
from django.core.signals import request_finished, request_started
from django.http import HttpRequest

from .. import runtime
from ..core.scopes import RequestScope, finish_request, start_request
from ..utils.patches import Feature, Method, patch


def connect_signals() -> None:
    request_started.connect(_start)
    request_finished.connect(finish_request)


def _start(
    sender: object,
    environ: Mapping[str, str] | None = None,
    scope: Mapping[str, str] | None = None,
    **_: object,
) -> None:
    if not (isinstance(sender, type) and issubclass(sender, ASGIHandler)):
        start_request((environ or {}).get("REQUEST_METHOD") or (scope or {}).get("method", ""))


@patch(ASGIHandler, "handle", feature=Feature.QUERIES)
def scope_asgi_request(handle: Method) -> Method:
    """Gives a request its first-level cache. Under ASGI, signals' receivers run in a copy of its context."""

    async def scoped(handler: ASGIHandler, scope: Mapping[str, str], *args: Any, **kwargs: Any) -> object:
        with RequestScope(scope.get("method", "")):
            return await handle(handler, scope, *args, **kwargs)

    return scoped


@patch(BaseHandler, "get_response_async", feature=Feature.QUERIES)
def scope_async_response(get_response: Method) -> Method:
    """Gives a request of the async test client its first-level cache, since that client is no ASGIHandler."""

    async def scoped(handler: BaseHandler, request: HttpRequest) -> object:
        with RequestScope(request.method or ""):
            return await get_response(handler, request)

    return scoped


@patch(BaseHandler, "load_middleware", feature=Feature.ALWAYS)
def check_settings_at_start(load_middleware: Method) -> Method:
    """Keeps a server with a wrong L2CACHE from starting. Only runserver runs the system checks."""

    def checking(handler: BaseHandler, *args: Any, **kwargs: Any) -> None:
        if apps.is_installed("django_l2cache"):
            runtime.current()
        load_middleware(handler, *args, **kwargs)

    return checking
