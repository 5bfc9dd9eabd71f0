"""Makes instances of rows: by filling their dictionaries, or by from_db() if that would do more."""

from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from operator import attrgetter
from typing import Any

from django.db.models import Model, query, signals
from django.db.models.base import ModelState
from django.db.models.fields.files import FileDescriptor, ImageFileDescriptor
from django.db.models.fields.related_descriptors import ForeignKeyDeferredAttribute

from ..django_internals import Method, Rows
from .purity import is_stock_function

# On a new instance, these only put the value into its dictionary.
HARMLESS_SETTERS = (ForeignKeyDeferredAttribute, FileDescriptor, ImageFileDescriptor)
_init, _from_db = Model.__init__, vars(Model)["from_db"].__func__
_is_model_stock = is_stock_function(_init) and is_stock_function(_from_db)
_new = object.__new__
query_module: Any = query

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


def install() -> None:
    """Have ModelState's finalizer run no Python code, in which a signal handler's exception would be lost."""
    finalizer: Any = vars(ModelState).get("__del__")
    if is_stock_function(finalizer) and finalizer.__code__.co_names == ("fields_cache", "clear"):
        ModelState.__del__ = property(attrgetter("fields_cache.clear"))  # type: ignore[method-assign,assignment]


def is_plain(model: Any) -> bool:
    """Tell whether making an instance runs none of the project's code. Cheap enough to ask each time."""
    return (
        model.__init__ is _init
        and getattr(model.from_db, "__func__", None) is _from_db
        and model.__setattr__ is object.__setattr__
        and model.__new__ is _new
        and not (signals.pre_init.receivers and signals.pre_init.has_listeners(model))
        and not (signals.post_init.receivers and signals.post_init.has_listeners(model))
    )


def _from_db_of(model: Any, fetch_mode: object) -> Any:
    is_own = getattr(model.from_db, "__func__", None) is not _from_db
    if is_own and hasattr(query_module, "_get_from_db"):  # It warns of a from_db() that takes no fetch mode.
        return query_module._get_from_db(model, fetch_mode)
    return partial(model.from_db, fetch_mode=fetch_mode)


@lru_cache(maxsize=512)
def _filler(places: tuple[tuple[str, int], ...]) -> Method:
    """Write the loop for these attributes, as dataclasses would: a literal is far faster than dict(zip())."""
    items = ", ".join(f"{str.__repr__(name)}: row[{place:d}]" for name, place in places)
    scope: dict[str, Any] = {"new": _new, "ModelState": ModelState}
    exec(FILLER % items, scope)
    fill: Method = scope.pop("fill")
    return fill


class NotPlain(Exception):
    pass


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
        self._info, self._select, self._annotations = info, select, annotations or {}
        self._loaded = names
        self._places = tuple(places.items())
        self.key_place = places.get(model._meta.pk_fields[0].attname, 0)
        self.link, self.link_back = info.get("local_setter"), info.get("remote_setter")
        self.related = [InstanceBuilder(other, select, None) for other in info.get("related_klass_infos", ())]
        self._classes = [kind.__dict__ for kind in model.__mro__ if kind not in Model.__mro__]
        self._seen: list[Any] = []  # What the classes held when `_has_plain_classes` was worked out.
        self._has_plain_classes = False

    @cached_property
    def _fill(self) -> Method:
        return _filler(self._places)

    def is_still_plain(self) -> bool:
        if not is_plain(self.model):
            return False
        held: list[Any] = []
        for attributes in self._classes:
            held += attributes.values()
        if held != self._seen:
            self._has_plain_classes, self._seen = self._check_classes(), held
        for builder in self.related:
            if not builder.is_still_plain():
                return False
        return self._has_plain_classes

    def build(self, rows: Rows, alias: str, fetch_mode: Any) -> list[Any]:
        instances: list[Any] = self._fill(rows, self.model, alias, fetch_mode)
        for part in self.related:
            part.attach(instances, rows, alias, fetch_mode)
        return instances

    def load(self, rows: Rows, alias: str, fetch_mode: Any) -> list[Any]:
        """Do what build() does, running the code of the model's own."""
        modes = () if fetch_mode is None else (fetch_mode,)
        from_db = _from_db_of(self.model, fetch_mode) if modes else self.model.from_db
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

    def _check_classes(self) -> bool:
        if not _is_model_stock or type(self.model).__call__ is not type.__call__:
            return False
        if any("__init__" in attributes for attributes in self._classes):  # Also one that Model's calls.
            return False
        for name in (*self.names, "_state"):
            found = next((vars(kind)[name] for kind in self.model.__mro__ if name in vars(kind)), None)
            if hasattr(type(found), "__set__") and type(found) not in HARMLESS_SETTERS:
                return False
        return True
