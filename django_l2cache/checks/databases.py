"""Checks of what the databases do on their own."""

from collections.abc import Iterator, Sequence

from django.core import checks
from django.db import connections

from ..db.catalog_rows import READERS
from ..db.schema import Schema
from ..engine.catalog import inspect, notices_of
from ..runtime import Runtime, current, read_settings
from .messages import warning

IDS = {"unknown_trigger": "W003", "unreadable_catalog": "W015"}


def register() -> None:
    checks.register(check_databases, checks.Tags.database)


def check_databases(databases: Sequence[str] | None = None, **kwargs: object) -> list[checks.CheckMessage]:
    _, membership, problems = read_settings()
    if problems or not membership:
        return []
    return [message for alias in databases or () for message in _check_database(current(), alias)]


def _check_database(runtime: Runtime, alias: str) -> Iterator[checks.CheckMessage]:
    if connections[alias].vendor not in READERS:
        return
    schema, cached = inspect(runtime, connections[alias]), runtime.tables.namespaces.keys()
    if not runtime.version_store.sees_writes:
        yield from (
            warning(IDS[notice.kind], notice.text, notice.remedy) for notice in notices_of(alias, schema)
        )
        if isinstance(schema, Schema):
            yield from _understood_triggers(alias, schema, set(cached))
    for table in sorted(schema.tables_with["row security"] & cached) if isinstance(schema, Schema) else ():
        hint = "Set what its policies read through Django's connection, or return it from VARY."
        hint += " If they read other tables, list those in DEPENDS_ON."
        yield warning("W004", f"The cached table {table} in {alias!r} has row security.", hint)


def _understood_triggers(alias: str, schema: Schema, cached: set[str]) -> Iterator[checks.CheckMessage]:
    """Those that cost other cached tables their hits, although nothing is wrong."""
    for table, action in schema.actions():
        reach = schema.reach_of_action(action, table)
        others = ", ".join(sorted({name[-1] for name in reach.tables} & cached - {table}))
        if others and not reach.is_unknown and table not in schema.declared:
            text = f"The {action.name} on {table} in {alias!r} also invalidates {others}."
            hint = "Nothing need be done. Saying the same in DEPENDS_ON ends this message."
            yield checks.Info(text, hint, id="django_l2cache.W003")
