"""Copies a call's result into the cache and out of it."""

import io
from collections.abc import AsyncIterator, Awaitable, Iterator
from contextvars import ContextVar, copy_context
from typing import Any, NamedTuple

from django.db.models import Model, QuerySet
from django.db.models.manager import BaseManager
from django.db.models.query import RawQuerySet
from django.utils.functional import LazyObject, empty

from ..core.dependencies import Dependencies
from ..core.entry import Entry
from ..core.frozen import IMMUTABLE, Pickled, ValuePickler, dumps, thaw
from ..core.reasons import Bypass, Reason
from ..orm.sharing import Shared
from ..utils.interrupts import reraise_interrupt
from .recorders import QuerySetRecorder

LAZY = (Iterator, AsyncIterator, Awaitable, BaseManager)
TELLING_APART = ("__eq__", "__reduce__", "__reduce_ex__", "__getstate__")

_being_copied: ContextVar[Dependencies | None] = ContextVar("l2cache_being_copied", default=None)


class LazyResult(TypeError):
    pass


class Frozen(NamedTuple):
    """A form of a result that nobody can change, and what the result holds."""

    value: object
    instances: list[Model]
    querysets: "list[QuerySet[Any]]"


def check_not_lazy(name: str, value: Any) -> None:
    kind = type(value)
    if issubclass(kind, LazyObject):
        is_lazy = vars(value)["_wrapped"] is empty
    elif issubclass(kind, QuerySet | RawQuerySet):
        is_lazy = value._result_cache is None
    else:
        is_lazy = issubclass(kind, LAZY) and not issubclass(kind, io.IOBase)
    if is_lazy:
        raise LazyResult(
            f"The result of {name} is or holds a {kind.__name__}, which is still lazy: what it reads "
            f"later cannot be recorded. Evaluate it inside the function, for example with list()."
        )


def frozen(name: str, result: object) -> Frozen:
    """Raise LazyResult for a mistake in the function, and Bypass for a result that merely cannot be kept."""
    found = Frozen(result, [], [])
    if type(result) in IMMUTABLE and type(result) is not tuple:
        return found
    enters_instances = True
    sentinels: list[str] = []

    class Inspector(ValuePickler):
        def reducer_override(self, value: Any) -> Any:
            check_not_lazy(name, value)
            if _is_sentinel(value):
                sentinels.append(type(value).__name__)
            if isinstance(value, QuerySetRecorder):
                return _recorder_of_copy, (value.attributes,)
            if isinstance(value, QuerySet):
                found.querysets.append(value)
            elif isinstance(value, Model):
                if not enters_instances:
                    return int, ()
                found.instances.append(value)
            return super().reducer_override(value)

    try:
        pickled = Pickled(dumps(result, Inspector))
    except LazyResult:
        enters_instances = False  # What is lazy on an instance may be the caller's own.
    except Exception as error:
        reraise_interrupt(error)
    else:
        if sentinels:
            raise Bypass(Reason.SIDE_EFFECT, f"returns one particular {sentinels[0]}, a sentinel")
        return found._replace(value=pickled)
    if not enters_instances:
        try:
            dumps(result, Inspector)
        except LazyResult:
            raise
        except Exception as error:
            reraise_interrupt(error)
    raise Bypass(Reason.UNCOPYABLE)


def _is_sentinel(value: object) -> bool:
    """An object that holds nothing is told only by its identity, which a copy would lose."""
    kind = type(value)
    if kind.__module__.startswith("django.") or getattr(value, "__dict__", None):
        return False
    is_bare = all(getattr(kind, name) is getattr(object, name) for name in TELLING_APART)
    return is_bare and not callable(value) and object.__getstate__(value) is None


def copied(entry: Entry, dependencies: Dependencies) -> Any:
    """Return a copy of the result. Its querysets count as evaluated by what the entry was made from."""
    if type(entry.value) is not Pickled:
        return entry.value
    context = copy_context()  # Nothing is left to put back, so no interruption can prevent that.
    context.run(_being_copied.set, dependencies)
    return context.run(thaw, entry.value)


def _recorder_of_copy(attributes: frozenset[str]) -> QuerySetRecorder | None:
    if (dependencies := _being_copied.get()) is None:
        return None
    recorder = QuerySetRecorder.of_copy(dependencies)
    recorder.attributes = attributes
    return recorder


def share(entry: Entry, result: object, instances: list[Model]) -> None:
    entry.instances = Shared(result, instances, weakly=False)


def shared(name: str, entry: Entry, dependencies: Dependencies) -> Any:
    """Return the one result that the callers of a READ_ONLY namespace share."""
    if isinstance(held := entry.instances, Shared) and held.instances() is not None:
        return held.signature
    result = copied(entry, dependencies)
    share(entry, result, frozen(name, result).instances)
    return result
