"""Which database a connection speaks to."""

import secrets
from collections.abc import Mapping
from typing import Any, NamedTuple

from django.conf import settings
from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper

from ..conf import Config
from ..core import names as database_names
from ..core import slots


class Identity(NamedTuple):
    vendor: str
    version_name: str  # The database's name in slots, on which all its writers and readers agree.
    entry_name: str  # The database's name in keys, which differs if a connection could get other rows.
    replica_lag: float
    schema_slot: int  # The slot that DDL in this database changes.


def identify(config: Config, connection: BaseDatabaseWrapper, given: Mapping[str, Any]) -> Identity:
    """Name the database. `given` is the connection's settings as they were when it was opened."""
    vendor, primary = connection.vendor, config.replicas.get(connection.alias)
    details = (
        type(connection).__module__,
        getattr(getattr(connection, "Database", None), "__name__", None),
        connection.timezone_name,
        settings.USE_TZ,
        primary is not None,  # A replica's rows may be older than the primary's.
        _is_private(vendor, given) and secrets.token_hex(8),
    )
    version_name = database_names.version_name(vendor, connections.settings[primary] if primary else given)
    return Identity(
        vendor,
        version_name,
        database_names.entry_name(vendor, given, details),
        config.replica_lag if primary else 0.0,
        slots.of_schema(version_name),
    )


def _is_private(vendor: str, given: Mapping[str, Any]) -> bool:
    name = str(given.get("NAME"))
    return vendor == "sqlite" and (":memory:" in name or "mode=memory" in name) and "cache=shared" not in name


def databases_of(vendor: str) -> set[str]:
    """Return the version names of the project's databases of this kind."""
    found = (connection for connection in connections.all() if connection.vendor == vendor)
    return {database_names.version_name(vendor, connection.settings_dict) for connection in found}
