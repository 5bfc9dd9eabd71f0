"""Keeps a function or fragment from being stored if it uses a visitor's messages, which no key can name."""

from collections.abc import Callable
from functools import wraps

from django.contrib.messages.storage.base import BaseStorage

from ..core.reasons import Bypass, Reason
from ..engine.recorder import Recorder, outward_from, running_recorder

USES_MESSAGES = Bypass(Reason.SIDE_EFFECT, "reads or adds messages")


class PageRecorder(Recorder):
    """A page may look for messages, since a request that has any goes past the cache."""


def install() -> None:
    for name in ("__len__", "__iter__", "__contains__", "add"):
        setattr(BaseStorage, name, _telling(getattr(BaseStorage, name)))


def _telling(method: Callable[..., object]) -> Callable[..., object]:
    @wraps(method)
    def telling(*args: object, **kwargs: object) -> object:
        for body in outward_from(running_recorder()):
            if not isinstance(body, PageRecorder):
                body.refuse_alone(USES_MESSAGES)
        return method(*args, **kwargs)

    return telling
