"""Lists single reads as the signals announce them, for the toolbar's panel and for tests."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from .. import signals

OUTCOMES = {signals.cache_hit: "hit", signals.cache_miss: "miss", signals.cache_bypass: "bypass"}


class Read(NamedTuple):
    outcome: str  # "hit", "miss" or "bypass".
    namespace: str
    source: str  # A model's label, or the name of a function or fragment.
    sql: str = ""
    is_local: bool = False
    duration: float = 0.0
    reason: str = ""
    description: str = ""


@contextmanager
def watching(note: Callable[[Read], None]) -> Iterator[None]:
    """Pass on each read of any thread."""

    def receive(signal: Any, sender: Any, namespace: str, key: Any = None, **details: Any) -> None:
        if key is not None:
            source, sql = (key.model, key.sql) if key.model else (key.sql, "")
        else:
            source, sql = _name_of(sender), ""
        more = {name: details[name] for name in ("duration", "reason", "description") if name in details}
        note(Read(OUTCOMES[signal], namespace, source, sql, details.get("local", False), **more))

    for signal in OUTCOMES:
        signal.connect(receive, weak=False)
    try:
        yield
    finally:
        for signal in OUTCOMES:
            signal.disconnect(receive)


def _name_of(sender: Any) -> str:
    if meta := getattr(sender, "_meta", None):
        return str(meta.label)
    return f"{sender.__module__}.{sender.__qualname__}" if hasattr(sender, "__qualname__") else str(sender)
