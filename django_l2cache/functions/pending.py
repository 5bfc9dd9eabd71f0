"""
Follows the work that cached code begins: threads, futures, tasks and commit hooks.

What that work reads is the code's own read. If the code ends or stops waiting before the work is done, its
result tells of the timing and not of the inputs, and a hit would leave the work out. So it is not stored.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from importlib.util import find_spec
from threading import Condition, Thread
from types import MethodType
from typing import Any, TypeVar

from asgiref.sync import SyncToAsync
from django.db.backends.base.base import BaseDatabaseWrapper

from ..core.reasons import Bypass, Reason
from ..engine.recorder import Recorder, current_recorder, mark_uncacheable
from ..utils.interrupts import call_with
from ..utils.patches import Feature, Method, patch
from .recorders import Work, running_code

T = TypeVar("T")

# A pool starts its threads inside submit(), and they go on to work for whoever hands them something.
_is_submitting: ContextVar[bool] = ContextVar("l2cache_is_submitting", default=False)


@patch(Thread, "start", feature=Feature.CACHED_CODE)
def record_in_thread(start: Method) -> Method:
    """Records what is read by a thread that cached code starts. A thread does not inherit the context."""

    def start_recording(thread: Thread) -> None:
        if (running := running_code()) and not _is_submitting.get():
            run = thread.run

            def run_recording(thread: Thread) -> None:
                call_with(current_recorder, running[0], run)

            # It must be a bound method, since Sentry takes out its function and passes the thread to that.
            vars(thread)["run"] = MethodType(run_recording, thread)
            name = _name_of(getattr(thread, "_target", None) or type(thread))
            _add(Work(f"the thread that runs {name}", lambda: not thread.is_alive()))
        start(thread)

    return start_recording


@patch(ThreadPoolExecutor, "submit", feature=Feature.CACHED_CODE)
def record_in_pool(submit: Method) -> Method:
    """Records what is read by work that cached code hands to a pool."""

    def submit_recording(pool: ThreadPoolExecutor, work: Method, /, *args: Any, **kwargs: Any) -> object:
        if not (running := running_code()):
            return submit(pool, work, *args, **kwargs)
        submitting = partial(submit, pool, partial(_run_for, running[0], work), *args, **kwargs)
        future = call_with(_is_submitting, True, submitting)
        _add(Work(f"the future of {_name_of(work)}", partial(_has_finished, future)))
        return future

    return submit_recording


@patch(asyncio.BaseEventLoop, "create_task", feature=Feature.CACHED_CODE)
def follow_task(create_task: Method) -> Method:
    """Sees whether cached code waits for a task that it has created."""

    def create_followed(loop: object, coroutine: Any, **kwargs: Any) -> object:
        task = create_task(loop, coroutine, **kwargs)
        # The task of async_to_sync() hands over its result a moment before it is done.
        if current_recorder.get() is not None and not _name_of(coroutine).startswith("AsyncToSync."):
            _add(Work(f"the task that runs {_name_of(coroutine)}", partial(_has_finished, task)))
        return task

    return create_followed


if find_spec("uvloop") is not None:
    patch("uvloop:Loop", "create_task", feature=Feature.CACHED_CODE)(follow_task)


@patch(BaseDatabaseWrapper, "on_commit", feature=Feature.CACHED_CODE)
def follow_commit_hook(on_commit: Method) -> Method:
    """Keeps code that registers a commit hook from being stored, since a hook is there for its effect."""

    def on_commit_followed(connection: BaseDatabaseWrapper, func: Method, *args: Any, **kwargs: Any) -> None:
        if current_recorder.get() is not None:
            mark_uncacheable(Bypass(Reason.SIDE_EFFECT, f"registers the commit hook {_name_of(func)}"))
        on_commit(connection, func, *args, **kwargs)

    return on_commit_followed


@patch(Condition, "wait", feature=Feature.CACHED_CODE)
@patch(Thread, "join", feature=Feature.CACHED_CODE)
def see_wait_time_out(wait: Method) -> Method:
    """Sees cached code stop waiting for a thread or future, which may still finish before the code does."""

    def wait_seen(awaited: object, timeout: float | None = None) -> object:
        result = wait(awaited, timeout)
        if timeout is not None and (awaited.is_alive() if isinstance(awaited, Thread) else not result):
            _stop_waiting()
        return result

    return wait_seen


@patch(asyncio.tasks, "_wait", feature=Feature.CACHED_CODE)
def see_tasks_left(wait: Method) -> Method:
    """Sees asyncio.wait() return to cached code before all of its tasks are done."""

    async def wait_seen(*args: Any, **kwargs: Any) -> object:
        done, pending = await wait(*args, **kwargs)
        if pending:
            _stop_waiting()
        return done, pending

    return wait_seen


@patch(asyncio.Timeout, "__aexit__", feature=Feature.CACHED_CODE)
@patch(SyncToAsync, "__call__", feature=Feature.CACHED_CODE)
def see_cancellation(original: Method) -> Method:
    """Sees cached code give up on a query or another call, and so perhaps return a fallback."""

    async def awaiting(*args: Any, **kwargs: Any) -> object:
        try:
            return await original(*args, **kwargs)
        except (asyncio.CancelledError, TimeoutError):
            mark_uncacheable(Bypass(Reason.PENDING_WORK, "a call that timed out or was cancelled"))
            raise

    return awaiting


def _add(work: Work) -> None:
    for code in running_code():
        code.add_work(work)


def _stop_waiting() -> None:
    for code in () if _is_submitting.get() else running_code():  # A pool only looks for an idle thread.
        code.refuse_if_work_is_pending()


def _has_finished(future: "Future[Any] | asyncio.Future[Any]") -> bool:
    return future.done() and not future.cancelled()


def _name_of(work: object) -> str:
    work = work.func if isinstance(work, partial) else work
    return str(getattr(work, "__qualname__", type(work).__qualname__))


def _run_for(code: Recorder, work: Callable[..., T], /, *args: object, **kwargs: object) -> T:
    return call_with(current_recorder, code, partial(work, *args, **kwargs))
