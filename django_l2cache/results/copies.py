"""Copies a call's result into the cache and out of it."""

import io
from collections.abc import AsyncIterator, Awaitable, Iterator
from typing import Any

from django.db.models import Model
from django.db.models.manager import BaseManager

from ..caches.entry import Entry
from ..caches.frozen import IMMUTABLE, Pickled, ValuePickler, dumps, thaw
from ..querysets.loaded import is_unevaluated, loaded_sizes
from ..reasons import Bypass, Reason

LAZY = (Iterator, AsyncIterator, Awaitable, BaseManager)


class LazyResult(TypeError):
    pass


def check_not_lazy(name: str, value: Any) -> None:
    if is_unevaluated(value) or (isinstance(value, LAZY) and not isinstance(value, io.IOBase)):
        raise LazyResult(
            f"The result of {name} is or holds a {type(value).__name__}, which is still lazy: what it reads "
            f"later cannot be recorded. Evaluate it inside the function, for example with list()."
        )


def frozen(name: str, result: Any) -> tuple[Any, list[Model]]:
    """Return a form of the result that nobody can change, and the instances in the result."""
    instances: list[Model] = []
    if type(result) in IMMUTABLE and type(result) is not tuple:
        return result, instances

    class Inspector(ValuePickler):
        def reducer_override(self, value: Any) -> Any:
            check_not_lazy(name, value)
            if isinstance(value, Model):
                instances.append(value)
            return super().reducer_override(value)

    try:
        return Pickled(dumps(result, Inspector)), instances
    except LazyResult:
        raise
    except Exception as error:
        raise Bypass(Reason.UNCOPYABLE) from error


def share(entry: Entry, result: Any, instances: list[Model]) -> None:
    entry.instances = (result, instances, loaded_sizes(instances))


def shared(name: str, entry: Entry) -> Any:
    """Return the one result that the callers of a READ_ONLY namespace share."""
    if entry.instances is not None:
        result, instances, sizes = entry.instances
        if loaded_sizes(instances) == sizes:  # What a caller has loaded onto one could go stale.
            return result
    result = thaw(entry.value)
    share(entry, result, frozen(name, result)[1])
    return result
