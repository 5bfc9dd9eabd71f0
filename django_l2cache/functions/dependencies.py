"""Records what a body does not read itself: the rows of its instance arguments, and `depends_on`."""

from collections.abc import Iterable
from typing import Any

from django.db import connections, router
from django.db.models import Model, QuerySet

from ..orm.admission import context_of
from ..orm.explaining import explain_queryset
from ..orm.footprints import slots_of_table
from ..orm.parameters import encode, row_key
from ..orm.watching.watcher import watcher_of
from ..reasons import Bypass, Reason
from ..runtime import Runtime
from ..tables import model_named, table_of, tables_of
from ..transactions.recording import Recording, Source
from ..versions import slots


def record(runtime: Runtime, recording: Recording, given: Any) -> None:
    """Take a model, label, table, instance or queryset, or any collection of them."""
    try:
        if isinstance(given, QuerySet):
            tables = explain_queryset(runtime, given.cache()).tables  # type: ignore[attr-defined]
            if not tables and not given.query.is_empty():
                raise Bypass(Reason.RAW_SQL)
            _record(runtime, recording, given.model, given.db, tables or tables_of(given.model))
        elif isinstance(given, Iterable) and not isinstance(given, str | type | Model):
            for item in given:
                record(runtime, recording, item)
        else:
            model = model_named(given)
            is_saved = isinstance(given, Model) and not given._state.adding
            alias = (is_saved and given._state.db) or router.db_for_read(model)
            _record(runtime, recording, model, alias, tables_of(model), given if is_saved else None)
    except Bypass as why:
        recording.refuse(why)


def _record(
    runtime: Runtime,
    recording: Recording,
    model: Any,
    alias: str,
    tables: Iterable[str],
    instance: Any = None,
) -> None:
    watcher = watcher_of(connections[alias])
    identity, transaction = watcher.identity(runtime), watcher.transaction_for()
    source = Source(alias, None, model._meta.db_table, identity.entries, context_of(runtime, watcher))
    for table in tables:
        narrow = wide = slots_of_table(runtime, identity.versions, table)
        if instance is not None and (row := _row_of(runtime, table, instance)) is not None:
            narrow = wide - {slots.of_table(identity.versions, table)}
            narrow |= {
                slots.of_unknown_rows(identity.versions, table),
                slots.of_row(identity.versions, table, row),
            }
        if transaction is not None and not transaction.flush_on_commit.slots.isdisjoint(wide):
            raise Bypass(Reason.BODY_WRITES)
        recording.add(narrow, wide, [table], [source])


def _row_of(runtime: Runtime, table: str, instance: Any) -> int | None:
    key = runtime.tables.primary_keys.get(table)
    if key is None or table in runtime.tables.sources:
        return None
    # With several parents, each table has a key of its own.
    owners = (instance._meta.concrete_model, *instance._meta.get_parent_list())
    field = next(owner._meta.pk for owner in owners if table_of(owner) == table)
    value = getattr(instance, field.attname)
    return row_key(encode(value), is_uuid=key.is_uuid) if type(value) is not str else None
