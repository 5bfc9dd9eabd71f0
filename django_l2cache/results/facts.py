"""
Notes what instance arguments hold.

An instance is keyed by its identity, but may have been fetched before a write, or edited. So a result
serves only callers whose instances hold all that the first caller's held.
"""

import datetime
from collections.abc import Iterable, Iterator
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID

from django.core.files import File
from django.db.models import Model

from ..querysets.loaded import loaded_values
from ..transactions.keys import digest_of

MAX_DEPTH = 20


def facts_of(instances: Iterable[Model]) -> frozenset[bytes]:
    """Return digests, so that a decrypted field does not reach Redis."""
    seen: set[int] = set()
    found = (fact for place, each in enumerate(instances) for fact in _facts(str(place), each, seen, 0))
    return frozenset(digest_of(fact)[:8] for fact in found)


def _facts(path: str, value: Any, seen: set[int], depth: int) -> Iterator[str]:
    parts: Iterable[tuple[Any, Any]] = ()
    if isinstance(value, Model):
        yield f"{path}={value._meta.label} {value.pk}"
        if id(value._state) not in seen:
            seen.add(id(value._state))
            parts = loaded_values(value)
    elif isinstance(value, dict | list | tuple):
        yield f"{path}={len(value)} items"
        parts = value.items() if isinstance(value, dict) else enumerate(value)
    elif (text := _text(value)) is not None:
        yield f"{path}={text}"
    for name, part in parts if depth < MAX_DEPTH else ():
        yield from _facts(f"{path}.{name!r}", part, seen, depth + 1)


def _text(value: Any) -> str | None:
    """Word a value alike whether it was assigned or loaded. Other objects count for nothing."""
    if isinstance(value, Enum):
        value = value.value
    if value is None or isinstance(value, bool | str | bytes):
        return repr(value)
    if isinstance(value, int | float | Decimal):
        digits = format(Decimal(str(value)), "f")
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    if isinstance(value, datetime.datetime) and value.utcoffset() is not None:
        return str(value - datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC))
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta | UUID):
        return str(value)
    if isinstance(value, memoryview):
        return repr(bytes(value))
    return repr(value.name) if isinstance(value, File) else None
