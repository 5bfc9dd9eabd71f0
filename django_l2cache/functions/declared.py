"""Records what cached code does not read itself: its arguments' rows, `depends_on`, and what it reuses."""

from collections.abc import Iterable, Iterator
from typing import Any

from django.core.paginator import Page, Paginator
from django.db import connections, router
from django.db.models import Model, QuerySet
from django.db.models.manager import BaseManager
from django.db.models.sql import Query
from django.utils.functional import LazyObject

from ..conf.tables import model_named, table_of, tables_of
from ..core import slots
from ..core.dependencies import ConnectionKey, Dependencies
from ..core.names import bare_table
from ..core.reasons import Bypass, Reason
from ..db.state import connection_state
from ..engine.admission import context_of
from ..engine.recorder import Recorder
from ..engine.selects import slots_of_table
from ..orm.explaining import explain_queryset
from ..runtime import Runtime
from ..sql.parameters import encode, row_key
from .recorders import RECORDER, CodeRecorder, QuerySetRecorder
from .reuse import COUNTING, prefetched, use_queryset

OWN_ATTRIBUTES = frozenset({"_state", "_prefetched_objects_cache", "_django_version"})


class DeclaredDependencies:
    """Its methods raise Bypass for a table whose writes the cache cannot follow."""

    def __init__(self, runtime: Runtime, recorder: CodeRecorder) -> None:
        self.runtime, self.recorder = runtime, recorder
        self._seen: set[object] = set()

    def add_row(self, instance: Model) -> None:
        model = instance._meta.model
        row = None if instance._state.adding else instance
        self._add(model, instance._state.db or router.db_for_read(model), tables_of(model), row)

    def add_declared(self, given: Any) -> None:
        """Add the tables behind a model, label, instance, manager, queryset, page, or a collection."""
        if isinstance(given, BaseManager | QuerySet):
            queryset = given.all() if isinstance(given, BaseManager) else given
            self._add_query(queryset)
            self._trust_declared(queryset)
            self._add_members(queryset._result_cache or ())
        elif isinstance(given, Page | Paginator):
            self._trust_declared(given)
            for part in (vars(given)["object_list"], getattr(given, "paginator", None)):
                if isinstance(part, QuerySet | Paginator):
                    self.add_declared(part)
                elif isinstance(part, list | tuple):
                    self._add_members(part)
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
            self._add_model(model, None)

    def add_deferred(self) -> None:
        """Add what is loaded onto the instances that the code has reused."""
        recorder = self.recorder
        while recorder.reused:
            loaded_by, results = recorder.reused.pop()
            for result in results:
                self._add_loaded(result, loaded_by)
            self.add_empty(loaded_by)

    def add_empty(self, recorder: Recorder) -> None:
        """Add the tables of the queries that sent no SQL, if what made them empty is in no key."""
        for queryset in recorder.empty_querysets:
            tables = {*tables_of(queryset.model), *_tables_in(queryset.query)}
            self._add(queryset.model, queryset.db, tables)

    def _add_loaded(self, instance: object, loaded_by: QuerySetRecorder) -> None:
        """Whatever the evaluation did not load itself was loaded later, so its clock holds for that too."""
        if not isinstance(instance, Model) or not self._is_new(id(instance._state)):
            return
        meta, state = instance._meta, instance._state
        self._add_model(meta.model, state.db)
        names = vars(instance).keys() - loaded_by.attributes - OWN_ATTRIBUTES
        if names and (names := names - {field.attname for field in meta.concrete_fields}):
            raise Bypass(Reason.UNKNOWN_ORIGIN, f"{meta.label}.{min(names)}")
        for relation in meta.related_objects if None in state.fields_cache.values() else ():
            if relation.one_to_one and relation.is_cached(instance):  # That there is none can change too.
                self._add_model(relation.related_model, state.db)
        for queryset in prefetched(instance).values():
            use_queryset(queryset, self.recorder)
        for related in _related_to(instance):
            self._add_loaded(related, loaded_by)

    def _trust_declared(self, given: object) -> None:
        """The caller has said what this was made from, so the code may use it whatever is known of it."""
        self.recorder.known[id(given)] = given
        for note in (vars(given).get(RECORDER), vars(given).get(COUNTING)):
            self.recorder.known[id(note)] = note
            if isinstance(note, QuerySetRecorder):
                self.recorder.add(*note.own_parts, *note.parts)
            if isinstance(queryset := getattr(note, "queryset", None), QuerySet):
                self._trust_declared(queryset)

    def _add_query(self, queryset: Any) -> None:
        explanation = explain_queryset(self.runtime, queryset.cache())
        if not explanation.cached and explanation.reason != Reason.EMPTY:
            raise Bypass(Reason.RAW_SQL)
        tables = explanation.tables or {*tables_of(queryset.model), *_tables_in(queryset.query)}
        self._add(queryset.model, queryset.db, tables)

    def _add_members(self, members: Iterable[object]) -> None:
        for member in members:
            if isinstance(member, Model):
                self._add_instance(member)

    def _add_instance(self, instance: Model) -> None:
        """A list of instances can gain a member, so each stands for its whole table."""
        if self._is_new(id(instance._state)):
            self._add_model(instance._meta.model, instance._state.db)
            self._add_held(instance)

    def _add_held(self, instance: Model) -> None:
        model, alias = instance._meta.model, instance._state.db
        for queryset in prefetched(instance).values():
            if self._is_new((model, alias, queryset.model, *queryset.query.alias_map)):
                self._add_query(queryset)
            self._trust_declared(queryset)
            self._add_members(queryset._result_cache or ())
        self._add_members(_related_to(instance))

    def _is_new(self, key: object) -> bool:
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _add_model(self, model: type[Model], alias: str | None) -> None:
        if self._is_new((model, alias)):
            self._add(model, alias or router.db_for_read(model), tables_of(model))

    def _add(
        self, model: type[Model], alias: str, tables: Iterable[str], instance: Model | None = None
    ) -> None:
        runtime, state = self.runtime, connection_state(connections[alias])
        identity, transaction = state.identity(runtime.config), state.transaction_for()
        database = identity.version_name
        key = ConnectionKey(
            alias, None, model._meta.db_table, identity.entry_name, context_of(runtime, state)
        )
        for table in tables:
            narrow = wide = slots_of_table(runtime, database, table)
            if instance is not None and (row := self._row_of(table, instance)) is not None:
                narrow = wide - {slots.of_table(database, table)}
                narrow |= {slots.of_unknown_rows(database, table), slots.of_row(database, table, row)}
            has_written = transaction is not None and not transaction.flush_on_commit.slots.isdisjoint(wide)
            uncommitted = (alias,) if has_written else ()
            self.recorder.add(
                Dependencies(
                    tuple(narrow), tuple(wide), (table,), connections=(key,), uncommitted=uncommitted
                )
            )

    def _row_of(self, table: str, instance: Any) -> int | None:
        key = self.runtime.tables.primary_keys.get(table)
        if key is None or table in self.runtime.tables.sources:
            return None
        # With several parents, each table has a key of its own.
        owners = (instance._meta.concrete_model, *instance._meta.get_parent_list())
        field = next(owner._meta.pk for owner in owners if table_of(owner) == table)
        value = getattr(instance, field.attname)
        return row_key(encode(value), is_uuid=key.is_uuid) if type(value) is not str else None


def _related_to(instance: Any) -> Iterator[object]:
    """Yield what may be an instance that this one holds, apart from its prefetched querysets."""
    attributes = vars(instance._wrapped if issubclass(type(instance), LazyObject) else instance)
    for value in (*attributes.values(), *instance._state.fields_cache.values()):
        if issubclass(type(value), list):
            yield from value
        elif issubclass(type(value), Model):
            yield value


def _tables_in(query: Query) -> Iterator[str]:
    """For a query that has no SQL to take them from."""
    yield from (bare_table(join.table_name) for join in query.alias_map.values())
    expressions: list[Any] = [*query.where.leaves(), *query.annotations.values(), *query.combined_queries]
    for expression in expressions:
        for part in expression.flatten() if hasattr(expression, "flatten") else ():
            if isinstance(part, Query) and part.model is not None:
                yield from tables_of(part.model)
                yield from _tables_in(part)
