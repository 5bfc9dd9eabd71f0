"""Gives each parameter an exact form: two values get the same one only if no database can tell them apart."""

import datetime
import ipaddress
import json
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID

from ..core.reasons import Bypass, Reason
from ..utils.interrupts import reraise_interrupt
from .vocabulary import names_the_clock

MAX_DEPTH = 50
_is_hexadecimal_uuid = re.compile(r"[0-9a-fA-F]{32}").fullmatch


def encode_all(params: Iterable[Any]) -> tuple[Any, ...]:
    """Raise Bypass for a value that has no exact form, or that makes the database read its clock."""
    return tuple(map(encode, params))


def encode(value: Any, depth: int = 0) -> Any:
    kind = type(value)
    if kind is int or value is None:
        return value
    if kind is str:
        return _text(value)
    name, form = _forms.get(kind) or _find_form(kind)
    if depth > MAX_DEPTH:
        raise Bypass(Reason.PARAMETER, name)
    return name, form(value, depth + 1)


def row_key(param: Any, *, is_uuid: bool) -> int | None:
    """Return the number of the one row whose primary key can equal this encoded parameter."""
    name, form = param if type(param) is tuple else (type(param).__name__, param)
    if is_uuid:
        return int(form, 16) if name in ("UUID", "str") and _is_hexadecimal_uuid(form) else None
    return form if name in ("int", "Int2", "Int4", "Int8") else None


def _text(value: str, depth: int = 0) -> str:
    if names_the_clock(value):
        raise Bypass(Reason.NONDETERMINISTIC, "a text that may stand for the current time")
    return str.__str__(value)


def _items(value: Iterable[Any], depth: int) -> tuple[Any, ...]:
    return tuple(encode(item, depth) for item in value)


def _moment(value: Any, depth: int) -> str:
    zone = getattr(value, "tzinfo", None)
    return f"{value.isoformat()}{'' if zone is None else f' {zone}'}"


def _json(value: Any, depth: int) -> Any:
    try:
        return (value.dumps or json.dumps)(value.obj if hasattr(value, "obj") else value.adapted)
    except (TypeError, ValueError) as error:  # The driver will say why.
        reraise_interrupt(error)
        raise Bypass(Reason.PARAMETER, type(value).__name__) from None


def _range(value: Any, depth: int) -> tuple[Any, ...]:
    return _items((value.lower, value.upper, value.lower_inc, value.upper_inc, value.isempty), depth)


Form = Callable[[Any, int], Any]
BY_TYPE: dict[type, Form] = {
    bool: lambda value, _: repr(value),
    float: lambda value, _: repr(value),
    bytes: lambda value, _: value.hex(),
    bytearray: lambda value, _: value.hex(),
    memoryview: lambda value, _: value.hex(),
    Decimal: lambda value, _: str(value),
    UUID: lambda value, _: value.hex,
    datetime.date: lambda value, _: value.isoformat(),
    datetime.datetime: _moment,
    datetime.time: _moment,
    datetime.timedelta: lambda value, _: str(value),
    ipaddress.IPv4Address: lambda value, _: str(value),
    ipaddress.IPv6Address: lambda value, _: str(value),
    list: _items,
    tuple: _items,
    dict: lambda value, depth: _items(value.items(), depth),
}
# By the top package and the name, since a driver need not be installed.
BY_NAME: dict[str, Form] = {
    "django.SafeString": _text,
    **dict.fromkeys(["psycopg.Int2", "psycopg.Int4", "psycopg.Int8"], lambda value, _: int(value)),
    **dict.fromkeys(["psycopg.Json", "psycopg.Jsonb", "psycopg2.Json", "django.Jsonb"], _json),
    "psycopg.Binary": lambda value, depth: encode(value.obj, depth),
    "psycopg2.Binary": lambda value, depth: encode(value.adapted, depth),
    "django.PostGISAdapter": lambda value, _: (value.ewkb.hex(), value.is_geometry, bool(value.geography)),
    **dict.fromkeys(
        ["django.WKTAdapter", "django.SpatiaLiteAdapter"], lambda value, _: (value.wkt, value.srid)
    ),
    "psycopg2.Inet": lambda value, depth: encode(value.addr, depth),
}
_forms: dict[type, tuple[str, Form]] = {kind: (kind.__name__, form) for kind, form in BY_TYPE.items()}


def _find_form(kind: type) -> tuple[str, Form]:
    package, full_name = kind.__module__.partition(".")[0], f"{kind.__module__}.{kind.__qualname__}"
    found: tuple[str, Form]
    if form := BY_NAME.get(f"{package}.{kind.__name__}"):
        found = kind.__name__, form
    elif package in ("psycopg", "psycopg2") and kind.__name__.endswith("Range"):
        found = kind.__name__, _range
    elif issubclass(kind, Enum):
        found = full_name, lambda value, depth: (value.name, encode(value.value, depth))
    elif issubclass(kind, datetime.date):  # As libraries that freeze the time have.
        found = full_name, _moment
    else:
        raise Bypass(Reason.PARAMETER, kind.__name__)
    _forms[kind] = found
    return found
