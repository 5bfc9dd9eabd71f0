"""Records what a body does not read itself: the rows of its instance arguments, and `depends_on`."""

from collections.abc import Iterable
from typing import Any

from django.db import connections, router
from django.db.models import Model, QuerySet
from django.db.models.manager import BaseManager

from ..conf.tables import model_named, table_of, tables_of
from ..connections.admission import context_of
from ..connections.parameters import encode, row_key
from ..connections.watcher import watcher_of
from ..querysets.explaining import explain_queryset
from ..querysets.footprints import slots_of_table
from ..querysets.loaded import loaded_querysets, loaded_values, results_of
from ..reasons import Bypass, Reason
from ..runtime import Runtime
from ..transactions.recording import Recording, Source
from ..versions import slots


class Dependencies:
    """Its methods raise Bypass for a table whose writes the cache cannot follow."""

    def __init__(self, runtime: Runtime, recording: Recording) -> None:
        self.runtime, self.recording = runtime, recording
        self._seen: set[Any] = set()

    def add_row(self, instance: Any) -> None:
        model = instance._meta.model
        row = None if instance._state.adding else instance
        self._add(model, instance._state.db or router.db_for_read(model), tables_of(model), row)

    def add_declared(self, given: Any) -> None:
        """Add the tables behind a model, label, instance, manager or queryset, or a collection of them."""
        if isinstance(given, BaseManager | QuerySet):
            queryset = given.all() if isinstance(given, BaseManager) else given
            self._add_query(queryset)
            self.add_declared([each for each in results_of(queryset) if isinstance(each, Model)])
        elif isinstance(given, Model):
            self._add_instance(given)
        elif isinstance(given, Iterable) and not isinstance(given, str | type | dict):
            for item in given:
                self.add_declared(item)
        elif given is not None:
            try:
                model = model_named(given)
            except (TypeError, ValueError) as error:
                raise type(error)(f"In depends_on: {error}") from None
            self._add(model, router.db_for_read(model), tables_of(model))

    def _add_query(self, queryset: Any) -> None:
        explanation = explain_queryset(self.runtime, queryset.cache())
        if not explanation.cached and explanation.reason != Reason.EMPTY:
            raise Bypass(Reason.RAW_SQL)
        self._add(queryset.model, queryset.db, explanation.tables or tables_of(queryset.model))

    def _add_instance(self, instance: Any) -> None:
        """A list of instances can gain a member, so each stands for its whole table."""
        if not self._is_new(id(instance._state)):
            return
        model, alias = instance._meta.model, instance._state.db
        if self._is_new((model, alias)):
            self._add(model, alias or router.db_for_read(model), tables_of(model))
        for queryset in loaded_querysets(instance):
            if self._is_new((model, alias, queryset.model, *queryset.query.alias_map)):
                self._add_query(queryset)
        for _, value in loaded_values(instance):
            related = value if isinstance(value, list) else [value]
            self.add_declared([each for each in related if isinstance(each, Model)])

    def _is_new(self, key: Any) -> bool:
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _add(self, model: Any, alias: str, tables: Iterable[str], instance: Any = None) -> None:
        runtime, watcher = self.runtime, watcher_of(connections[alias])
        identity, transaction = watcher.identity(runtime), watcher.transaction_for()
        database = identity.versions
        source = Source(alias, None, model._meta.db_table, identity.entries, context_of(runtime, watcher))
        for table in tables:
            narrow = wide = slots_of_table(runtime, database, table)
            if instance is not None and (row := self._row_of(table, instance)) is not None:
                narrow = wide - {slots.of_table(database, table)}
                narrow |= {slots.of_unknown_rows(database, table), slots.of_row(database, table, row)}
            if transaction is not None and not transaction.flush_on_commit.slots.isdisjoint(wide):
                self.recording.uncommitted.add(alias)
            self.recording.add(narrow, wide, [table], [source])

    def _row_of(self, table: str, instance: Any) -> int | None:
        key = self.runtime.tables.primary_keys.get(table)
        if key is None or table in self.runtime.tables.sources:
            return None
        # With several parents, each table has a key of its own.
        owners = (instance._meta.concrete_model, *instance._meta.get_parent_list())
        field = next(owner._meta.pk for owner in owners if table_of(owner) == table)
        value = getattr(instance, field.attname)
        return row_key(encode(value), is_uuid=key.is_uuid) if type(value) is not str else None
