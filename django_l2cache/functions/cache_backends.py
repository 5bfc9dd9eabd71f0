"""
Sees cached code use Django's cache, whatever its backend.

A read is an input. A write would not happen at a hit, so the result is not stored. Nor is that of a run which
fills a missing key, since the next run finds the key and may do something else, as a counter does.
"""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any
from weakref import WeakKeyDictionary

from django.core.cache import BaseCache, CacheHandler, caches
from django.core.cache.backends.base import DEFAULT_TIMEOUT
from django.core.cache.backends.dummy import DummyCache
from django.db.models import QuerySet

from ..core.dependencies import Dependencies
from ..core.frozen import ValuePickler
from ..core.reasons import Bypass, Reason
from ..engine.recorder import current_recorder, mark_uncacheable, unrecorded
from ..utils.interrupts import call_with, reraise_interrupt
from ..utils.patches import Feature, Method, installed_features, patch
from .cache_values import (
    MISSING,
    PRESENT,
    CacheValue,
    CacheValues,
    describe_key,
    digest_of_value,
    made_key_of,
)
from .recorders import RECORDER, QuerySetRecorder, running_code

# These methods neither read nor write a value. Any method that CacheUse lacks counts as a write.
HARMLESS = {"make_key", "validate_key", "make_and_validate_key", "get_backend_timeout", "close", "aclose"}
ABSENT = object()

_aliases: WeakKeyDictionary[object, str] = WeakKeyDictionary()  # By backend.
_watched_classes: set[type] = set()


@patch(CacheHandler, "create_connection", feature=Feature.QUERIES)
def note_backend(create: Method) -> Method:
    """Notes the alias of each backend of Django's cache, which a module may keep from its import on."""

    def create_noted(handler: CacheHandler, alias: str) -> object:
        backend = create(handler, alias)
        _aliases[backend] = alias
        if Feature.CACHED_CODE in installed_features:
            _watch(backend)
        return backend

    return create_noted


@patch(BaseCache, "__init__", feature=Feature.CACHED_CODE)
def watch_backends(original: Method) -> Method:
    """Wraps the public methods of every backend of Django's cache, to see which keys cached code uses."""

    def new_backend(backend: BaseCache, *args: Any, **kwargs: Any) -> None:
        original(backend, *args, **kwargs)
        _watch(backend)

    for alias in caches:
        if hasattr(caches._connections, alias):  # type: ignore[attr-defined]
            _aliases[caches[alias]] = alias
    for reference in _aliases.keyrefs():  # Other threads may be adding to the dictionary.
        if (backend := reference()) is not None:
            _watch(backend)
    return new_backend


def _watch_class(kind: type) -> None:
    """BaseCache's methods are wrapped only there, since Django asks whether a backend has replaced them."""
    if kind not in _watched_classes:
        for name in dir(kind):
            method = inspect.getattr_static(kind, name)
            if _is_watched(name, method) and (kind is BaseCache or method is not vars(BaseCache).get(name)):
                setattr(kind, name, _watching(name, method))
        _watched_classes.add(kind)


def _watch(backend: object) -> None:
    _watch_class(BaseCache)
    _watch_class(type(backend))
    # Sentry and the debug toolbar put wrappers on the instance, which may hold the class's earlier methods.
    for name, wrapper in list(vars(backend).items()):
        if hasattr(BaseCache, name) and _is_watched(name, wrapper):
            setattr(backend, name, _watching(name, _ignoring_self(wrapper)).__get__(backend))


def _is_watched(name: str, method: object) -> bool:
    return inspect.isfunction(method) and not name.startswith("_") and name not in HARMLESS


def _is_recorded(backend: BaseCache) -> bool:
    return bool(running_code()) and type(backend) is not DummyCache  # That backend never holds anything.


def _ignoring_self(wrapper: Method) -> Method:
    return wraps(wrapper)(lambda backend, /, *args, **kwargs: wrapper(*args, **kwargs))


def _watching(name: str, method: Method) -> Any:
    """The backend's own work is not recorded: neither its other methods, nor its SQL, nor its clock."""

    def call(backend: BaseCache, /, *args: Any, **kwargs: Any) -> object:
        if current_recorder.get() is None or not _is_recorded(backend):
            return method(backend, *args, **kwargs)
        use = CacheUse(backend, name, args, kwargs)
        try:
            result = unrecorded(partial(method, backend, *use.args, **use.kwargs))
        except BaseException:
            use.refuse()
            raise
        return use.note(result)

    async def call_async(backend: BaseCache, /, *args: Any, **kwargs: Any) -> object:
        if not _is_recorded(backend):
            return await method(backend, *args, **kwargs)
        use = CacheUse(backend, name.removeprefix("a"), args, kwargs)
        recorder = current_recorder.get()
        try:
            current_recorder.set(None)
            result = await method(backend, *use.args, **use.kwargs)
        except BaseException:
            current_recorder.set(recorder)
            use.refuse()
            raise
        current_recorder.set(recorder)
        return use.note(result)

    is_async = inspect.iscoroutinefunction(method) or inspect.iscoroutinefunction(getattr(BaseCache, name, 0))
    return wraps(method)(call_async if is_async else call)


class CacheUse:
    """One call of a backend's method by cached code."""

    def __init__(self, backend: BaseCache, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.backend, self.name, self.args, self.kwargs = backend, name, args, kwargs
        self.alias = _aliases.get(backend)
        self.given = _bind(name, args, kwargs) if self.alias and name in NOTES else {}
        self.version = self.given.get("version")
        if not self.given:
            return
        self.default = default = self.given.get("default")
        if name == "get":  # A key may hold the very default.
            self.given["default"] = ABSENT
        elif name == "get_many":
            self.given["keys"] = list(self.given["keys"])
        elif name == "get_or_set" and callable(default):
            self.given["default"] = partial(call_with, current_recorder, current_recorder.get(), default)
        first, *_ = self.given  # Backends agree on the order of the arguments more than on their names.
        leading = [each for each in self.given if each in (first, "value", "default")]
        self.args = tuple(self.given[each] for each in leading)
        self.kwargs = {each: value for each, value in self.given.items() if each not in leading}

    def note(self, result: Any) -> object:
        """Record what the call has read or written, and return what its caller is to get."""
        try:
            NOTES[self.name](self, result) if self.given else self.refuse()
        except Exception as error:
            reraise_interrupt(error)
            self.refuse()
        return self.default if result is ABSENT else result

    def refuse(self, key: object = None) -> None:
        key = key or next(iter((*self.args, *self.kwargs.values())), None)
        if self.alias is None:
            place = f"a {type(self.backend).__name__} that is not in CACHES"
        else:
            place = describe_key(self.alias, key) if isinstance(key, str) else f"the cache {self.alias!r}"
        mark_uncacheable(Bypass(Reason.CACHE_WRITE, f"{self.name}() on {place}"))

    def note_get(self, value: object) -> None:
        self._note_value(self.given["key"], value)

    def note_get_many(self, found: dict[object, object]) -> None:
        for key in self.given["keys"]:
            self._note_value(key, found.get(key, ABSENT))

    def note_has_key(self, is_present: bool) -> None:
        self._note_digest(self.given["key"], PRESENT if is_present else MISSING)

    def note_add(self, was_missing: bool) -> None:
        self.note_has_key(not was_missing)
        if was_missing:
            self.note_set(None)

    def note_set(self, result: object) -> None:
        self._note_write(self.given["key"], self.given["value"])

    def note_set_many(self, result: object) -> None:
        for key, value in self.given["data"].items():
            self._note_write(key, value)

    def _note_value(self, key: object, value: object) -> None:
        querysets = []

        class Inspector(ValuePickler):
            def reducer_override(self, part: Any) -> Any:
                if issubclass(type(part), QuerySet):
                    querysets.append(part)
                return super().reducer_override(part)

        digest = MISSING if value is ABSENT else unrecorded(partial(digest_of_value, value, Inspector))
        dependencies = self._note_digest(key, digest)
        for queryset in querysets:  # The code may use their results, whose origin is this key.
            vars(queryset)[RECORDER] = QuerySetRecorder.of_copy(dependencies)

    def _note_digest(self, key: object, digest: bytes) -> Dependencies:
        hash(key)  # Django takes even a list for a key, but an input must be hashable.
        value = CacheValue(key, made_key_of(self.backend, key, self.version), digest)
        dependencies = Dependencies((), (), inputs=(CacheValues(str(self.alias), self.version, (value,)),))
        code = running_code()
        code[0].add(dependencies)
        code[-1].cache_digests[self.alias, value.made_key] = digest
        return dependencies

    def _note_write(self, key: object, value: object) -> None:
        made_key = made_key_of(self.backend, key, self.version)
        found = running_code()[-1].cache_digests.get((self.alias, made_key))
        timeout = self.given.get("timeout", DEFAULT_TIMEOUT)
        timeout = self.backend.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        expires_at_once = timeout is not None and timeout <= 0
        if found == MISSING and expires_at_once:  # The key stays missing.
            self._note_digest(key, found)
        elif found == MISSING:
            mark_uncacheable(Bypass(Reason.CACHE_FILL, describe_key(str(self.alias), key)))
        # To set the value that was found only puts off the key's expiry, and a hit notices that expiry.
        elif expires_at_once or found != unrecorded(partial(digest_of_value, value)):
            self.refuse(key)
        else:
            self._note_digest(key, found)


NOTES: dict[str, Callable[[CacheUse, Any], None]] = {
    "get": CacheUse.note_get,
    "get_or_set": CacheUse.note_get,  # Its caller gets the key's value, and cannot tell who has filled it.
    "get_many": CacheUse.note_get_many,
    "has_key": CacheUse.note_has_key,
    "add": CacheUse.note_add,
    "set": CacheUse.note_set,
    "set_many": CacheUse.note_set_many,
}
SIGNATURES = {name: inspect.signature(getattr(BaseCache, name)) for name in NOTES}


def _bind(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments by name, or none if the call has some that only this backend knows."""
    try:
        return dict(list(SIGNATURES[name].bind(None, *args, **kwargs).arguments.items())[1:])
    except TypeError as error:
        reraise_interrupt(error)
        return {}
