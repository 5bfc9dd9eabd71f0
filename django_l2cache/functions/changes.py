"""Sees cached code change an argument or a variable in place, which a hit would not do."""

from collections import deque
from itertools import chain
from typing import Any, NamedTuple

from django.db.models import Model
from django.utils.functional import LazyObject

from .contents import PLAIN, parts_of

COLLECTIONS: tuple[Any, ...] = (list, tuple, set, deque)


class Watched(NamedTuple):
    label: str
    value: object
    members: list[object]
    attributes: dict[str, object]


class Changes:
    """Watches values for changes. Private attributes do not count, since objects keep caches in them."""

    def __init__(self, compared: dict[int, object]) -> None:
        self._compared = compared  # By id: the objects whose contents are in the key.
        self._watched: dict[int, Watched] = {}

    def watch(self, label: str, given: object) -> None:
        waiting = [given]
        for value in waiting:
            if type(value) in PLAIN or id(value) in self._watched:
                continue
            if issubclass(type(value), LazyObject):
                waiting.append(vars(value)["_wrapped"])
                continue
            watched = Watched(label, value, _members_of(value), self._attributes_of(value))
            self._watched[id(value)] = watched
            waiting += (*watched.members, *watched.attributes.values())

    def first(self) -> str | None:
        """Return the label of a value that has changed since it was first watched."""
        for label, value, members, attributes in list(self._watched.values()):
            if list(map(id, members)) != list(map(id, _members_of(value))):
                return label
            for name, old in attributes.items():
                new = vars(value).get(name)
                # None often stands for what has yet to be loaded, and a descriptor may wrap a plain value.
                if old is not new and old is not None and {type(old), type(new)} <= PLAIN and old != new:
                    return label
        return None

    def _attributes_of(self, value: object) -> dict[str, object]:
        kind = type(value)
        is_keyed_by_attributes = id(value) in self._compared and parts_of.dispatch(kind) is _by_default
        held = getattr(value, "__dict__", {}) if is_keyed_by_attributes or issubclass(kind, Model) else {}
        return {name: each for name, each in list(held.items()) if not name.startswith("_")}


_by_default = parts_of.dispatch(object)


def _members_of(value: Any) -> list[object]:
    """A subclass's own methods are not called, since they may load something."""
    if issubclass(type(value), dict):
        return list(chain.from_iterable(list(dict.items(value))))
    return next((list(kind.__iter__(value)) for kind in COLLECTIONS if issubclass(type(value), kind)), [])
