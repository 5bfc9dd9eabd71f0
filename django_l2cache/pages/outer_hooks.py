"""
Gives the middleware above PageCacheMiddleware its process_view() at a hit.

Django calls those hooks from its innermost layer, which a hit never reaches.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, NamedTuple

from asgiref.sync import iscoroutinefunction
from django.core.handlers.base import BaseHandler
from django.http import HttpRequest
from django.urls import get_resolver
from django.utils import translation

from ..functions.request_tracker import TRACKER
from ..utils.interrupts import call_with
from ..utils.patches import Feature, Method, patch

# While a page is made, these attributes of its request hold its Route, and those names that a hit would lack.
ROUTE, HIDDEN = "_l2cache_route", "_l2cache_hidden"

# While a handler builds its middleware: that handler, and what is to be done when it has all their hooks.
_loading: ContextVar[tuple[Any, list[Callable[[], None]]] | None] = ContextVar(
    "l2cache_loading", default=None
)


class Route(NamedTuple):
    """What decided a page's view. Middleware below the cache may have changed each of these."""

    urlconf: str | None
    language: str | None
    path_info: str


@patch(BaseHandler, "load_middleware", feature=Feature.ALWAYS)
def show_handler(load_middleware: Method) -> Method:
    """Lets PageCacheMiddleware find the process_view() of the middleware above it, which a hit must call."""

    def loading(handler: BaseHandler, *args: object, **kwargs: object) -> None:
        afterwards: list[Callable[[], None]] = []
        call_with(_loading, (handler, afterwards), partial(load_middleware, handler, *args, **kwargs))
        for action in afterwards:
            action()

    return loading


class OuterHooks:
    def __init__(self, *, is_async: bool) -> None:
        self._hooks: list[Callable[..., Any]] = []
        if (loading := _loading.get()) is not None:
            handler, afterwards = loading
            # Django builds the middleware from the inside out, so these are the hooks of the inner ones.
            afterwards.append(partial(self._take, handler, len(handler._view_middleware), is_async))

    def calls_for(self, request: HttpRequest, route: Route | None) -> list[Callable[[], Any]]:
        """Return the calls that Django would make. A page without a route was made before it came to them."""
        if route is None or not self._hooks:
            return []
        with translation.override(route.language):
            match = request.resolver_match = get_resolver(route.urlconf).resolve(route.path_info)
        return [partial(hook, request, match.func, match.args, match.kwargs) for hook in self._hooks]

    def _take(self, handler: Any, inner_count: int, is_async: bool) -> None:
        hooks = handler._view_middleware
        for place, hook in enumerate(hooks[: len(hooks) - inner_count]):
            self._hooks.append(handler.adapt_method_mode(is_async, hook))
            hooks[place] = _noted(hook)


def _noted(hook: Callable[..., Any]) -> Callable[..., Any]:
    def call(request: HttpRequest, *args: object) -> object:
        with _running_hook(request) as answers:
            answers.append(hook(request, *args))
        return answers[0]

    async def call_async(request: HttpRequest, *args: object) -> object:
        with _running_hook(request) as answers:
            answers.append(await hook(request, *args))
        return answers[0]

    return wraps(hook, updated=())(call_async if iscoroutinefunction(hook) else call)


@contextmanager
def _running_hook(request: HttpRequest) -> Iterator[list[object]]:
    """Tell the tracker of a page that is being made that a hit would run this code too."""
    held = vars(request)
    answers: list[object] = []
    if (tracker := held.get(TRACKER)) is None:
        yield answers
        return
    if ROUTE not in held:
        added = held.keys() - vars(tracker.snapshot.copy).keys()
        held[HIDDEN] = frozenset(name for name in added if not hasattr(type(request), name))
        held[ROUTE] = Route(held.get("urlconf"), translation.get_language(), request.path_info)
        if not isinstance(held[ROUTE].urlconf, str | None):
            tracker.refuse("has its attribute urlconf set to something other than a module's path")
    tracker.hidden_from_hook = held[HIDDEN]
    try:
        yield answers
    finally:
        tracker.hidden_from_hook = None
        if answers != [None]:  # The hook has raised an exception, or returned a response.
            tracker.refuse("is answered by process_view() above the cache")
