"""Tells the audit whether cached code has made the same result again."""

from dataclasses import fields, is_dataclass
from datetime import datetime, time
from enum import Enum
from typing import Any

from django.db.models import Model, QuerySet

from ..core.dependencies import Dependencies
from ..core.frozen import IMMUTABLE

MAX_DEPTH = 20


def comparable(value: Any, depth: int = 0) -> object:
    """
    Return a form that is equal for equal results.

    An object of an unknown class may hold caches and ids that differ harmlessly, so only its class counts.
    """
    kind: type = type(value)
    name = kind.__qualname__  # Each lazy translation has a class of its own.
    if depth > MAX_DEPTH:
        return name
    if isinstance(value, datetime | time):  # The repr() of a time zone may hold its address.
        return name, value.isoformat()
    if isinstance(value, QuerySet):
        value = list(value)
    if isinstance(value, Model):
        held = vars(value)
        value = {field.attname: held.get(field.attname) for field in value._meta.concrete_fields}
    elif is_dataclass(kind):
        value = {field.name: getattr(value, field.name, None) for field in fields(kind) if field.compare}
    if isinstance(value, list | tuple):
        return name, [comparable(item, depth + 1) for item in value]
    if isinstance(value, dict | set | frozenset):
        items = value.items() if isinstance(value, dict) else value
        return name, sorted(repr(comparable(item, depth + 1)) for item in items)
    return (name, repr(value)) if kind in IMMUTABLE or isinstance(value, str | Enum) else name


def read_other_rows(before: Dependencies, now: Dependencies) -> bool:
    """Tell whether a query gave other rows, or another order, which is for that query's audit to judge."""
    digests = {query.key_digest: query.rows_digest for query in before.queries}
    return any(digests.get(query.key_digest, query.rows_digest) != query.rows_digest for query in now.queries)
