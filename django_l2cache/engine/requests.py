"""Gives each request its scope, and keeps a server with wrong settings from starting."""

from functools import cache, wraps
from typing import Any

from django.apps import apps
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.base import BaseHandler
from django.core.signals import request_finished, request_started

from .. import runtime
from ..core.scopes import RequestScope, finish_request, start_request


@cache
def install() -> None:
    request_started.connect(_start)
    request_finished.connect(finish_request)
    # Under ASGI the signals' receivers run in copies of the request's context.
    ASGIHandler.handle = RequestScope()(ASGIHandler.handle)  # type: ignore[method-assign]
    respond = BaseHandler.get_response_async  # The async test client is no ASGIHandler.
    BaseHandler.get_response_async = RequestScope()(respond)  # type: ignore[method-assign]
    load_middleware = BaseHandler.load_middleware

    @wraps(load_middleware)
    def load_with_settings_checked(handler: BaseHandler, *args: Any, **kwargs: Any) -> None:
        if apps.is_installed("django_l2cache"):
            runtime.current()
        load_middleware(handler, *args, **kwargs)

    BaseHandler.load_middleware = load_with_settings_checked  # type: ignore[method-assign,assignment]


def _start(sender: Any, **kwargs: Any) -> None:
    if not (isinstance(sender, type) and issubclass(sender, ASGIHandler)):
        start_request()
