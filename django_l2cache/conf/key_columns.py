"""The columns whose values have versions of their own: integer and UUID primary and foreign keys."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from django.db import models

from ..core import slots
from .membership import all_models
from .tables import Tables, table_of

MAX_COLUMNS = 16


@lru_cache(maxsize=1)
def key_columns(tables: Tables) -> dict[str, dict[str, bool]]:
    """Map each cached table to its key columns, primary key first, and those to whether they hold UUIDs."""
    found: dict[str, dict[str, bool]] = {}
    for model in all_models():
        if (table := table_of(model)) not in tables.namespaces:
            continue
        columns = found.setdefault(table, {})
        for field in sorted(model._meta.local_concrete_fields, key=lambda field: not field.primary_key):
            target: Any = field
            while target.is_relation and not isinstance(target.related_model, str):
                target = target.target_field
            is_uuid = isinstance(target, models.UUIDField)
            is_key = field.primary_key or field.is_relation
            if is_key and (is_uuid or isinstance(target, models.IntegerField)) and len(columns) < MAX_COLUMNS:
                columns.setdefault(str(field.column).casefold(), is_uuid)
    return found


def slots_of_keys(tables: Tables, database: str, table: str, column: str, keys: Iterable[int]) -> list[int]:
    """Return the versions that change when a row with one of these values is added, changed or removed."""
    primary = tables.primary_keys.get(table)
    name = table if primary and primary.column == column else f"{table}\0{column}"
    return [slots.of_row(database, name, key) for key in keys]
