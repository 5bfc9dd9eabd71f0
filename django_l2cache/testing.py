"""
Helps a project's tests: clean caches for each test, and an assertion on hits and misses.

It is also a pytest plugin, which a test may have imported first: PYTEST_DONT_REWRITE
"""

import inspect
import secrets
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import TestCase, TestResult

from django.apps import apps
from django.conf import settings
from django.db import connections
from django.test.utils import TestContextDecorator, override_settings

from .db.state import connection_state
from .engine import admission, selects
from .monitoring.fields import abridged
from .monitoring.reads import ObservedRead, watching
from .monitoring.reporter import current_reporter
from .runtime import current

__all__ = ["CleanCacheMixin", "assert_cache", "reset", "uncached"]


def reset() -> None:
    """Empty this process's caches and zero its statistics. Unlike clear(), it does not wait for a commit."""
    runtime = current()
    for connection in connections.all(initialized_only=True):
        manager = connection_state(connection).manager
        manager.first_level.clear()
        if manager.transaction is not None:
            manager.transaction.reads.keep_first(0)
    for cache in runtime.caches.values():
        cache.outermost.clear()
    if (memoized := sys.modules.get("django_l2cache.orm.fast.changes")) is not None:  # It may be absent.
        memoized.forget()
    selects.memo.clear()  # It counts the misses of each SELECT.
    admission.test_run = secrets.token_hex(4)  # Dropping the entries in Redis would disturb parallel tests.
    current_reporter().reset_here()


@contextmanager
def assert_cache(
    *,
    hits: int | None = None,
    misses: int | None = None,
    bypasses: int | None = None,
    namespace: str | None = None,
) -> Iterator[None]:
    """Fail unless the block makes exactly so many reads of each kind given. `hits` covers both levels."""
    __tracebackhide__ = True
    given = {"hit": hits, "miss": misses, "bypass": bypasses}
    if not (expected := {outcome: count for outcome, count in given.items() if count is not None}):
        raise TypeError("assert_cache() needs at least one of hits, misses and bypasses.")
    if namespace is not None:
        current().namespace(namespace)
    reads: list[ObservedRead] = []
    with watching(reads.append):
        yield
    reads = [read for read in reads if namespace in (None, read.namespace)]
    found = Counter(read.outcome for read in reads)
    if any(found[outcome] != count for outcome, count in expected.items()):
        listed = (
            f"\n{number}. {read.outcome} {read.source}: {read.description or abridged(read.sql)}".rstrip(": ")
            for number, read in enumerate(reads, 1)
        )
        counts = {outcome: found[outcome] for outcome in given}
        raise AssertionError(f"Expected {_worded(expected)}, but got {_worded(counts)}.{''.join(listed)}")


def _worded(counts: dict[str, int]) -> str:
    names = {"hit": "hits", "miss": "misses", "bypass": "bypasses"}
    return ", ".join(f"{names[outcome]}={count}" for outcome, count in counts.items())


class uncached(TestContextDecorator):
    """
    Send every read to the database, so that assertNumQueries() sees an N+1 that the cache would hide.

    A context manager, and a decorator of tests and test cases. Unlike bypass(), it covers all threads.
    """

    def __init__(self) -> None:
        super().__init__()
        self._overrides: list[override_settings] = []

    def enable(self) -> None:
        override = override_settings(L2CACHE={**getattr(settings, "L2CACHE", {}), "ENABLED": False})
        override.enable()
        self._overrides.append(override)

    def disable(self) -> None:
        self._overrides.pop().disable()

    def decorate_class(self, cls: Any) -> Any:
        if issubclass(cls, TestCase):
            return super().decorate_class(cls)
        for name, test in inspect.getmembers_static(cls, inspect.isfunction):  # A plain class, for pytest.
            if name.startswith("test"):
                setattr(cls, name, self.decorate_callable(test))
        return cls


class CleanCacheMixin:
    """Put it before TestCase or TransactionTestCase, and each test starts with clean caches."""

    def run(self, result: TestResult | None = None) -> TestResult | None:
        reset()  # Here, so that it does not depend on setUp() calling super().
        return super().run(result)  # type: ignore[misc,no-any-return]


def pytest_runtest_setup() -> None:
    if apps.ready:
        reset()
