"""Checks of what the databases do on their own."""

from collections.abc import Iterator, Sequence
from typing import Any

from django.core import checks
from django.db import connections

from ..conf.tables import Tables
from ..connections.catalog import QUERIES, Catalog
from ..connections.watcher import watcher_of
from ..runtime import read_settings
from .messages import warning


def register() -> None:
    checks.register(check_databases, checks.Tags.database)


def check_databases(databases: Sequence[str] | None = None, **kwargs: Any) -> list[checks.CheckMessage]:
    config, membership, problems = read_settings()
    if problems or not membership:
        return []
    tables = Tables(config, membership)
    return [message for alias in databases or () for message in _check_database(alias, tables)]


def _check_database(alias: str, tables: Tables) -> Iterator[checks.CheckMessage]:
    connection = connections[alias]
    if connection.vendor not in QUERIES:
        return
    connection.ensure_connection()
    watcher = watcher_of(connection)
    watcher.transaction_for()
    facts = Catalog(watcher.driver.ask(QUERIES[connection.vendor]), 0).tables_with
    declared = {source for sources in tables.sources.values() for source in sources}
    for table in sorted((facts["trigger"] & tables.namespaces.keys()) - declared):
        hint = "If it changes another cached table, list this table's model under that one in DEPENDS_ON."
        yield warning("W003", f"The cached table {table} in {alias!r} has a trigger.", hint)
    for table in sorted(facts["row security"] & tables.namespaces.keys()):
        hint = "Set what its policies read through Django's connection, or return it from VARY."
        hint += " If they read other tables, list those in DEPENDS_ON."
        yield warning("W004", f"The cached table {table} in {alias!r} has row security.", hint)
