"""
The settings that a connection began with.

ALTER ROLE and ALTER DATABASE change them only for later connections. Two connections with equal settings in
Django, and so with equal keys, may then read different tables or rows.
"""

import json
from itertools import count
from typing import NamedTuple
from weakref import WeakKeyDictionary

from django.db.backends.base.base import BaseDatabaseWrapper

from ...sql.assignments import HARMLESS
from ...utils.interrupts import suppress_faults
from ..base import StoreError
from .wire import array, ask

# Setting a parameter to NULL gives back its first value, whatever has been SET since.
_QUERY = """to_json(ARRAY(
    SELECT unnest(setconfig) FROM pg_catalog.pg_db_role_setting
    WHERE setdatabase IN (0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))
    AND (setrole = 0 OR pg_catalog.pg_get_userbyid(setrole) = session_user)
    UNION ALL SELECT name || '=' || pg_catalog.set_config(name, NULL, true)
    FROM unnest('{search_path, row_security, role}'::text[]) AS name))::text"""


class Defaults(NamedTuple):
    values: frozenset[str]
    order: int  # Of two connections, the one with the higher number was first used later.


_known: WeakKeyDictionary[object, Defaults] = WeakKeyDictionary()  # By the driver's connection.
_order = count()


def defaults_of(connection: BaseDatabaseWrapper) -> Defaults:
    if (found := _known.get(connection.connection)) is None:
        settings: list[str] = json.loads(ask(connection, _QUERY, undoes=True))
        values = {each for each in settings if not HARMLESS(each.partition("=")[0].lower())}
        values.update(_read_first_values(connection, {each.partition("=")[0] for each in values}))
        found = _known[connection.connection] = Defaults(frozenset(values), next(_order))
    return found


def _read_first_values(connection: BaseDatabaseWrapper, names: set[str]) -> list[str]:
    """The catalog may have changed since a pool opened the connection. Policies read names with a dot."""
    if own := [name for name in names if "." in name]:
        query = f"""to_json(ARRAY(SELECT concat(name, ' began as ', pg_catalog.set_config(name, NULL, true))
            FROM unnest({array(own)}::text[]) AS name
            WHERE pg_catalog.current_setting(name, true) IS NOT NULL
            AND NOT EXISTS (SELECT FROM pg_catalog.pg_settings known WHERE known.name = name.name)))::text"""
        with suppress_faults(StoreError):  # An extension may keep its settings secret.
            return list(json.loads(ask(connection, query, undoes=True)))
    return []
