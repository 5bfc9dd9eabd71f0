"""
Tells an interruption from a fault.

A signal handler may raise any exception at any instruction, as Celery's soft time limit does. Such an
exception is the caller's. So code that swallows or converts exceptions calls reraise_interrupt() first.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from traceback import walk_tb
from types import FrameType
from typing import TypeVar

logger = logging.getLogger("django_l2cache")

T = TypeVar("T")
V = TypeVar("V")


def reraise_interrupt(error: BaseException) -> None:
    """If the error is an interruption, or a library has made it out of one, raise the interruption."""
    if (interrupt := interrupt_behind(error)) is not None:
        raise interrupt


def interrupt_behind(error: BaseException) -> BaseException | None:
    frames = {frame for frame, _ in walk_tb(error.__traceback__)}
    if not isinstance(error, Exception) or any(map(_is_handler, frames)):
        return error
    # The context may also be an interruption that the caller has caught, and is now cleaning up after.
    earlier = error.__context__
    if earlier is not None and earlier.__traceback__ and earlier.__traceback__.tb_frame in frames:
        return interrupt_behind(earlier)
    return None


@contextmanager
def suppress_faults(*kinds: type[Exception]) -> Iterator[None]:
    """As contextlib.suppress(), but an interruption goes through."""
    try:
        yield
    except kinds as error:
        reraise_interrupt(error)


@contextmanager
def ignore_faults(doing: str, *arguments: object) -> Iterator[None]:
    """Log a fault of the cache, which must not reach the caller. An interruption goes through."""
    try:
        yield
    except Exception as error:
        reraise_interrupt(error)
        logger.exception(f"The cache failed while {doing}.", *arguments)


def call_with(variable: ContextVar[V], value: V, action: Callable[[], T]) -> T:
    """Run the action with the variable set to the value."""
    outer = variable.get()
    try:
        variable.set(value)
        result = action()
        variable.set(outer)
    except BaseException:  # Not `finally`, which an interruption could cut short.
        variable.set(outer)
        raise
    return result


def _is_handler(frame: FrameType) -> bool:
    """Python calls a signal handler with the frame that it has interrupted."""
    caller = frame.f_back
    return caller is not None and any(
        value is caller or (type(value) is tuple and any(item is caller for item in value[:4]))
        for value in frame.f_locals.values()
    )
