"""The protocol, each time with one step removed. Each function returns a patch."""

from unittest import mock

from django.conf import settings

from django_l2cache.db.first_level import FirstLevelCache
from django_l2cache.engine.reads import Lookup
from django_l2cache.stores.base import Mark
from django_l2cache.stores.postgres.lookup import DatabaseLookup
from django_l2cache.stores.postgres.mirror import Mirror
from django_l2cache.stores.postgres.position import Position

IS_LOGGED = settings.TEST_STORE == "database"


def no_mark_before_commit():
    return mock.patch.object(Mark, "place", lambda mark: None)


def versions_noted_after_the_query():
    store = Lookup.store

    def store_with_a_later_clock(lookup, *args, **kwargs):
        _, lookup.clock = lookup.runtime.versions.read(lookup.footprint.slots)
        return store(lookup, *args, **kwargs)

    return mock.patch.object(Lookup, "store", store_with_a_later_clock)


def snapshots_ignored():
    return _lookups_with(snapshot=None)


def own_writes_ignored():
    return _lookups_with(is_own=False, is_shared=True)


def first_level_never_cleared():
    return mock.patch.object(FirstLevelCache, "clear", lambda cache: None)


def running_transactions_forgotten():
    return mock.patch.object(Position, "has_seen", lambda position, xid: xid < position.xmax)


def only_the_last_keys_of_a_transaction():
    of_keys = Mirror._of_keys
    return mock.patch.object(Mirror, "_of_keys", lambda *args: of_keys(*args[:-1], args[-1][-1:]))


def _lookups_with(**attributes):
    kind, step = (DatabaseLookup, "_catch_up") if IS_LOGGED else (Lookup, "__init__")
    init = getattr(kind, step)

    def init_and_overwrite(lookup, *args, **kwargs):
        init(lookup, *args, **kwargs)
        for name, value in attributes.items():
            setattr(lookup, name, value)
        if IS_LOGGED and "is_own" in attributes:  # The log tells of them too.
            lookup.view = lookup.view._replace(own_slots=frozenset())

    return mock.patch.object(kind, step, init_and_overwrite)


FAULTS = [
    *(
        [running_transactions_forgotten, only_the_last_keys_of_a_transaction]
        if IS_LOGGED
        else [no_mark_before_commit]
    ),
    versions_noted_after_the_query,
    snapshots_ignored,
    own_writes_ignored,
    first_level_never_cleared,
]
