"""Makes every read twice. Few of Django's tests repeat a query, so few would otherwise see a hit."""

import warnings
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from functools import wraps
from unittest.mock import patch

from django.db import connections
from django.db.models import QuerySet

READS = ("_fetch_all", "get", "count", "exists", "aggregate")

_reading = ContextVar("reading", default=False)


def rehearse_every_read():
    for name in READS:
        setattr(QuerySet, name, rehearsed(getattr(QuerySet, name)))


def rehearsed(read):
    @wraps(read)
    def read_twice(queryset, /, *args, **kwargs):
        if queryset._result_cache is None and not _reading.get():
            rehearse(read, queryset, args, kwargs)
        return read(queryset, *args, **kwargs)

    return read_twice


def rehearse(read, queryset, args, kwargs):
    """Read from a copy, and leave no trace in the warnings or the query log. Errors will come again."""
    with ExitStack() as quiet, suppress(Exception), warnings.catch_warnings(action="ignore"):
        quiet.callback(_reading.reset, _reading.set(True))
        for connection in connections.all(initialized_only=True):
            quiet.enter_context(patch.object(connection, "queries_log", []))
        copy = queryset._clone()
        # Prefetches are reads of their own, and are rehearsed when their turn comes.
        copy._prefetch_related_lookups = ()
        read(copy, *args, **kwargs)
