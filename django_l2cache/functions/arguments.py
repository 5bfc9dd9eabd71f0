"""Keys a call's arguments exactly and by type."""

import datetime
from dataclasses import fields, is_dataclass
from enum import Enum
from pathlib import PurePath
from typing import Any
from zoneinfo import ZoneInfo

from django.conf import settings
from django.db.models import Model
from django.urls import get_script_prefix, get_urlconf
from django.utils import timezone, translation
from django.utils.functional import Promise
from django.utils.safestring import SafeString

from ..sql.parameters import BY_TYPE, MAX_DEPTH

SCALARS = {kind: form for kind, form in BY_TYPE.items() if kind not in (list, tuple, dict)}
BY_TEXT = (PurePath, Promise, ZoneInfo, range, complex)


class NoExactKey(Exception):
    """Its argument words the value that has none."""


def active_settings() -> tuple[str | None, str, str, str]:
    """Return the language, the time zone, and what decides the URLs that reverse() gives."""
    zone = str(timezone.get_current_timezone())
    urlconf = get_urlconf() or getattr(settings, "ROOT_URLCONF", "")
    return translation.get_language(), zone, get_script_prefix(), str(urlconf)


class Arguments:
    def __init__(self) -> None:
        self.instances: list[Model] = []  # Their rows become dependencies.
        self.compared_by_value: list[object] = []  # They may hold more than their keys say.

    def encode(self, value: Any, depth: int = 0) -> object:
        kind = type(value)
        if kind is str or kind is int or value is None:
            return value
        if depth > MAX_DEPTH:
            raise NoExactKey("a value that is nested too deeply")
        if kind in SCALARS:
            form = SCALARS[kind](value, 0)
            return kind.__name__, f"{form} again" if getattr(value, "fold", 0) else form
        kind = value.__class__  # A lazy object, such as request.user, gives that of what it stands for.
        name = kind.__name__ if kind.__module__ == "builtins" else f"{kind.__module__}.{kind.__qualname__}"
        return name, self._form(value, kind, depth + 1)

    def _form(self, value: Any, kind: type, depth: int) -> object:
        if isinstance(value, Model):
            if value.pk is None or (type(value.pk) is tuple and None in value.pk):
                raise NoExactKey(f"an unsaved {kind.__name__}")
            self.instances.append(value)
            self.compared_by_value.append(value)
            return value._state.db, self.encode(value.pk, depth)
        if isinstance(value, datetime.date):  # As libraries that freeze the time have.
            return f"{value.isoformat()} {getattr(value, 'tzinfo', '')} {getattr(value, 'fold', '')}"
        if kind in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_fields")):
            if attributes := getattr(value, "__dict__", None):
                self.compared_by_value.append(attributes)
            return tuple(self.encode(item, depth) for item in value)
        if kind is dict:
            return tuple(self.encode(item, depth) for item in value.items())
        if kind in (set, frozenset):
            return tuple(sorted((self.encode(item, depth) for item in value), key=repr))
        if isinstance(value, Enum):
            return value.name or self.encode(value.value, depth)
        if isinstance(value, type) and issubclass(value, Model):
            return value._meta.label
        if is_dataclass(kind):
            self.compared_by_value.append(value)
            return tuple(self.encode(getattr(value, field.name), depth) for field in fields(kind))
        if kind is datetime.timezone:  # Its text is only its name.
            return repr(value)
        if kind is SafeString or isinstance(value, BY_TEXT):
            return str.__str__(str(value))
        if (kind.__module__, kind.__name__) == ("django.contrib.auth.models", "AnonymousUser"):
            self.compared_by_value.append(value)
            return ""
        raise NoExactKey(f"a {kind.__name__}")
