"""Sees the copies of a test database that `test --parallel` makes for its workers."""

from functools import wraps
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.base.creation import BaseDatabaseCreation

from .. import runtime
from ..core.names import version_name
from ..stores.leases.access import NoTable, access_to
from ..stores.leases.table import LeaseTable
from ..utils.interrupts import suppress_faults
from . import effects
from .writes import announce


def install() -> None:
    creation: Any = BaseDatabaseCreation
    clone = creation.clone_test_db

    @wraps(clone)
    def clone_test_db(self: BaseDatabaseCreation, suffix: str, *args: object, **kwargs: object) -> None:
        clone(self, suffix, *args, **kwargs)
        if runtime.is_ready() and runtime.current().store is not None:
            _follow(type(self.connection)(self.get_test_db_clone_settings(suffix), self.connection.alias))

    creation.clone_test_db = clone_test_db


def _follow(copy: BaseDatabaseWrapper) -> None:
    name = version_name(copy.vendor, copy.settings_dict)
    if copy.vendor == "sqlite":  # No statement told of the new file, and Redis may hold the last run's rows.
        announce(runtime.current(), None, effects.of_databases([name]), may_refuse=False)
    elif access := access_to(copy, name):
        with suppress_faults(NoTable, TimeoutError):
            access.use(None, _end_leases)


def _end_leases(table: LeaseTable) -> None:
    """They are the original's, which a worker would take for another store's."""
    for row in table.read("")[0]:
        table.shorten(row.store, 0)
