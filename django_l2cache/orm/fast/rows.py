"""Turns rows into a queryset's results as Django's iterables do, but without calling Model.__init__()."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model, signals
from django.db.models import query as query_module
from django.db.models.base import ModelState
from django.db.models.fields.files import FileDescriptor, ImageFileDescriptor
from django.db.models.fields.related_descriptors import ForeignKeyDeferredAttribute
from django.db.models.query import ModelIterable, ValuesIterable, ValuesListIterable

from ..compilers import intercepting
from ..django_internals import Method, QuerySet, Rows, SQLCompiler, is_djangos, is_djangos_class
from ..evaluation import evaluate
from ..sharing import shape_of
from .changes import ClassWatch, memory
from .harmless import Role
from .inspection import is_harmless_field

LAYOUT_BYTES, COLUMN_BYTES, MODEL_BYTES = 4000, 600, 12000
COMPILED = ("select", "klass_info", "annotation_col_map", "col_count", "has_extra_select")
CONSTRUCTING = ("__new__", "__init__", "from_db", "__setattr__")
# On a new instance, these only put the value into its dictionary.
HARMLESS_SETTERS = (ForeignKeyDeferredAttribute, FileDescriptor, ImageFileDescriptor)

FILLER = """
def fill(rows, model, alias, fetch_mode):
    instances = []
    for row in rows:
        state = new(ModelState)
        state.adding = False
        state.db = alias
        state.fields_cache = {}
        if fetch_mode is not None:
            state.fetch_mode = fetch_mode
        instance = new(model)
        instance.__dict__ = {"_state": state, %s}
        instances.append(instance)
    return instances
"""


@lru_cache(maxsize=512)
def _filler(places: tuple[tuple[str, int], ...]) -> Method:
    """Write the loop for these attributes, as dataclasses would: a literal is far faster than dict(zip())."""
    items = ", ".join(f"{str.__repr__(name)}: row[{place:d}]" for name, place in places)
    scope: dict[str, Any] = {"new": object.__new__, "ModelState": ModelState}
    exec(FILLER % items, scope)
    fill: Method = scope.pop("fill")
    return fill


@lru_cache(maxsize=128)
def _dictionary_maker(width: int) -> Callable[..., list[dict[str, Any]]]:
    """A literal is far faster than dict(zip()). The function takes the rows, and a name for each column."""
    names = "".join(f", name{place}" for place in range(width))
    items = ", ".join(f"name{place}: row[{place}]" for place in range(width))
    return eval(f"lambda rows{names}: [{{{items}}} for row in rows]", {})  # type: ignore[no-any-return]


class ModelClass:
    """What a model's class does to a new instance. It holds until `watch` has changed."""

    def __init__(self, model: type[Model]) -> None:
        self.watch = ClassWatch()
        for kind in (model, ModelState, *HARMLESS_SETTERS):
            self.watch.add(kind)
        held = [vars(kind) for kind in (*model.__mro__, ModelState)]
        methods = [attributes[name] for attributes in held for name in CONSTRUCTING if name in attributes]
        # The attributes that run code of the project's own when they are assigned to.
        self.setters = frozenset(
            name
            for attributes in held
            for name, value in attributes.items()
            if hasattr(kind := type(value), "__set__")
            and not (kind in HARMLESS_SETTERS and is_djangos(kind.__set__))
        )
        self.has_djangos_from_db = is_djangos(model.from_db)
        self.has_djangos_constructor = (
            all(map(is_djangos, methods))
            and type(model).__call__ is type.__call__
            and "_state" not in self.setters
        )


class NotPlain(Exception):
    """The columns are not in the order in which Django passes them to from_db()."""


class InstanceBuilder:
    """One model's columns in the rows, and the builders of what select_related() hangs on it."""

    def __init__(
        self, info: dict[str, Any], select: Sequence[Any], annotations: dict[str, int] | None
    ) -> None:
        self.model = model = info["model"]
        places = {select[place][0].target.attname: place for place in info["select_fields"]}
        names = [field.attname for field in model._meta.concrete_fields if field.attname in places]
        if len(places) != len(info["select_fields"]) or len(names) != len(places):
            raise NotPlain
        if names != list(places) and not info.get("from_parent"):
            raise NotPlain
        places = {name: places[name] for name in names} | (annotations or {})
        self.names = tuple(places)
        self._info, self._select, self._loaded, self._annotations = info, select, names, annotations or {}
        self._places = tuple(places.items())
        self.key_place = places.get(model._meta.pk_fields[0].attname, 0)
        self.link, self.link_back = info.get("local_setter"), info.get("remote_setter")
        self.related = [InstanceBuilder(other, select, None) for other in info.get("related_klass_infos", ())]
        key = ModelClass, model
        self._class: ModelClass = memory.get(key) or memory.keep(key, ModelClass(model), MODEL_BYTES)

    @cached_property
    def _fill(self) -> Method:
        return _filler(self._places)

    def is_plain(self) -> bool:
        """Tell whether making these instances runs none of the project's code."""
        model = self.model
        if self._class.watch.has_changed():
            self._class = memory.keep((ModelClass, model), ModelClass(model), MODEL_BYTES)
        if not self._class.has_djangos_constructor:
            return False
        for signal in (signals.pre_init, signals.post_init):
            if signal.receivers and signal.has_listeners(model):
                return False
        for builder in self.related:
            if not builder.is_plain():
                return False
        return self._class.setters.isdisjoint(self.names)

    def build(self, rows: Rows, alias: str, fetch_mode: Any) -> list[Any]:
        instances: list[Any] = self._fill(rows, self.model, alias, fetch_mode)
        for part in self.related:
            part.attach(instances, rows, alias, fetch_mode)
        return instances

    def load(self, rows: Rows, alias: str, fetch_mode: Any) -> list[Any]:
        """Do what build() does, through the model's own code. Wagtail's pages have some."""
        modes = () if fetch_mode is None else (fetch_mode,)
        from_db = self.model.from_db
        if modes and self._class.has_djangos_from_db:
            from_db = partial(from_db, fetch_mode=fetch_mode)
        elif modes:  # Django 6.1 warns of a from_db() that takes no fetch mode.
            from_db = query_module._get_from_db(self.model, fetch_mode)  # type: ignore[attr-defined]
        populators = query_module.get_related_populators(self._info, self._select, alias, *modes)
        names, places, instances = self._loaded.copy(), self._info["select_fields"], []
        own = slice(places[0], places[-1] + 1)
        for row in rows:
            instances.append(instance := from_db(alias, names, row[own]))
            for populator in populators:
                populator.populate(row, instance)
            for name, place in self._annotations.items():
                setattr(instance, name, row[place])
        return instances

    def attach(self, owners: list[Any], rows: Rows, alias: str, fetch_mode: Any) -> None:
        place, link, link_back = self.key_place, self.link, self.link_back
        assert link is not None and link_back is not None
        found = iter(self.build([row for row in rows if row[place] is not None], alias, fetch_mode))
        for owner, row in zip(owners, rows, strict=True):
            if row[place] is None:
                link(owner, None)
            else:
                link(owner, instance := next(found))
                link_back(instance, owner)


class RowLayout:
    """What the columns of a statement are."""

    def __init__(self, compiler: SQLCompiler, sql: str) -> None:
        query, self.sql = compiler.query, sql
        self.compiled = {name: getattr(compiler, name, None) for name in COMPILED}
        self._instances: InstanceBuilder | None = None
        columns = [column for column, _, _ in (compiler.select or ())[: self.compiled["col_count"]]]
        self.is_known = bool(columns) and not compiler.has_composite_fields(columns)
        self.has_custom_columns = False
        if not self.is_known:
            return
        self.names = [
            *(query.selected or (*query.extra_select, *query.values_select, *query.annotation_select))
        ]
        self.aggregate_names = list(query.annotation_select)
        if query.default_cols and not query.selected and compiler.klass_info:
            with suppress(NotPlain):
                self._instances = InstanceBuilder(
                    compiler.klass_info, compiler.select, compiler.annotation_col_map
                )
        # A backend's converters are methods of one thread's connection, so they are kept unbound. A field's
        # are asked for each time, since a test may mock them.
        self._converted: list[tuple[int, Any, list[tuple[Method, bool]], bool]] = []
        operations = compiler.connection.ops
        for place, column in enumerate(columns):
            of_backend = [
                (each.__func__, True) if getattr(each, "__self__", None) is operations else (each, False)
                for each in operations.get_db_converters(column)
            ]
            field, has_converters = column.output_field, bool(column.get_db_converters(compiler.connection))
            is_custom = not (is_djangos_class(type(column)) and is_djangos_class(type(field)))
            self.has_custom_columns |= is_custom and has_converters
            # A field that has been judged is also watched, so a converter that arrives later counts.
            asks_field = is_custom or has_converters or not is_harmless_field(field, Role.SELECTED_FIELD)
            if of_backend or asks_field:
                self._converted.append((place, column, of_backend, asks_field))

    def prepare(self, compiler: SQLCompiler) -> None:
        """Leave the compiler as compiling would have, for Django to turn rows into results."""
        vars(compiler).update(self.compiled)

    def results(self, rows: Rows, connection: BaseDatabaseWrapper, queryset: QuerySet) -> list[Any]:
        """Return what the queryset's iterable, which must be one of Django's own, makes of these rows."""
        if not self.can_build(queryset):
            return self._through_iterable(rows, connection, queryset)
        iterable: object = queryset._iterable_class
        if iterable is ValuesIterable:
            return self._dictionaries(self.names, rows, connection)
        if self._converted:
            rows = self._convert(rows, connection)
        if iterable is ValuesListIterable:
            return list(rows if rows and type(rows[0]) is tuple else map(tuple, rows))
        if iterable is not ModelIterable:
            return [row[0] for row in rows]
        assert self._instances is not None
        make = self._instances.build if self._instances.is_plain() else self._instances.load
        instances = make(rows, connection.alias, getattr(queryset, "_fetch_mode", None))
        for field, known in queryset._known_related_objects.items():
            for instance in instances:
                if not field.is_cached(instance) and (key := getattr(instance, field.attname)) in known:
                    setattr(instance, field.name, known[key])
        return instances

    def _through_iterable(self, rows: Rows, connection: BaseDatabaseWrapper, queryset: QuerySet) -> list[Any]:
        def rows_of(compiler: SQLCompiler) -> Rows:
            self.prepare(compiler)
            return rows

        pinned = object.__new__(type(queryset))  # A router might choose another database if asked again.
        pinned.__dict__ = {**vars(queryset), "_db": connection.alias}
        return intercepting(None, pinned.query, rows_of, partial(evaluate, pinned))

    def summary(self, method: str, rows: Rows, connection: BaseDatabaseWrapper) -> object:
        """Return the result of count(), exists() or aggregate()."""
        if method == "exists":
            return bool(rows)
        if method == "count":
            return rows[0][0] if rows else 0
        return self._dictionaries(self.aggregate_names, rows, connection)[0]

    def can_build(self, queryset: QuerySet) -> bool:
        """Tell whether this class can make what the queryset's iterable would."""
        if queryset._iterable_class is not ModelIterable:
            return self.is_known
        if self._instances is None or getattr(getattr(queryset, "_fetch_mode", None), "track_peers", False):
            return False
        for field in queryset._known_related_objects:
            if list(field.from_fields) != ["self"] or field.attname not in self._instances.names:
                return False
        return True

    def runs_own_code(self, queryset: QuerySet) -> bool:
        builder = self._instances if queryset._iterable_class is ModelIterable else None
        return not self.can_build(queryset) or (builder is not None and not builder.is_plain())

    def _dictionaries(
        self, names: list[str], rows: Rows, connection: BaseDatabaseWrapper
    ) -> list[dict[str, Any]]:
        if not rows:
            return []
        width = min(len(names), len(rows[0]))
        return _dictionary_maker(width)(self._convert(rows, connection), *names[:width])

    def _convert(self, rows: Rows, connection: BaseDatabaseWrapper) -> Rows:
        if not rows or not self._converted:
            return rows
        converted = list(map(list, rows))
        for place, column, of_backend, asks_field in self._converted:
            functions = [each.__get__(connection.ops) if unbound else each for each, unbound in of_backend]
            for convert in (functions + column.get_db_converters(connection)) if asks_field else functions:
                for row in converted:
                    row[place] = convert(row[place], column, connection)
        return converted


def layout_of(compiler: SQLCompiler, sql: str) -> tuple[RowLayout, int]:
    """Return the layout, and the bytes that it takes unless other compiled queries share it."""
    nbytes = LAYOUT_BYTES + 2 * len(sql) + COLUMN_BYTES * len(compiler.select or ())
    if not sql or (shape := shape_of(compiler)) is None:
        return RowLayout(compiler, sql), nbytes
    key = RowLayout, compiler.using, type(compiler), sql, shape
    return memory.get(key) or memory.keep(key, RowLayout(compiler, sql), nbytes), 0
