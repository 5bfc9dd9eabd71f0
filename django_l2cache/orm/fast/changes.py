"""Holds all that is memoized, and forgets it when a class or an object that it relies on has changed."""

import ctypes
import sys
from operator import is_
from typing import Any, NamedTuple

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


class Glance(NamedTuple):
    """What can be compared in a microsecond. If all of it is as it was, no watched class has changed."""

    class_count: int
    tags: list[memoryview]
    versions: bytes | None
    # Each new field increments Field.creation_counter, so the tags of fields' classes are of no use.
    # Their sizes show a method that was added, and FIELD_METHODS are looked at one by one.
    field_classes: list[Any]
    sizes: list[int]
    owners: list[type]
    names: list[str]
    methods: list[object]


class ClassWatch:
    """Tells whether a class, or one of its bases, has been patched since it was added."""

    def __init__(self) -> None:
        self.attributes: dict[type, dict[str, object]] = {}
        self._glance = Glance(0, [], b"", [], [], [], [], [])

    def add(self, kind: type) -> None:
        for each in kind.__mro__[:-1]:
            if each not in self.attributes:
                self.attributes[each] = _attributes_of(each)

    def has_changed(self) -> bool:
        class_count, tags, versions, field_classes, sizes, owners, names, methods = self._glance
        is_unchanged = b"".join(tags) == versions and class_count == len(self.attributes)
        if is_unchanged and field_classes:
            is_unchanged = list(map(len, field_classes)) == sizes and all(
                map(is_, map(getattr, owners, names), methods)
            )
        return not is_unchanged and self._differs()

    def _differs(self) -> bool:
        watched = self.attributes.copy()
        glance = _glance_at(list(watched))  # First, so that a patch during the comparison shows next time.
        for kind, before in watched.items():
            now = _attributes_of(kind)
            # By identity, since a wrapper that wrapt makes is equal to what it wraps.
            if now.keys() != before.keys() or any(now[name] is not before[name] for name in now):
                return True
        self._glance = glance
        return False


def _attributes_of(kind: type) -> dict[str, object]:
    return {name: value for name, value in vars(kind).copy().items() if name not in BOOKKEEPING}


def _glance_at(kinds: list[type]) -> Glance:
    fields = [kind for kind in kinds if Field in kind.__mro__]
    others = set(kinds).difference(fields)
    others -= {base for kind in others for base in kind.__mro__[1:]}  # A subclass's tag covers its bases.
    tags = {kind: version_tag(kind) for kind in others}
    has_versions = all(current_version(kind, tag) for kind, tag in tags.items())
    versions = b"".join(tags.values()) if has_versions else None
    owners = [kind for kind in fields for name in FIELD_METHODS if name in vars(kind)]
    names = [name for kind in fields for name in FIELD_METHODS if name in vars(kind)]
    held = list(map(vars, fields))
    methods = list(map(getattr, owners, names))
    return Glance(len(kinds), [*tags.values()], versions, held, list(map(len, held)), owners, names, methods)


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
