"""Tells whether a body uses a plain list that the comparison of its arguments has left out."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..engine.recorder import Recorder
from .contents import SIBLINGS

NOT_USES = {"__new__", "__init__", "__getattribute__", "__class_getitem__", "__doc__", "__hash__"}


class WatchedList(list[Any]):
    recorder: Recorder

    def __radd__(self, other: list[Any]) -> list[Any]:
        return [*other, *self]


def _telling(method: Callable[..., Any]) -> Callable[..., Any]:
    def telling(self: WatchedList, *args: object, **kwargs: object) -> object:
        self.recorder.mark_uncacheable(SIBLINGS, propagate=False)
        return method(self, *args, **kwargs)

    return telling


for _name in vars(list).keys() - NOT_USES:
    setattr(WatchedList, _name, _telling(getattr(list, _name)))


def watch_siblings(
    places: list[tuple[dict[str, Any], str]], recorder: Recorder, undo: list[Callable[[], None]]
) -> None:
    """Each place is an instance's attributes, and the name of the list among them."""
    for attributes, name in places:
        if type(original := attributes.get(name)) is not list:  # Another body is watching it.
            recorder.mark_uncacheable(SIBLINGS, propagate=False)
            continue
        watched = WatchedList(original)
        watched.recorder = recorder
        undo.append(partial(_put_back, attributes, name, original, watched))
        attributes[name] = watched


def _put_back(attributes: dict[str, Any], name: str, original: list[Any], watched: WatchedList) -> None:
    if watched.recorder.own_refusal is not None:  # The body may have changed it.
        original[:] = list.copy(watched)
    if attributes.get(name) is watched:
        attributes[name] = original
