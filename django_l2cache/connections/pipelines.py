"""Sees the end of a psycopg pipeline, which is when its writes are committed."""

from functools import cache, wraps
from typing import Any
from weakref import WeakValueDictionary

from .watcher import Watcher

_watchers: WeakValueDictionary[int, Watcher] = WeakValueDictionary()  # By the id of libpq's connection.


def follow(watcher: Watcher) -> None:
    """Have the watcher catch up as soon as its pipeline ends, since its connection may then sit idle."""
    _watchers[id(watcher.driver.raw.pgconn)] = watcher


@cache
def install(pipeline_class: Any) -> None:
    leave = pipeline_class.__exit__

    @wraps(leave)
    def leaving(pipeline: Any, *exception: object) -> object:
        try:
            return leave(pipeline, *exception)
        finally:
            if not pipeline.pgconn.pipeline_status and (watcher := _watchers.pop(id(pipeline.pgconn), None)):
                watcher.transaction_for()

    pipeline_class.__exit__ = leaving
