"""
Makes a visitor's session an input like a cookie: a page varies by the keys that it has read of it.

The session is loaded anew for each hit that needs it. So what loading reads, whether a row, a key of Django's
cache or the clock, is no dependency of the page.
"""

import sys
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from types import FrameType
from typing import Any

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.conf import settings
from django.core.exceptions import SynchronousOnlyOperation
from django.db import Error, connections
from django.middleware.csrf import CSRF_SESSION_KEY

from ..core.reasons import Bypass, Reason
from ..engine.recorder import unrecorded
from ..utils.interrupts import reraise_interrupt
from ..utils.locations import callers_location

MISSING = NotImplemented  # The value of a name that a request lacks. No real value has its repr().
LOGIN_KEY = "_auth_user_id"
WATCHES = "_l2cache_watches"
METHODS_OF_ONE_KEY = ("__contains__", "__getitem__", "__delitem__", "get", "pop", "has_key", "setdefault")
ASYNC_METHODS_OF_ONE_KEY = ("aget", "apop", "ahas_key", "asetdefault")
# To use one of these names tells nothing of the session. To use any other counts as reading all of it.
HARMLESS_NAMES = frozenset(
    {*METHODS_OF_ONE_KEY, *ASYNC_METHODS_OF_ONE_KEY, "accessed", "modified", "__class__", "TEST_COOKIE_NAME"}
)
# Django's own handling of sessions, and this module's, is no read by the page.
HANDLERS = ("django.contrib.sessions.", __name__)


class VisitorSession:
    """The session with which a request arrives."""

    def __init__(self, cookie: str | None, outer: Any) -> None:
        """`outer` is the session that middleware above the cache has put on the request, if there is one."""
        self.outer = outer
        self.key: str | None = (cookie or None) if outer is None else _key_of(outer)
        self.was_loaded = False
        self._store = outer

    def value(self, name: str | None) -> object:
        """Return the value of one key, or for None the whole session."""
        if self.key is None and self.outer is None:
            return (None, {}) if name is None else MISSING
        value = _value_of(self._load(), name)
        # As after the view's own read, Django adds Vary: Cookie and a page around this one varies.
        for watch in vars(self._store).get(WATCHES, ()):
            watch.note(name)
        self._store.accessed = True
        return value

    def used_by_outer_layers(self) -> dict[str, object]:
        """Return all that the session holds, if code outside the cache has looked at any of it."""
        if self.outer is None or not self.outer.accessed:
            return {}
        return {name: value for name, value in _data_of(self.outer).items() if name != CSRF_SESSION_KEY}

    def is_logged_in(self) -> bool:
        return self.key is not None and _value_of(self._load(), LOGIN_KEY) is not MISSING

    def is_same_as(self, store: Any) -> bool:
        """Tell whether a hit would load the same session as the one that inner middleware has made."""
        return self.outer is None and type(store) is _store_class() and _key_of(store) == self.key

    def _load(self) -> Any:
        if not self.was_loaded:
            try:
                self._store = _store_class()(self.key) if self.outer is None else self.outer
                _data_of(self._store)
            except Exception as error:  # Inner middleware may have yet to choose the tenant that holds it.
                reraise_interrupt(error)
                in_use = connections.all(initialized_only=True)
                if isinstance(error, Error) and any(each.in_atomic_block for each in in_use):
                    raise
                raise Bypass(Reason.PAGE_REQUEST, "has a session that cannot be loaded here") from None
            # SessionMiddleware must delete or replace the cookie, and a hit would skip that.
            if self.outer is None and (self._store.modified or self._store.is_empty()):
                raise Bypass(Reason.PAGE_REQUEST, "has a session that has ended")
            self.was_loaded = True
        return self._store


class SessionWatch:
    """Reports each key that is read of one session, with the value that the reader is about to get."""

    def __init__(self, store: Any, report: Callable[[str | None, object], None]) -> None:
        self.store, self._report = store, report
        self.has_changed = False
        self.location = ""  # Where a key was first set.
        self._kind: Any = type(store)
        self._was_modified = store.modified
        self._outer: tuple[SessionWatch, ...] = vars(store).get(WATCHES, ())
        self._has_stopped = False
        self._first_seen: dict[str | None, str] = {}  # A value may be changed in place, and still be saved.

    def start(self) -> None:
        vars(self.store)[WATCHES] = (*self._outer, self)
        self.store.modified = False
        if not self._outer:
            self.store.__class__ = _watched_class(self._kind)

    def stop(self) -> None:
        """This may be called again, and after a start() that was cut short."""
        store = self.store
        if not self._has_stopped:
            self.has_changed, self._has_stopped = store.modified, True
            self.has_changed |= any(
                repr(_value_of(store, name)) != old for name, old in self._first_seen.items()
            )
        store.modified = store.modified or self._was_modified
        store.__class__ = self._kind
        if self._outer:
            vars(store)[WATCHES] = self._outer
        else:
            vars(store).pop(WATCHES, None)

    def note(self, name: str | None) -> None:
        try:
            value = _value_of(self.store, name)
        except SynchronousOnlyOperation:  # Async code may read the session's key, which loads nothing.
            self._report(name, object())  # No value equals this one, so nothing is stored.
            return
        if name not in self._first_seen:
            self._first_seen[name] = repr(value)
        self._report(name, value)


def _store_class() -> Any:
    return import_module(settings.SESSION_ENGINE).SessionStore


def _key_of(store: Any) -> str | None:
    return store.session_key or None


def _data_of(store: Any) -> dict[str, object]:
    """Load the session, without marking it as accessed and without recording what that reads."""
    held = vars(store)
    if "_session_cache" not in held:
        was_accessed, watches = store.accessed, held.pop(WATCHES, ())
        try:
            unrecorded(store._get_session)
        finally:
            store.accessed = was_accessed
            if watches:
                held[WATCHES] = watches
    data: dict[str, object] = held["_session_cache"]
    return data


def _value_of(store: Any, name: str | None) -> object:
    data = _data_of(store)
    return (_key_of(store), data) if name is None else data.get(name, MISSING)


def _note_read(store: Any, name: object, reader: FrameType) -> None:
    module = reader.f_globals.get("__name__", "")
    if module == "django.middleware.csrf":  # Under CSRF_USE_SESSIONS, no page with a token is stored.
        _data_of(store)
    elif not module.startswith(HANDLERS):
        for watch in vars(store).get(WATCHES, ()):
            watch.note(name if type(name) is str else None)


@cache
def _watched_class(kind: Any) -> type:
    def reading(method: str) -> Callable[..., object]:
        def read(store: Any, key: object, *args: object, **kwargs: object) -> object:
            _note_read(store, key, sys._getframe(1))
            return getattr(kind, method)(store, key, *args, **kwargs)

        return read

    def reading_async(method: str) -> Callable[..., object]:
        async def read_later(
            reader: FrameType, store: Any, key: object, *args: object, **kwargs: object
        ) -> object:
            await sync_to_async(_note_read)(store, key, reader)  # Loading may need the database.
            return await getattr(kind, method)(store, key, *args, **kwargs)

        return lambda *args, **kwargs: read_later(sys._getframe(1), *args, **kwargs)

    def attribute(store: Any, name: str) -> object:
        reader = sys._getframe(1)
        if name in HARMLESS_NAMES or reader.f_globals.get("__name__", "").startswith(HANDLERS):
            return kind.__getattribute__(store, name)
        value = kind.__getattribute__(store, name)  # A template also tries names that do not exist.
        if iscoroutinefunction(value):
            return partial(read_all_later, reader, store, value)
        _note_read(store, None, reader)
        return value

    async def read_all_later(
        reader: FrameType, store: Any, method: Any, /, *args: object, **kwargs: object
    ) -> object:
        await sync_to_async(_note_read)(store, None, reader)
        return await method(*args, **kwargs)

    def set_item(store: Any, key: object, value: object) -> None:
        for watch in vars(store).get(WATCHES, ()):
            watch.location = watch.location or callers_location()
        kind.__setitem__(store, key, value)

    def is_in_use(store: Any) -> bool:
        _note_read(store, None, sys._getframe(1))
        return bool(kind.__bool__(store))

    members: dict[str, object] = {
        **{name: reading(name) for name in METHODS_OF_ONE_KEY},
        **{name: reading_async(name) for name in ASYNC_METHODS_OF_ONE_KEY},
        **({"__bool__": is_in_use} if hasattr(kind, "__bool__") else {}),
        "__getattribute__": attribute,
        "__setitem__": set_item,
        "__dir__": lambda store: kind.__dir__(store),
    }
    # The class's name salts the session's signature.
    return type(kind.__name__, (kind,), {**members, "__qualname__": kind.__qualname__})
