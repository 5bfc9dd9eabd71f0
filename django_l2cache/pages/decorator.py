"""@cached_view, for function and class views."""

import secrets
from collections import Counter
from collections.abc import Callable
from datetime import timedelta
from functools import lru_cache, partial, wraps
from pickle import PicklingError
from types import MethodType
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.conf import settings
from django.http import HttpRequest, HttpResponseBase
from django.utils.cache import patch_cache_control
from django.utils.decorators import method_decorator
from django.utils.module_loading import import_string

from ..core.frozen import dumps
from ..engine.recorder import running_code
from ..functions.awaiting import run_async
from ..functions.calls import CacheTarget
from ..functions.contents import class_name
from ..functions.decorator import method_behind, version_of
from ..orm.mixin import Default, checked_timeout
from ..utils.interrupts import suppress_faults
from . import outcomes, rules
from .outcomes import Outcome
from .responses import is_api_response
from .views import ViewCall, django_request

V = TypeVar("V", bound=Callable[..., Any])

_wrappings: Counter[str] = Counter()


def cached_view(
    namespace: str, timeout: float | timedelta | Default | None = Default.TIMEOUT, per_user: bool = False
) -> Callable[[V], V]:
    """
    Cache a view's responses until anything that it read changes. It takes a function or a view class.

    `per_user` also keeps a response for each logged-in user, and marks every response as private.
    """
    if not isinstance(namespace, str):
        raise TypeError('@cached_view needs the name of a namespace, as in @cached_view("site").')
    if not isinstance(per_user, bool):
        raise TypeError(f"per_user must be True or False, not a {type(per_user).__name__}.")
    lifetime = None if timeout is Default.TIMEOUT else checked_timeout(timeout)
    versions: WeakKeyDictionary[object, str] = WeakKeyDictionary()

    def decorate(view: Any) -> Any:
        if isinstance(view, type):
            is_api = per_user and _is_api_view(view)
            return _with_cached_handlers(view, decorate) if is_api else _with_cached_views(view, decorate)
        if not callable(view):
            raise TypeError(f"@cached_view takes a view, not a {type(view).__name__}.")
        method = method_behind(view)
        if per_user and _is_above_api_authentication(view, method):
            raise TypeError(
                "@cached_view(per_user=True) must run after REST framework's authentication. "
                "Put it on the view's class or its get() or list(), or below @api_view."
            )
        if method is None:
            version = _version(view)
        elif (version := versions.get(method.__func__, "")) == "":
            version = versions[method.__func__] = _version(view)
        target = CacheTarget(namespace, "", version, None, lifetime)
        return CachedView(view, method, target, per_user).wrapper

    return cast(Callable[[V], V], decorate)


class CachedView:
    def __init__(
        self, view: Callable[..., Any], method: MethodType | None, target: CacheTarget, per_user: bool
    ) -> None:
        """`method` is the method of a class view for which `view` stands, if it does."""
        self.method, self.per_user = method, per_user

        def view_sync(request: Any, /, *args: object, **kwargs: object) -> object:
            if bypass := self._find_bypass(request):
                return self._finish(view(request, *args, **kwargs), bypass)
            call = self._new_call(request, args, kwargs)
            return self._finish(call.run(lambda: _rendered(request, view(request, *args, **kwargs))))

        async def view_async(request: Any, /, *args: object, **kwargs: object) -> object:
            if bypass := self._find_bypass(request):
                return self._finish(await view(request, *args, **kwargs), bypass)

            async def respond() -> object:
                response = await view(request, *args, **kwargs)
                is_lazy = hasattr(response, "render")
                return await sync_to_async(_rendered)(request, response) if is_lazy else response

            return self._finish(await run_async(partial(self._new_call, request, args, kwargs), respond))

        # The dispatch() of an async class view is a plain function that returns a coroutine.
        is_async = iscoroutinefunction(view) or getattr(method and method.__self__, "view_is_async", False)
        self.wrapper = wraps(view)(view_async if is_async else view_sync)
        self.target = target._replace(sender=self.wrapper)

    def _find_bypass(self, request: object) -> Outcome | None:
        inner = django_request(request)
        why = rules.why_not_served(inner) or (None if self.per_user else rules.why_not_anonymous(inner))
        return outcomes.bypass_of(inner, why) if why else None

    def _new_call(self, request: Any, args: tuple[object, ...], kwargs: dict[str, object]) -> ViewCall:
        is_outermost = getattr(vars(request).get("resolver_match"), "func", None) is self.wrapper
        is_whole = is_outermost and rules.leave_content_alone(tuple(settings.MIDDLEWARE))
        return ViewCall(
            self.target, request, self.method, (args, kwargs), per_user=self.per_user, is_whole=is_whole
        )

    def _finish(self, response: object, bypass: Outcome | None = None) -> object:
        if bypass is not None:
            outcomes.report(self.target, response, bypass)
        if self.per_user and isinstance(response, HttpResponseBase):
            patch_cache_control(response, private=True)
        return response


def _is_api_view(kind: object) -> bool:
    return any(each.__module__ == "rest_framework.views" for each in getattr(kind, "__mro__", ()))


def _is_above_api_authentication(view: object, method: Any) -> bool:
    if method is None:
        return _is_api_view(getattr(view, "cls", None))
    return _is_api_view(type(method.__self__)) and method.__name__ == "dispatch"


def _with_cached_handlers(kind: Any, decorate: Callable[[Any], Any]) -> Any:
    names = (
        ["get"] if hasattr(kind, "get") else [name for name in ("list", "retrieve") if hasattr(kind, name)]
    )
    if not names:
        raise TypeError(f"@cached_view found no get(), list() or retrieve() in {kind.__name__}.")
    for name in names:
        method_decorator(decorate, name)(kind)
    return kind


def _with_cached_views(kind: Any, decorate: Callable[[Any], Any]) -> Any:
    if not hasattr(kind, "as_view"):
        raise TypeError(f"@cached_view takes a view, but {kind.__name__} has no as_view().")
    own = vars(kind).get("as_view")

    def as_view(cls: Any, /, *args: object, **kwargs: object) -> Any:
        original = own.__get__(None, cls) if own else super(kind, cls).as_view
        return decorate(original(*args, **kwargs))

    kind.as_view = classmethod(as_view)
    return kind


def _version(view: Callable[..., Any]) -> str:
    if (kind := getattr(view, "view_class", None) or getattr(view, "cls", None)) is None:
        name = f"{view.__module__}.{getattr(view, '__qualname__', type(view).__qualname__)}"
        return f"{name} {version_of(name, view)}"
    given = {**getattr(view, "view_initkwargs", {}), **getattr(view, "initkwargs", {})}
    if not all(isinstance(value, str | int | None) for value in given.values()):
        return secrets.token_hex(8)  # Another process could not tell whether its view is the same.
    _wrappings[name := f"{class_name(kind)} {given} {getattr(view, 'actions', '')}"] += 1
    return f"{name} {_wrappings[name]}"


def _rendered(request: object, response: Any) -> object:
    """Rendering reads as much as the view does, so it must happen while the reads are recorded."""
    if getattr(response, "is_rendered", True) or iscoroutinefunction(response.render):
        return response
    if is_api_response(response) and not isinstance(request, HttpRequest):
        # REST framework has yet to finalize it, so its data is stored. Pickling loads what is lazy in that.
        with suppress_faults(PicklingError, TypeError, AttributeError):
            dumps(response.data if running_code() else None)
        return response
    return response if _has_template_middleware(tuple(settings.MIDDLEWARE)) else response.render()


@lru_cache(maxsize=4)
def _has_template_middleware(paths: tuple[str, ...]) -> bool:
    return any(hasattr(import_string(path), "process_template_response") for path in paths)
