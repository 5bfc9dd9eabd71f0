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
from .wire import ask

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
        values = frozenset(each for each in settings if not HARMLESS(each.partition("=")[0].lower()))
        found = _known[connection.connection] = Defaults(values, next(_order))
    return found
