"""Makes what cached code has another thread read its own read. A thread does not inherit the context."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from threading import Thread
from types import MethodType
from typing import Any, TypeVar

from ..engine.recorder import Recorder, current_recorder
from ..utils.interrupts import call_with
from ..utils.patches import Feature, Method, patch
from .recorders import innermost_code

T = TypeVar("T")

# A pool starts its threads inside submit(), and they go on to work for whoever hands them something.
_is_submitting: ContextVar[bool] = ContextVar("l2cache_is_submitting", default=False)


@patch(Thread, "start", feature=Feature.CACHED_CODE)
def record_in_thread(start: Method) -> Method:
    """Records what is read by a thread that cached code starts."""

    def start_recording(thread: Thread) -> None:
        if (code := innermost_code()) is not None and not _is_submitting.get():
            run = thread.run

            def run_recording(thread: Thread) -> None:
                call_with(current_recorder, code, run)

            # It must be a bound method, since Sentry takes out its function and passes the thread to that.
            vars(thread)["run"] = MethodType(run_recording, thread)
        start(thread)

    return start_recording


@patch(ThreadPoolExecutor, "submit", feature=Feature.CACHED_CODE)
def record_in_pool(submit: Method) -> Method:
    """Records what is read by work that cached code hands to a pool."""

    def submit_recording(pool: ThreadPoolExecutor, work: Method, /, *args: Any, **kwargs: Any) -> object:
        if (code := innermost_code()) is None:
            return submit(pool, work, *args, **kwargs)
        submitting = partial(submit, pool, partial(_run_for, code, work), *args, **kwargs)
        return call_with(_is_submitting, True, submitting)

    return submit_recording


def _run_for(code: Recorder, work: Callable[..., T], /, *args: object, **kwargs: object) -> T:
    return call_with(current_recorder, code, partial(work, *args, **kwargs))
