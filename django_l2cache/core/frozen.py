"""Turns a value into a form that no caller can change, and weighs it."""

import datetime
import io
import ipaddress
import pickle
from collections.abc import Callable
from decimal import Decimal
from hashlib import blake2b
from itertools import chain
from sys import getsizeof
from typing import Any
from uuid import UUID

IMMUTABLE = frozenset(
    {type(None), bool, int, float, str, bytes, Decimal, UUID, tuple}
    | {datetime.date, datetime.time, datetime.datetime, datetime.timedelta}
    | {ipaddress.IPv4Address, ipaddress.IPv6Address}
)


class Pickled(bytes):
    """A mutable value, of which each reader gets a copy."""

    __slots__ = ()


def freeze(value: Any) -> tuple[Any, int]:
    """Return the frozen form and its bytes of memory. An immutable value is its own frozen form."""
    level, weight = [value], 0
    while (types := set(map(type, level))) <= IMMUTABLE:
        weight += sum(map(getsizeof, level))
        if tuple not in types:
            return value, weight
        tuples = level if len(types) == 1 else [item for item in level if type(item) is tuple]
        level = list(chain.from_iterable(tuples))
    pickled = value if type(value) is Pickled else Pickled(dumps(value))
    return pickled, getsizeof(pickled)


def thaw(frozen: Any) -> Any:
    return pickle.loads(frozen) if type(frozen) is Pickled else frozen


def dumps(value: Any, pickler: Callable[..., pickle.Pickler] | None = None) -> bytes:
    buffer = io.BytesIO()
    (pickler or ValuePickler)(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()


def digest_of_rows(rows: object) -> bytes:
    """Tell apart whatever code could: 1 from True, 1.0 from 1.00, and the order of the rows."""
    buffer = io.BytesIO()
    pickler = ValuePickler(buffer, pickle.HIGHEST_PROTOCOL)
    pickler.fast = True  # Otherwise equal values would differ by which of them are the same object.
    pickler.dump(rows)
    return blake2b(buffer.getbuffer(), digest_size=16).digest()


class ValuePickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # psycopg2 returns binary columns as memoryviews, which pickle refuses.
        if type(value) is memoryview:
            return _memoryview, (value.tobytes(), value.format)
        return NotImplemented


def _memoryview(data: bytes, format: Any) -> Any:
    return memoryview(data).cast(format) if data else memoryview(data)
