"""Holds all that is memoized, and forgets it when a class or an object that it relies on has changed."""

import ctypes
import gc
import sys
from operator import getitem, is_
from types import ModuleType
from typing import Any

from django.db.models import Field

from ...utils.memo import QUERYSETS, Memo
from ...utils.patches import is_tested_django
from .harmless import HARMLESS, Role

Owner = type | ModuleType

# Python and Django write these into a class or a module that is merely being used.
BOOKKEEPING = frozenset(
    {"__slotnames__", "__annotations__", "__annotations_cache__", "__warningregistry__"}
    | {"creation_counter", "auto_creation_counter"}
)
UNWATCHED_OF_FIELDS = BOOKKEEPING | HARMLESS[Role.NAMED_FIELD] - {"get_db_converters"}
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


def _dictionary_version(owner: Owner) -> memoryview:
    """Return a live view of ma_version_tag, which changes with the dictionary. Python 3.14 has dropped it."""
    dictionary = gc.get_referents(vars(owner))[0] if isinstance(owner, type) else vars(owner)
    address = id(dictionary) + object.__basicsize__ + ctypes.sizeof(ctypes.c_ssize_t)
    return memoryview((ctypes.c_char * 8).from_address(address)).toreadonly().cast("B").cast("Q")


def _do_dictionaries_have_versions() -> bool:
    kind = type("Kind", (), {"method": id})
    before = (version := _dictionary_version(kind))[0]
    kind.method = len  # type: ignore[attr-defined]
    return version[0] != before


_has_tags = sys.implementation.name == "cpython" and _do_tags_follow_changes()
_has_dictionary_versions = _has_tags and _do_dictionaries_have_versions()
_NO_VERSION = memoryview(bytes(4)).cast("I")
_field_version = _dictionary_version(Field) if _has_dictionary_versions else _NO_VERSION


def version_tag(kind: type) -> memoryview:
    return _version_tag(kind) if _has_tags else _NO_VERSION


class Glance:
    """
    What can be compared in a microsecond, and stays as it was while some classes and modules do.

    Each new field increments Field.creation_counter, which changes the tags of all classes of fields. So
    those go by the versions of their dictionaries, and Field's own methods are compared one by one.
    """

    def __init__(self, owners: list[Owner]) -> None:
        self.count = len(owners)
        kinds = [each for each in owners if isinstance(each, type) and Field not in each.__mro__]
        bases = {base for kind in kinds for base in kind.__mro__[1:]}
        leaves = [kind for kind in kinds if kind not in bases]
        self.tags = list(map(version_tag, leaves))
        compared = [each for each in owners if isinstance(each, type) and Field in each.__mro__]
        if _has_dictionary_versions:
            self.tags += [_dictionary_version(each) for each in {*owners} - {*kinds, Field}]
            compared = [Field] if compared else []
        self.noted = b"".join(self.tags) if all(map(current_version, leaves, self.tags)) else None
        self.field_version = -1
        self._held = list(map(vars, compared))
        self._sizes = list(map(len, self._held))
        places = [(held, name) for held in self._held for name in held.keys() - UNWATCHED_OF_FIELDS]
        self._holders, self._names = [held for held, _ in places], [name for _, name in places]
        self._methods = list(map(getitem, self._holders, self._names))

    def has_same_field_methods(self) -> bool:
        version = _field_version[0] if _has_dictionary_versions else -1
        try:
            is_same = all(map(is_, map(getitem, self._holders, self._names), self._methods))
        except KeyError:
            return False
        if not is_same or list(map(len, self._held)) != self._sizes:
            return False
        self.field_version = version
        return True


class ClassWatch:
    """Tells whether a class, one of its bases or a module has been patched since it was added."""

    def __init__(self) -> None:
        self.attributes: dict[Owner, dict[str, object]] = {}
        self._glance = Glance([])

    def add(self, owner: Owner) -> None:
        for each in owner.__mro__[:-1] if isinstance(owner, type) else [owner]:
            if each not in self.attributes:
                self.attributes[each] = _attributes_of(each)

    def has_changed(self) -> bool:
        glance = self._glance
        if b"".join(glance.tags) != glance.noted or glance.count != len(self.attributes):
            return self._differs()
        is_same = _field_version[0] == glance.field_version or glance.has_same_field_methods()
        return not is_same and self._differs()

    def _differs(self) -> bool:
        watched = self.attributes.copy()
        glance = Glance(list(watched))  # This is taken first, so that a patch meanwhile shows next time.
        for owner, before in watched.items():
            now = _attributes_of(owner)
            # By identity, since a wrapper that wrapt makes is equal to what it wraps.
            if now.keys() != before.keys() or any(now[name] is not before[name] for name in now):
                return True
        self._glance = glance
        return False


def _attributes_of(owner: Owner) -> dict[str, object]:
    return {name: value for name, value in vars(owner).copy().items() if name not in BOOKKEEPING}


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
