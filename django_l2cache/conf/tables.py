"""What the models and the settings say about each table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from django.db import models
from django.db.models import Model

from ..core.names import bare_table
from . import Config
from .membership import all_models, concrete_model
from .problems import suggest


class PrimaryKey(NamedTuple):
    column: str
    is_uuid: bool


class Tables:
    def __init__(self, config: Config, namespace_of: Mapping[type[Model], str]) -> None:
        self.namespaces: dict[str, set[str]] = defaultdict(set)  # Only tables that are cached.
        self.of_cache: dict[str, set[str]] = defaultdict(set)
        for model, name in namespace_of.items():
            self.namespaces[table_of(model)].add(name)
            self.of_cache[config.owner_of(name)].add(table_of(model))
        self.namespaces = dict(self.namespaces)

        every_model = all_models()
        self.known = {table_of(model) for model in every_model}
        self.managed = {table_of(model) for model in every_model if _is_real_table(model)}
        self.primary_keys = _primary_keys(every_model)
        # The tables that a query has named together with a schema. The engine adds to them as it reads SQL.
        self.named_with_schema: set[str] = set()

        # A table, to the others whose writes change it.
        self.sources: dict[str, set[str]] = {}
        by_label = {model._meta.label.lower(): model for model in every_model}
        for label, others in config.depends_on.items():
            sources = self.sources.setdefault(table_of(by_label[label.lower()]), set())
            sources.update(*(tables_of(by_label[other.lower()]) for other in others))
        for cache, tables in self.of_cache.items():
            if config.namespaces[cache].flush_scope == "namespace":
                for table in tables - self.managed:
                    self.sources.setdefault(table, set()).update(tables)

        # A table, to the namespaces that its writes invalidate.
        self.dependants: dict[str, set[str]] = {}
        for table, names in self.namespaces.items():
            for source in self.with_sources([table]):
                self.dependants.setdefault(source, set()).update(names)

    def with_sources(self, tables: Iterable[str]) -> set[str]:
        found, pending = set(), list(tables)
        while pending:
            if (table := pending.pop()) not in found:
                found.add(table)
                pending += self.sources.get(table, ())
        return found


def table_of(model: type[Model]) -> str:
    return bare_table(model._meta.db_table)


def tables_of(model: type[Model]) -> set[str]:
    """Return the tables that hold a model's rows: its own and its parents'."""
    concrete = concrete_model(model)
    return {table_of(each) for each in (concrete, *concrete._meta.get_parent_list())}


def model_named(given: object) -> type[Model]:
    """Return the model that a caller means by a class, an instance, a label or a table's name."""
    if isinstance(given, Model) or (isinstance(given, type) and issubclass(given, Model)):
        if given._meta.abstract:
            raise ValueError(f"{given._meta.label} is abstract, so it has no table.")
        return given._meta.model
    if not isinstance(given, str):
        raise TypeError(f"Expected a model, its label or its table's name, not a {type(given).__name__}.")
    known = {name: model for model in all_models() for name in (table_of(model), model._meta.label)}
    folded = {name.casefold(): model for name, model in known.items()}
    for name in (given.casefold(), bare_table(given)):
        if name in folded:
            return folded[name]
    raise ValueError(f"There is no model or table {given!r}. {suggest(given, known)}")


def _is_real_table(model: type[Model]) -> bool:
    return bool(concrete_model(model)._meta.managed)


def _primary_keys(every_model: Iterable[type[Model]]) -> dict[str, PrimaryKey]:
    """Find the tables whose rows have versions of their own. Text keys don't: 'a' may equal 'A'."""
    candidates: dict[str, set[PrimaryKey | None]] = defaultdict(set)
    for model in filter(_is_real_table, every_model):
        field: Any = concrete_model(model)._meta.pk  # Any kind of field, or a relation that leads to one.
        target = field
        while target.is_relation and not isinstance(target.related_model, str):
            target = target.target_field
        is_uuid = isinstance(target, models.UUIDField)
        is_exact = is_uuid or isinstance(target, models.IntegerField)
        candidates[table_of(model)].add(PrimaryKey(field.column.casefold(), is_uuid) if is_exact else None)
    return {table: key for table, (key, *others) in candidates.items() if key and not others}
