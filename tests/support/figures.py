"""For tests of the figures that processes share."""

import socket
from contextlib import contextmanager

from django.conf import settings
from django.db import connection

from django_l2cache import testing
from django_l2cache.monitoring.reporter import current_reporter
from django_l2cache.runtime import current
from django_l2cache.stores.file.counts import FileCounts
from django_l2cache.stores.postgres.counts import DatabaseCounts
from django_l2cache.stores.redis.counts import RedisCounts
from tests.testapp.models import Book

NEVER = 3600


def own_figures(configure, monkeypatch):
    """Start from empty counts that other tests do not use, and report only when asked to."""
    monkeypatch.setitem(settings.TEST_STORE_SETTINGS, "KEY_PREFIX", f"{settings.TEST_RUN}_figures")
    for kind in (FileCounts, RedisCounts, DatabaseCounts):
        monkeypatch.setattr(kind, "interval", NEVER)
    if (
        settings.TEST_STORE == "database"
    ):  # With no namespaces it is not installed, and a file has the counts.
        monkeypatch.setitem(settings.TEST_STORE_SETTINGS, "VERSIONS_DIR", settings.TEST_DIR / "versions")
        configure({})
        drop_counts()
    configure()
    if settings.TEST_STORE == "redis":  # Another prefix is another store, so the last one's lease must end.
        current().leases.tell_rivals(connection)
    drop_counts()


def drop_counts():
    testing.reset()
    shared = current_reporter().shared
    shared.update({}, {}, shared.read()[0])


def report_when_asked():
    """For another process."""
    FileCounts.interval = RedisCounts.interval = DatabaseCounts.interval = NEVER


def report():
    current_reporter().report()


def read_book(pk=1, times=1):
    return [Book.objects.get(pk=pk).title for _ in range(times)][-1]


@contextmanager
def unreachable_redis(configure):
    """Configure a Redis, with the password "hunter2", at a port of our own on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        configure(VERSION_STORE="redis", REDIS_URL=f"redis://:hunter2@127.0.0.1:{holder.getsockname()[1]}/0")
        store = current().store
        try:
            yield
        finally:
            current_reporter().stop()
            store.close()
