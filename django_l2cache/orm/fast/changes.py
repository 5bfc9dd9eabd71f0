"""Holds all that is memoized, and forgets it when a class or an object that it relies on has changed."""

import ctypes
import sys
from operator import is_
from typing import Any

from django.db.models import Field

from ...utils.memo import QUERYSETS, Memo
from ...utils.patches import is_tested_django

# Python and Django write these into a class that is merely being used.
BOOKKEEPING = frozenset(
    {"__slotnames__", "__annotations__", "__annotations_cache__", "creation_counter", "auto_creation_counter"}
)
# What Django calls on a field while it builds or compiles a query.
FIELD_METHODS = (
    *("get_col", "select_format", "get_lookup", "get_transform", "get_prep_value", "get_db_prep_value"),
    *("to_python", "cast_db_type", "get_extra_restriction", "get_joining_fields"),
)
# A project may make classes without end, and each one that is watched stays alive and slows every hit.
MAX_WATCHED_CLASSES = 600


def _version_tag(kind: type) -> memoryview:
    """
    Return a live view of CPython's tp_version_tag, which changes whenever the class or a base is assigned to.

    Python has no hook for that, and to compare the classes' dictionaries would take as long as a whole hit.
    """
    address = id(kind) + object.__basicsize__ + 46 * ctypes.sizeof(ctypes.c_void_p)
    return memoryview((ctypes.c_char * 4).from_address(address)).toreadonly().cast("B").cast("I")


def current_version(kind: type, tag: memoryview) -> int:
    """Return 0 if the tag proves nothing."""
    getattr(kind, "__init__", None)  # A class that has changed gets its new tag at the next look-up.
    return tag[0]


def _do_tags_follow_changes() -> bool:
    base = type("Base", (), {})
    tag = _version_tag(child := type("Child", (base,), {}))
    versions = [current_version(child, tag), current_version(child, tag)]
    base.changed = True  # type: ignore[attr-defined]
    return 0 != versions[0] == versions[1] != current_version(child, tag) != 0


_has_tags = sys.implementation.name == "cpython" and _do_tags_follow_changes()


def version_tag(kind: type) -> memoryview:
    return _version_tag(kind) if _has_tags else memoryview(bytes(4)).cast("I")


class Versions:
    """The version tags of some classes. While those stay as they were, so do the classes and their bases."""

    def __init__(self, kinds: list[type]) -> None:
        bases = {base for kind in kinds for base in kind.__mro__[1:]}
        self._kinds = [kind for kind in kinds if kind not in bases]
        self.tags = list(map(version_tag, self._kinds))
        self.noted = self.current()

    def current(self) -> bytes | None:
        return b"".join(self.tags) if all(map(current_version, self._kinds, self.tags)) else None


class FieldClasses(Versions):
    """
    Each new field increments Field.creation_counter, which changes the tags of all classes of fields.

    So then the classes' sizes are compared, which show an added method, and FIELD_METHODS one by one.
    """

    def __init__(self, kinds: list[type]) -> None:
        super().__init__(kinds)
        self._held = list(map(vars, kinds))
        self._sizes = list(map(len, self._held))
        self._owners = [kind for kind in kinds for name in FIELD_METHODS if name in vars(kind)]
        self._names = [name for kind in kinds for name in FIELD_METHODS if name in vars(kind)]
        self._methods = list(map(getattr, self._owners, self._names))

    def have_same_methods(self) -> bool:
        versions = self.noted and self.current()  # Python 3.13 gives a class no tag after 1,000 changes.
        methods = map(getattr, self._owners, self._names)
        if list(map(len, self._held)) != self._sizes or not all(map(is_, methods, self._methods)):
            return False
        self.noted = versions
        return True


class ClassWatch:
    """Tells whether a class, or one of its bases, has been patched since it was added."""

    def __init__(self) -> None:
        self.attributes: dict[type, dict[str, object]] = {}
        # What can be compared in a microsecond, for so many classes. One tuple, since threads replace it.
        self._glance: tuple[int, Versions, FieldClasses | None] = 0, Versions([]), None

    def add(self, kind: type) -> None:
        for each in kind.__mro__[:-1]:
            if each not in self.attributes:
                self.attributes[each] = _attributes_of(each)

    def has_changed(self) -> bool:
        count, others, fields = self._glance
        if b"".join(others.tags) != others.noted or count != len(self.attributes):
            return self._differs()
        if fields is None or (fields.noted and b"".join(fields.tags) == fields.noted):
            return False
        return not fields.have_same_methods() and self._differs()

    def _differs(self) -> bool:
        watched = self.attributes.copy()
        fields = [kind for kind in watched if Field in kind.__mro__]
        # This is taken first, so that a patch during the comparison shows next time.
        others = Versions([kind for kind in watched if kind not in fields])
        glance = len(watched), others, FieldClasses(fields) if fields else None
        for kind, before in watched.items():
            now = _attributes_of(kind)
            # By identity, since a wrapper that wrapt makes is equal to what it wraps.
            if now.keys() != before.keys() or any(now[name] is not before[name] for name in now):
                return True
        self._glance = glance
        return False


def _attributes_of(kind: type) -> dict[str, object]:
    return {name: value for name, value in vars(kind).copy().items() if name not in BOOKKEEPING}


class Trust:
    """The classes and objects that have been judged. When one of them changes, a new Trust begins."""

    def __init__(self) -> None:
        self.classes = ClassWatch()
        self.objects: dict[int, object] = {}  # Fields, relations and models' Options, by their ids.
        self.verdicts: dict[object, Any] = {}
        self.query_version = -1  # The version of the class Query, once that has been found harmless.


memory: Memo[Any] = Memo(QUERYSETS)
trust = Trust()
is_allowed = is_tested_django()


def forget(**signal_arguments: object) -> None:
    global trust
    memory.clear()
    trust = Trust()
    memory.clear()  # Another thread may have kept something that it had judged under the old Trust.


def turn_off() -> None:
    """Leave all work to Django, for the rest of this process's life."""
    global is_allowed
    is_allowed = False
    forget()


def forget_if_patched() -> None:
    classes = trust.classes
    if classes.has_changed() or len(classes.attributes) > MAX_WATCHED_CLASSES:
        forget()


def bytes_of(value: object) -> int:
    """Weigh a key or a query's parameters."""
    if type(value) is tuple or type(value) is list:
        return sys.getsizeof(value) + sum(map(bytes_of, value))
    return 0 if isinstance(value, type) else sys.getsizeof(value)
