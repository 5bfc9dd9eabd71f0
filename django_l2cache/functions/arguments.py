"""Finds the model instances among a call's arguments, and the settings that every key has."""

import datetime
import ipaddress
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, is_dataclass
from enum import Enum
from pathlib import PurePath
from typing import Any

from django.conf import settings
from django.db.models import Model, QuerySet
from django.http import HttpRequest
from django.urls import get_script_prefix, get_urlconf
from django.utils import timezone, translation
from django.utils.functional import LazyObject, Promise, empty

from .contents import PLAIN

# A function takes these without key=, besides plain values, instances, dataclasses and collections.
ACCEPTED = (
    *(str, bytearray, memoryview, Enum, PurePath, Promise, type(Model)),
    *(datetime.date, datetime.time, ipaddress.IPv4Address, ipaddress.IPv6Address),
)
OTHER_COLLECTIONS = frozenset({deque, type({}.keys()), type({}.values()), type({}.items())})


class NoExactKey(Exception):
    """Its argument words the value that has none."""


def active_settings() -> tuple[str | None, ...]:
    """Return the language, the time zone, the site, and what decides the URLs that reverse() gives."""
    zone, site = timezone.get_current_timezone(), getattr(settings, "SITE_ID", None)
    urlconf = get_urlconf() or getattr(settings, "ROOT_URLCONF", "")
    return translation.get_language(), str(zone), str(site), get_script_prefix(), str(urlconf)


def instances_in_arguments(values: Iterable[object]) -> list[Model]:
    """Raise NoExactKey for a value that a function takes only with key=."""
    return _instances_in(values, _check_accepted)


def instances_in_any(values: Iterable[object]) -> list[Model]:
    return _instances_in(values, _members_of)


def instances_behind_key(arguments: Sequence[Any]) -> list[Model]:
    """Return those for which key= stands: among the arguments, or in an attribute of one, as of `self`."""
    return _instances_in(arguments, _held_by)


def _instances_in(values: Iterable[object], look_into: Callable[[Any], Iterable[object]]) -> list[Model]:
    found, seen = [], set()
    waiting: list[Any] = list(values)
    for value in waiting:
        if (kind := type(value)) in PLAIN or id(value) in seen:  # isinstance() would evaluate a lazy object.
            continue
        seen.add(id(value))
        if issubclass(kind, Model):
            found.append(value)
        elif issubclass(kind, LazyObject) and vars(value)["_wrapped"] is not empty:
            waiting.append(vars(value)["_wrapped"])
        elif issubclass(kind, dict):
            waiting += (*dict.keys(value), *dict.values(value))
        elif issubclass(kind, list | tuple | set | frozenset):
            waiting += value
        elif is_dataclass(kind):
            waiting += (getattr(value, field.name, None) for field in fields(kind))
        else:
            waiting += look_into(value)
    return found


def _check_accepted(value: Any) -> Iterable[object]:
    kind = type(value)
    if issubclass(kind, LazyObject):  # Such as request.user.
        value._setup()
        return [vars(value)["_wrapped"]]
    is_anonymous = (kind.__module__, kind.__name__) == ("django.contrib.auth.models", "AnonymousUser")
    if not (issubclass(kind, ACCEPTED) or is_anonymous):
        raise NoExactKey(f"a {kind.__name__}")
    return ()


def _held_by(value: Any) -> Iterable[object]:
    if issubclass(type(value), HttpRequest | LazyObject | type):
        return ()
    return instances_in_any([*_members_of(value), object.__getstate__(value)])  # The state has the slots too.


def _members_of(value: Any) -> Iterable[object]:
    if issubclass(type(value), QuerySet):
        return value._result_cache or ()
    return value if type(value) in OTHER_COLLECTIONS else ()
