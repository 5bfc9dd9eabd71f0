"""
The mappings of a request while cached code runs. Each behaves as the original, and tells of every read.

They have no public attributes of their own, which a template would take for items.
"""

import sys
from collections.abc import Callable, KeysView
from opcode import opmap
from types import FrameType
from typing import Any, Protocol

from django.http import QueryDict

FILLER = "\0"  # json.dumps() would see that a mapping is empty without calling any of its methods.
READING_ONE = ("__getitem__", "__contains__", "__delitem__", "get", "pop", "setdefault")
# With an __iter__ of its own, dict(mapping) and {**mapping} go through keys() too.
READING_ALL = (
    *("__iter__", "__reversed__", "__len__", "__eq__", "__ne__", "__repr__", "__or__", "__ror__"),
    *("values", "items", "copy", "popitem"),
)
QUERY_READING_ALL = (
    "lists",
    "dict",
    "urlencode",
    "__copy__",
    "__deepcopy__",
    "__reduce_ex__",
    "__getstate__",
)
UNPACKING = (opmap["DICT_UPDATE"], opmap["DICT_MERGE"])  # The instructions behind **.


class Tracker(Protocol):
    def note(self, holder: str, name: str | None, reader: FrameType | None = None) -> None: ...


class TrackedDict(dict[str, Any]):
    __slots__ = ("_holder", "_tracker")

    def __init__(self, original: dict[str, Any], tracker: Tracker, holder: str) -> None:
        super().__init__(dict.items(original))
        self._tracker, self._holder = tracker, holder
        if not dict.__len__(self):
            self[FILLER] = ""

    def keys(self) -> Any:
        """To ask whether one name is among the keys reads only that name."""
        return KeysView(self)

    def _note_all(self) -> None:
        self._tracker.note(self._holder, None)
        dict.pop(self, FILLER, None)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return dict, (self.copy(),)


class TrackedQuery(QueryDict):
    """
    The class of request.GET until all of it has been read.

    dict(query) and {**query} give each name's list of values, since Python copies a QueryDict's own items.
    They would not do so for a class that has an __iter__, so this one steps aside for them.
    """

    _holder = "GET"
    _tracker: Tracker

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return QueryDict(*args, **kwargs)

    def _note_all(self) -> None:
        self._tracker.note(self._holder, None)
        untrack_query(self)

    @property
    def keys(self) -> Any:
        """dict() looks this name up before it chooses how to copy. ** has chosen already."""
        if _is_unpacking(sys._getframe(1)):
            self._tracker.note(self._holder, None)
            dict.pop(self, FILLER, None)
        else:
            self._note_all()
        return dict.keys.__get__(self)

    def __getitem__(self, key: str) -> Any:
        self._tracker.note(self._holder, str.__str__(key) if isinstance(key, str) else None)
        return (dict if _is_unpacking(sys._getframe(1)) else QueryDict).__getitem__(self, key)


def plain_dict(tracked: TrackedDict) -> dict[str, Any]:
    return {name: value for name, value in dict.items(tracked) if name != FILLER}


def write_back(tracked: TrackedDict, original: dict[str, Any]) -> None:
    for name in dict.keys(original) - dict.keys(tracked) - {FILLER}:
        dict.__delitem__(original, name)
    dict.update(original, plain_dict(tracked))


def track_query(query: QueryDict, tracker: Tracker) -> QueryDict:
    if dict.get(query, FILLER):  # A visitor has sent a parameter of that name, which must not be dropped.
        tracker.note("GET", None)
        return query
    if not dict.__len__(query):
        dict.update(query, {FILLER: []})
    vars(query)["_tracker"], query.__class__ = tracker, TrackedQuery
    return query


def untrack_query(query: QueryDict) -> None:
    dict.pop(query, FILLER, None)
    query.__class__ = QueryDict
    vars(query).pop("_tracker", None)


def _is_unpacking(frame: FrameType) -> bool:
    return frame.f_code.co_code[frame.f_lasti] in UNPACKING


def _reading_one(method: Callable[..., object]) -> Callable[..., object]:
    def read(self: TrackedDict, key: object, *args: object, **kwargs: object) -> object:
        self._tracker.note(self._holder, str.__str__(key) if isinstance(key, str) else None, sys._getframe(1))
        return method(self, key, *args, **kwargs)

    return read


def _reading_all(method: Callable[..., object]) -> Callable[..., object]:
    def read(self: TrackedDict, /, *args: object, **kwargs: object) -> object:
        self._note_all()
        return method(self, *args, **kwargs)

    return read


def _track(kind: type, wrap: Callable[[Any], object], *names: str) -> None:
    for name in names:
        if name not in vars(kind):
            setattr(kind, name, wrap(getattr(kind, name)))


_track(TrackedDict, _reading_one, *READING_ONE)
_track(TrackedDict, _reading_all, *READING_ALL)
_track(TrackedQuery, _reading_one, *READING_ONE, "_getlist")
_track(TrackedQuery, _reading_all, *READING_ALL, *QUERY_READING_ALL)
