"""Lists single reads as the signals announce them, for the toolbar's panel and for tests."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from django.dispatch import Signal

from .. import signals
from ..core.keys import CacheKey

OUTCOMES = {signals.cache_hit: "hit", signals.cache_miss: "miss", signals.cache_bypass: "bypass"}


class ObservedRead(NamedTuple):
    outcome: str  # "hit", "miss" or "bypass".
    namespace: str
    source: str  # A model's label, or the name of a function or fragment.
    sql: str = ""
    is_local: bool = False
    duration: float = 0.0
    reason: str = ""
    description: str = ""


@contextmanager
def watching(note: Callable[[ObservedRead], None]) -> Iterator[None]:
    """Pass on each read of any thread."""

    def receive(
        signal: Signal,
        namespace: str,
        key: CacheKey | None = None,
        name: str = "",
        local: bool = False,
        duration: float = 0.0,
        reason: str = "",
        description: str = "",
        **_: object,
    ) -> None:
        source, sql = (name, "") if key is None else (key.model, key.sql) if key.model else (key.sql, "")
        note(ObservedRead(OUTCOMES[signal], namespace, source, sql, local, duration, reason, description))

    for signal in OUTCOMES:
        signal.connect(receive, weak=False)
    try:
        yield
    finally:
        for signal in OUTCOMES:
            signal.disconnect(receive)
