"""Takes a cached call through its steps when the cached code is async."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from asgiref.sync import sync_to_async
from django.core.exceptions import SynchronousOnlyOperation

from ..engine.reads import POLL_EVERY
from ..utils.clock import monotonic
from .calls import CachedCall

T = TypeVar("T")


async def run_async(new_call: Callable[[], CachedCall], code: Callable[[], Awaitable[T]]) -> T:
    began = monotonic()
    while True:
        try:
            call = new_call()
        except SynchronousOnlyOperation:  # A lazy argument, such as request.user, needs the database.
            call = await sync_to_async(new_call)()
        try:
            is_done = await sync_to_async(call.find)(may_block=False)
            is_patient = monotonic() - began < call.namespace.cache.options.blocking_timeout
            if not is_done and not (call.read and call.read.is_loading_elsewhere and is_patient):
                call.begin()
                call.result = await code()
                call.end()
                await sync_to_async(call.store)()
                is_done = True
            call.close()
        except BaseException:
            call.close()
            raise
        if is_done:
            return call.result  # type: ignore[no-any-return]
        # Waiting in the ORM's thread would keep it from the caller who is loading.
        await asyncio.sleep(POLL_EVERY)
