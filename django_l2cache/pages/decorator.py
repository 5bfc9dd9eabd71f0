"""@cached_view, for function and class views."""

from collections import Counter
from collections.abc import Callable
from datetime import timedelta
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.conf import settings
from django.http import HttpRequest
from django.utils.module_loading import import_string

from ..functions.calls import CacheTarget, run_async
from ..functions.contents import class_name
from ..functions.decorator import method_behind, version_of
from ..orm.mixin import Default, checked_timeout
from .calls import ViewCall, should_bypass

V = TypeVar("V", bound=Callable[..., Any])

_wrappings: Counter[str] = Counter()


def cached_view(
    namespace: str, timeout: float | timedelta | Default | None = Default.TIMEOUT
) -> Callable[[V], V]:
    """Cache a view's responses until anything that it read changes. It takes a function or a view class."""
    if not isinstance(namespace, str):
        raise TypeError('@cached_view needs the name of a namespace, as in @cached_view("site").')
    lifetime = None if timeout is Default.TIMEOUT else checked_timeout(timeout)
    versions: WeakKeyDictionary[object, str] = WeakKeyDictionary()

    def decorate(view: Any) -> Any:
        if isinstance(view, type):
            return _with_cached_views(view, decorate)
        if not callable(view):
            raise TypeError(f"@cached_view takes a view, not a {type(view).__name__}.")
        method = method_behind(view)
        owner = method.__self__ if method else None
        if method is None:
            version = _version(view)
        elif (version := versions.get(method.__func__, "")) == "":
            version = versions[method.__func__] = _version(view)

        def new_call(request: Any, args: tuple[object, ...], kwargs: dict[str, object]) -> ViewCall:
            # Django REST framework's request holds what its view has already worked out.
            compared_by_value = [request, owner, args, kwargs]
            return ViewCall(target, _django_request(request), compared_by_value)

        def view_sync(request: Any, /, *args: object, **kwargs: object) -> object:
            if should_bypass(target, _django_request(request)):
                return view(request, *args, **kwargs)
            return new_call(request, args, kwargs).run(
                lambda: _rendered(request, view(request, *args, **kwargs))
            )

        async def view_async(request: Any, /, *args: object, **kwargs: object) -> object:
            if should_bypass(target, _django_request(request)):
                return await view(request, *args, **kwargs)

            async def body() -> object:
                response = await view(request, *args, **kwargs)
                return (
                    await sync_to_async(_rendered)(request, response)
                    if hasattr(response, "render")
                    else response
                )

            return await run_async(partial(new_call, request, args, kwargs), body)

        # The dispatch() of an async class view is a plain function that returns a coroutine.
        is_async = iscoroutinefunction(view) or (
            method is not None and getattr(owner, "view_is_async", False)
        )
        wrapper = wraps(view)(view_async if is_async else view_sync)
        target = CacheTarget(namespace, "", version, wrapper, lifetime)
        return wrapper

    return cast(Callable[[V], V], decorate)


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
    _wrappings[name := class_name(kind)] += 1  # Each as_view() may have other arguments.
    return f"{name} {_wrappings[name]}"


def _django_request(request: object) -> HttpRequest:
    inner = request if isinstance(request, HttpRequest) else getattr(request, "_request", None)
    if not isinstance(inner, HttpRequest):
        raise TypeError(
            f"@cached_view was called with a {type(request).__name__} in place of the request. "
            f"On a method, use @method_decorator(cached_view(...))."
        )
    return inner


def _rendered(request: Any, response: Any) -> object:
    """Rendering reads as much as the view does, so it must happen within the recording."""
    if getattr(response, "is_rendered", True) or _has_template_middleware(tuple(settings.MIDDLEWARE)):
        return response
    if iscoroutinefunction(response.render):  # Django will await it.
        return response
    if not isinstance(request, HttpRequest):  # Django REST framework has yet to give it a renderer.
        view = request.parser_context["view"]
        response = view.finalize_response(request, response, *view.args, **view.kwargs)
    return response.render()


@lru_cache(maxsize=4)
def _has_template_middleware(paths: tuple[str, ...]) -> bool:
    return any(hasattr(import_string(path), "process_template_response") for path in paths)
