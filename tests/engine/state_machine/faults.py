"""The protocol, each time with one step removed. Each function returns a patch."""

from contextlib import contextmanager
from unittest import mock

import pytest
from django.conf import settings

from django_l2cache.db.first_level import FirstLevelCache
from django_l2cache.db.manager import Transaction
from django_l2cache.engine import freshness
from django_l2cache.engine.reads import CachedRead
from django_l2cache.stores.base import Mark
from django_l2cache.stores.postgres.local_versions import LocalVersions
from django_l2cache.stores.postgres.position import Position

IS_LOGGED = settings.TEST_STORE == "database"


def no_mark_before_commit():
    return mock.patch.object(Mark, "place", lambda mark: None)


def versions_noted_after_the_query():
    store = CachedRead.store

    def store_with_a_later_clock(read, value, dependencies, **kwargs):
        now = read.runtime.version_store.read(dependencies.slots).now
        return store(read, value, dependencies._replace(read_at=now), **kwargs)

    return mock.patch.object(CachedRead, "store", store_with_a_later_clock)


def snapshots_ignored():
    never = property(lambda transaction: vars(transaction).get("seen") and False, _note_snapshot)
    return mock.patch.object(Transaction, "has_snapshot", never, create=True)


def _note_snapshot(transaction, has_snapshot):
    vars(transaction)["seen"] = None if has_snapshot is None else True


@contextmanager
def own_writes_ignored():
    open_view = CachedRead._open_view

    def open_view_and_share(read):
        open_view(read)
        read.reads_own_writes, read._uses_second_level = False, True

    with (
        mock.patch.object(CachedRead, "_open_view", open_view_and_share),
        mock.patch.object(freshness, "has_uncommitted_write", lambda *args: False),
    ):
        yield


def first_level_never_cleared():
    return mock.patch.object(FirstLevelCache, "clear", lambda cache: None)


def running_transactions_forgotten():
    return mock.patch.object(Position, "has_seen", lambda position, xid: xid < position.xmax)


def only_the_last_keys_of_a_transaction():
    of_keys = LocalVersions._of_keys
    return mock.patch.object(LocalVersions, "_of_keys", lambda *args: of_keys(*args[:-1], args[-1][-1:]))


# The reader's steps are the same with every database and store, so one run shows that their faults are found.
ONCE = [pytest.mark.vendor("sqlite"), pytest.mark.store("file")]
OF_READER = [versions_noted_after_the_query, snapshots_ignored, own_writes_ignored, first_level_never_cleared]
OF_STORE = (
    [running_transactions_forgotten, only_the_last_keys_of_a_transaction]
    if IS_LOGGED
    else [no_mark_before_commit]
)
FAULTS = [*OF_STORE, *(pytest.param(fault, marks=ONCE) for fault in OF_READER)]
