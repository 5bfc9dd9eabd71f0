"""Keeps a function or fragment from being stored if it uses a visitor's messages, which no key can name."""

from django.contrib.messages.storage.base import BaseStorage

from ..core.reasons import Bypass, Reason
from ..engine.recorder import running_code
from ..utils.patches import Feature, Method, patch
from .contents import parts_of
from .recorders import CodeRecorder

USES_MESSAGES = Bypass(Reason.SIDE_EFFECT, "reads or adds messages")

parts_of.register(BaseStorage, lambda storage: None)  # Code that looks into the messages is not stored.


class PageRecorder(CodeRecorder):
    """A page may look for messages, since a request that has any goes past the cache."""

    may_choose_tenant = True


@patch(BaseStorage, "__len__", "__iter__", "__contains__", "add", feature=Feature.CACHED_CODE)
def refuse_messages(original: Method) -> Method:
    """Messages belong to one visitor, so code that uses them is not stored. Django sends no signal."""

    def refusing(*args: object, **kwargs: object) -> object:
        for code in running_code():
            if not isinstance(code, PageRecorder):
                code.mark_uncacheable(USES_MESSAGES, propagate=False)
        return original(*args, **kwargs)

    return refusing
