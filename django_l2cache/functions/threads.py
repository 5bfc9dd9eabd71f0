"""Makes what a body has another thread read its own read. A thread does not inherit the context."""

import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial, wraps
from threading import Thread
from typing import Any, TypeVar

from ..engine.recorder import Recorder, current_recorder, running_recorder
from ..utils.interrupts import call_with

T = TypeVar("T")

# A pool's threads work for whoever hands them something, and ours for nobody.
STARTERS_OF_SERVICES = ("concurrent.futures.", "django_l2cache.")


def install() -> None:
    start = Thread.start
    submit: Callable[..., Future[Any]] = ThreadPoolExecutor.submit

    @wraps(start)
    def start_for_body(thread: Thread) -> None:
        body = running_recorder()
        if body and not sys._getframe(1).f_globals.get("__name__", "").startswith(STARTERS_OF_SERVICES):
            vars(thread)["run"] = partial(_run_for, body, thread.run)
        start(thread)

    @wraps(submit)
    def submit_for_body(
        pool: ThreadPoolExecutor, work: Callable[..., T], /, *args: Any, **kwargs: Any
    ) -> Future[T]:
        body = running_recorder()
        return submit(pool, partial(_run_for, body, work) if body else work, *args, **kwargs)

    Thread.start = start_for_body  # type: ignore[method-assign,assignment]
    ThreadPoolExecutor.submit = submit_for_body  # type: ignore[method-assign,assignment]


def _run_for(body: Recorder, work: Callable[..., T], /, *args: object, **kwargs: object) -> T:
    return call_with(current_recorder, body, partial(work, *args, **kwargs))
