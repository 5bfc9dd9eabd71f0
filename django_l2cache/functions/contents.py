"""
Describes all that a value holds, for a key.

An instance may have been fetched before a write, edited, annotated or given a filtered prefetch. So its
contents join the key, and a result serves only callers whose values hold exactly the same.
"""

import datetime
import io
import secrets
import sys
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import singledispatch
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any
from uuid import UUID
from weakref import WeakKeyDictionary
from zoneinfo import ZoneInfo

from django.core.exceptions import EmptyResultSet
from django.core.paginator import Paginator
from django.db import Error, NotSupportedError
from django.db.models import Model, QuerySet
from django.db.models.fields.files import FieldFile
from django.db.models.sql import Query
from django.db.transaction import TransactionManagementError
from django.http import HttpRequest
from django.utils.functional import LazyObject, Promise, empty

from ..core.keys import digest_of
from ..core.reasons import Bypass, Reason
from ..utils.interrupts import reraise_interrupt
from .recorders import RECORDER, PrefetchRecorder
from .reuse import COUNTING, use_queryset

# The repr() of these says all about them.
PLAIN = frozenset(
    {type(None), bool, int, float, complex, str, bytes, range, Decimal, UUID}
    | {datetime.date, datetime.timedelta, datetime.timezone, ZoneInfo}
)
MOMENTS = frozenset({datetime.datetime, datetime.time})
PREFETCHED = "_prefetched_objects_cache"
# These attributes of a queryset are keyed through its query or its results, or do not affect them.
UNKEYED = {*vars(QuerySet(query=Query(None))), RECORDER, COUNTING} - {"_fields"}

# The models of the instances through which a value was reached.
Path = tuple[type[Model] | None, ...]

_class_names: WeakKeyDictionary[type, str] = WeakKeyDictionary()


def inexact(what: str) -> Bypass:
    return Bypass(Reason.INEXACT_ARGUMENT, what)


def refuse_lazy(lazy: object) -> None:
    raise inexact("a lazy object that has not been evaluated")


def evaluate_lazy(lazy: Any) -> None:
    lazy._setup()


class Contents:
    """One walk over some values."""

    def __init__(
        self,
        request: object = None,
        *,
        compared: dict[int, object] | None = None,
        on_lazy: Callable[[object], None] = refuse_lazy,
    ) -> None:
        """
        `request` stands for itself, since what is read of it is seen in another way. `on_lazy` is called for
        a lazy object that has not been evaluated.
        """
        # By id: the objects whose contents are in the key, which the code may use whatever their origin.
        self.compared = {} if compared is None else compared
        self._request, self._on_lazy = request, on_lazy
        self._seen: dict[int, tuple[int, object]] = {}  # It keeps them alive, so that no id is used twice.

    def digest(self, value: object) -> str:
        """Raise Bypass if any part cannot be compared exactly."""
        try:
            return digest_of(repr(self._form(value, ()))).hex()
        except (Bypass, Error):
            raise
        except Exception as error:
            reraise_interrupt(error)
            raise inexact(f"a value that raises {type(error).__name__}") from None

    def param(self, label: str, value: Any) -> object:
        """Return the value's form in a key, which people can read if the value is plain."""
        kind = type(value)
        if kind is str or kind is int or value is None:
            return value
        if kind in PLAIN:
            return kind.__name__, repr(value)
        try:
            digest = self.digest(value)
        except Bypass as why:
            if why.reason is not Reason.INEXACT_ARGUMENT:
                raise
            raise inexact(f"{label} is or holds {why.detail}") from None
        return "contents", digest

    def _form(self, value: Any, path: Path, *, is_member: bool = False) -> object:
        kind = type(value)
        if kind in PLAIN or (kind in MOMENTS and type(value.tzinfo) in PLAIN):
            return value
        if kind is list or kind is tuple:
            return kind.__name__, [self._form(item, path, is_member=True) for item in value]
        if kind is dict:
            return "dict", [(self._form(k, path), self._form(v, path)) for k, v in value.items()]
        if kind is set or kind is frozenset:
            return kind.__name__, sorted(repr(self._form(item, path, is_member=True)) for item in value)
        if issubclass(kind, type):
            return "class", class_name(value)
        if issubclass(kind, LazyObject):
            if vars(value)["_wrapped"] is empty:
                self._on_lazy(value)
            wrapped = vars(value)["_wrapped"]
            return ("lazy",) if wrapped is empty else self._form(wrapped, path, is_member=is_member)
        if value is self._request:
            return ("request",)
        if id(value) in self._seen:
            return "again", self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        if issubclass(kind, Model):
            return class_name(kind), self._instance(value, path, is_member)
        if issubclass(kind, QuerySet):
            return class_name(kind), self._queryset(value, path)
        if issubclass(kind, Promise):  # Each lazy function has a class of its own, which has no name.
            return "promise", self._form(value.__reduce__()[1], path)
        self.compared[id(value)] = value
        return class_name(kind), self._form(parts_of.dispatch(kind)(value), path)

    def _instance(self, instance: Model, path: Path, is_member: bool) -> object:
        if not path and (instance._state.adding or instance.pk is None):
            raise inexact(f"an unsaved {type(instance).__name__}")
        own = instance._meta.concrete_model
        # Below a member of a tree lie its children, and not its siblings.
        above = tuple([model for model in path if model is not own]) if is_member and path else path
        path = (*path, own)
        state = {**vars(instance._state)}
        state.pop("peers", None)
        attributes = vars(instance)
        forms = [state.pop("db", None), state.pop("adding", True)]
        if type(state.get("fetch_mode")).__module__ == "django.db.models.fetch_modes":
            forms.append(type(state.pop("fetch_mode")).__name__)
        for each in (attributes, state.pop("fields_cache", 0), attributes.get(PREFETCHED), state):
            forms.append(self._attributes(each, path, above) if each else 0)
        return forms

    def _attributes(self, attributes: dict[str, Any], path: Path, above: Path) -> object:
        forms: list[object] = []
        for name in sorted(attributes):
            if type(value := attributes[name]) in PLAIN:
                forms += name, value
            elif above and _model_of_members(value) in above:
                # A prefetched product holds its category, which holds all products. To compare those for
                # each product would cost more than a hit saves.
                raise inexact("an instance together with the list that it is a member of")
            elif name != "_state" and name != PREFETCHED:
                forms += name, self._form(value, path)
        return forms

    def _queryset(self, queryset: Any, path: Path) -> object:
        """Its query counts as well as its results, since cached code may filter it further."""
        recorder, query = vars(queryset).get(RECORDER), None
        if not isinstance(recorder, PrefetchRecorder):
            query = _query_of(queryset)
        elif (query := recorder.query) is None:  # Once for all of the lists that one prefetch has made.
            query = recorder.query = "" if recorder.given is None else _query_of(recorder.given)
        # A subclass may keep more than its query, as django-parler's keeps a language.
        own = self._form(
            {name: vars(queryset)[name] for name in sorted(vars(queryset).keys() - UNKEYED)}, path
        )
        if queryset._result_cache is None:
            return query, own, self._form(queryset._known_related_objects, path)
        self.compared[id(queryset)] = queryset
        use_queryset(queryset)  # For cached code that makes this call.
        return query, own, self._form(queryset._result_cache, path)


@singledispatch
def parts_of(value: Any) -> object:
    """Return what stands for an object: by default, what a pickle would hold. It may raise Bypass."""
    kind: Any = type(value)
    if kind in (FunctionType, BuiltinFunctionType) and (name := _importable_name(value)):
        return name
    if kind is object or isinstance(value, io.IOBase | HttpRequest | Iterator):
        raise inexact(f"a {kind.__name__}")
    try:
        reduced = value.__reduce_ex__(4)
    except Exception as error:
        reraise_interrupt(error)
        raise inexact(f"a {kind.__name__}") from None
    if isinstance(reduced, str):  # The name of a global.
        return reduced
    parts = [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]
    package = kind.__module__.partition(".")[0]
    is_trusted = package == "django" or package in sys.stdlib_module_names
    if kind.__getstate__ is not object.__getstate__ and not is_trusted:  # It may leave something out.
        parts.append(object.__getstate__(value))
    return parts


parts_of.register(MethodType, lambda method: (method.__func__.__qualname__, method.__self__))
parts_of.register(memoryview, lambda view: (view.format, view.tobytes()))


@parts_of.register
def _parts_of_file(file: FieldFile) -> object:
    if not file._committed:  # type: ignore[attr-defined]
        raise inexact("a file that has not been saved")
    return file.name, file.field, file.instance


@parts_of.register(Paginator)
def _parts_of_paginator(paginator: "Paginator[Any]") -> object:
    # To read the count makes it a dependency of the cached code that makes this call.
    return vars(paginator), "count" in vars(paginator) and paginator.count


def class_name(kind: type) -> str:
    """Name a class so that no other has the same name, though one factory has made both."""
    if (name := _class_names.get(kind)) is None:
        name = _importable_name(kind) or f"{kind.__qualname__} {secrets.token_hex(8)}"
        name = _class_names.setdefault(kind, name)
    return name


def _importable_name(value: Any) -> str | None:
    module, name = value.__module__, value.__qualname__
    if isinstance(value, type) and module == "builtins":
        return value.__name__
    found: object = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return f"{module}.{name}" if found is value else None


def _model_of_members(value: Any) -> object:
    if issubclass(type(value), QuerySet) and value._result_cache is not None:
        return value.model._meta.concrete_model
    if (
        issubclass(type(value), list)
        and value
        and issubclass(type(first := list.__getitem__(value, 0)), Model)
    ):
        return first._meta.concrete_model
    return None


def _query_of(queryset: Any) -> str:
    try:
        sql = queryset.query.chain().get_compiler(queryset.db).as_sql()
    except EmptyResultSet:
        sql = None
    except (NotSupportedError, TransactionManagementError):  # The code may never evaluate the queryset.
        raise inexact("a queryset that cannot run here") from None
    lookups = [each if isinstance(each, str) else vars(each) for each in queryset._prefetch_related_lookups]
    source = queryset.model, queryset.db, queryset.query.l2cache  # The last has nocache() and its like.
    # An annotation's field converts its values, though the SQL is the same.
    fields = [type(each._output_field_or_none) for each in queryset.query.annotation_select.values()]
    return Contents().digest((source, queryset._iterable_class, sql, lookups, fields))
