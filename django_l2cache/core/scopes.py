"""State that follows the flow of control through threads and tasks: the request, and bypass()."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, Self, TypeVar, cast

from asgiref.sync import iscoroutinefunction

from .reasons import Bypass, Reason

F = TypeVar("F", bound=Callable[..., Any])


class Request:
    """An HTTP request or a request_scope(). First-level caches and shared checks last until it closes."""

    def __init__(self, method: str | None = None, *, from_signal: bool = False) -> None:
        """`method` is the HTTP method, or None for a request_scope() of the user's."""
        self.from_signal = from_signal
        self.outer = outer = current_request.get()
        self.outer_bypass = current_bypass.get()
        self.is_open = True
        self.on_close: set[Callable[[], None]] = set()
        # Under VALIDATE "request", the stores note here the checks of versions that later reads may share.
        self.checks: dict[object, object] = {}
        is_inside_unsafe = outer is not None and outer.is_open and not outer.shares_checks
        self.shares_checks: bool = method in (None, "GET", "HEAD") and not is_inside_unsafe
        current_request.set(self)

    def close(self) -> None:
        self.is_open = False
        while self.on_close:
            self.on_close.pop()()
        current_request.set(self.outer)
        if current_bypass.get() is not None:
            current_bypass.set(self.outer_bypass)


current_request: ContextVar[Request | None] = ContextVar("l2cache_request", default=None)
current_bypass: ContextVar[tuple[Reason, str] | None] = ContextVar("l2cache_bypass", default=None)


def shared_checks() -> dict[object, object] | None:
    """Return where the reads of this request share their checks of versions, or None if they may not."""
    request = current_request.get()
    return request.checks if request is not None and request.is_open and request.shares_checks else None


def end_shared_checks() -> None:
    """Have the next read check versions again, since a lock that was waited for must show earlier commits."""
    request = current_request.get()
    while request is not None:
        request.checks = {}  # A check that another thread has begun is noted in the old dictionary.
        request = request.outer


def start_request(method: str) -> None:
    finish_request()
    Request(method, from_signal=True)


def finish_request(**kwargs: Any) -> None:
    """End the request that a signal began, with any scope that its view left open."""
    opened = []
    request = current_request.get()
    while request is not None:
        opened.append(request)
        if request.from_signal:
            for each in opened:
                each.close()
            return
        request = request.outer


def raise_if_bypassed() -> None:
    if why := current_bypass.get():
        raise Bypass(*why)


class Block(ABC):
    """A context manager and decorator, sync and async."""

    @abstractmethod
    def __enter__(self) -> None: ...

    @abstractmethod
    def __exit__(self, *exception: object) -> None: ...

    @abstractmethod
    def _fresh(self) -> Self:
        """Return an unused copy, as calls of a decorated function may overlap."""

    async def __aenter__(self) -> None:
        self.__enter__()

    async def __aexit__(self, *exception: object) -> None:
        self.__exit__(*exception)

    def __call__(self, function: F) -> F:
        def call(*args: Any, **kwargs: Any) -> Any:
            request, bypass = current_request.get(), current_bypass.get()
            try:
                with self._fresh():
                    return function(*args, **kwargs)
            except BaseException:
                # An interruption may have struck inside __enter__() or __exit__().
                current_request.set(request)
                current_bypass.set(bypass)
                raise

        async def call_async(*args: Any, **kwargs: Any) -> Any:
            with self._fresh():
                return await function(*args, **kwargs)

        return cast(F, wraps(function)(call_async if iscoroutinefunction(function) else call))


class Bypassing(Block):
    def __init__(self, reason: Reason, detail: str = "") -> None:
        self._why = (reason, detail)
        self._outer: list[tuple[Reason, str] | None] = []

    def __enter__(self) -> None:
        self._outer.append(current_bypass.get())
        current_bypass.set(self._why)

    def __exit__(self, *exception: object) -> None:
        outer = self._outer.pop()
        if current_bypass.get() is self._why:  # Unless the end of a request has reset it.
            current_bypass.set(outer)

    def _fresh(self) -> Self:
        return type(self)(*self._why)


class RequestScope(Block):
    def __init__(self, method: str | None = None) -> None:
        self._method = method
        self._requests: list[Request] = []

    def __enter__(self) -> None:
        self._requests.append(Request(self._method))

    def __exit__(self, *exception: object) -> None:
        if (request := self._requests.pop()).is_open:
            request.close()

    def _fresh(self) -> Self:
        return type(self)(self._method)
