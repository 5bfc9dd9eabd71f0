"""Sees the copies of a test database that `test --parallel` makes for its workers."""

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.base.creation import BaseDatabaseCreation

from .. import runtime
from ..core.names import version_name
from ..stores.leases.access import NoTable, Refused, access_to
from ..stores.leases.table import LeaseTable
from ..utils.interrupts import suppress_faults
from ..utils.patches import Feature, Method, patch
from . import effects
from .writes import announce


@patch(BaseDatabaseCreation, "clone_test_db", feature=Feature.TEST_DATABASES)
def follow_clone(clone: Method) -> Method:
    """A parallel test's copy of a database is made without SQL, and inherits the original's leases."""

    def following(creation: BaseDatabaseCreation, suffix: str, *args: object, **kwargs: object) -> None:
        clone(creation, suffix, *args, **kwargs)
        if runtime.is_ready() and runtime.current().store is not None:
            original = creation.connection
            _follow(type(original)(creation.get_test_db_clone_settings(suffix), original.alias))

    return following


def _follow(copy: BaseDatabaseWrapper) -> None:
    name = version_name(copy.vendor, copy.settings_dict)
    if copy.vendor == "sqlite":  # No statement told of the new file, and Redis may hold the last run's rows.
        announce(runtime.current(), None, effects.of_databases([name]), may_refuse=False)
    elif access := access_to(copy, name):
        # A worker would take the original's leases for another store's.
        with suppress_faults(NoTable, Refused, TimeoutError):
            access.use(None, LeaseTable.end_leases)
