"""
Describes all that an object holds.

An instance may have been fetched before a write, edited, annotated or given a filtered prefetch. So its
contents join the key, and a result serves only callers whose arguments hold exactly the same.
"""

import datetime
import io
import secrets
import sys
from decimal import Decimal
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any
from uuid import UUID
from weakref import WeakKeyDictionary
from zoneinfo import ZoneInfo

from django.core.exceptions import EmptyResultSet
from django.db.models import Model, QuerySet
from django.db.models.fields.files import FieldFile
from django.http import HttpRequest
from django.utils.functional import LazyObject, empty

from ..core.keys import digest_of
from ..core.reasons import Bypass, Reason
from ..utils.interrupts import reraise_interrupt
from .recorders import RECORDER, Known, PrefetchRecorder
from .reuse import use_queryset

# The repr() of these says all about them.
PLAIN = frozenset(
    {type(None), bool, int, float, str, bytes, Decimal, UUID, datetime.date, datetime.timedelta}
)
MOMENTS = frozenset({datetime.datetime, datetime.time})
ZONES = frozenset({type(None), datetime.timezone, ZoneInfo})
PREFETCHED = "_prefetched_objects_cache"
SIBLINGS = Bypass(Reason.INEXACT_ARGUMENT, "the list that it is a member of")

# The models of the instances through which a value was reached.
Path = tuple[type[Model] | None, ...]

_class_names: WeakKeyDictionary[type, str] = WeakKeyDictionary()


class Contents:
    """
    One walk over some arguments.

    A prefetched product holds its category, which holds all products. Such lists of siblings are left out,
    and a body that uses one is not stored.
    """

    def __init__(self, request: object = None) -> None:
        self.querysets: dict[int, Known] = {}  # By id.
        self.siblings: list[tuple[dict[str, Any], str]] = []  # Where the plain lists among them are.
        # A page's, whose reads are seen in another way. For a page nothing is left out.
        self._request = request
        self._seen: dict[int, tuple[int, object]] = {}  # It keeps them alive, so that no id is used twice.

    def digest(self, value: object) -> str:
        """Raise Bypass if any part cannot be compared exactly."""
        try:
            return digest_of(repr(self._form(value, ()))).hex()
        except Bypass:
            raise
        except Exception as error:
            reraise_interrupt(error)
            raise Bypass(Reason.INEXACT_ARGUMENT, f"a value that raises {type(error).__name__}") from None

    def _form(self, value: Any, path: Path, *, is_member: bool = False) -> object:
        kind = type(value)
        if kind in PLAIN or (kind in MOMENTS and type(value.tzinfo) in ZONES):
            return value
        if kind is list or kind is tuple:
            return kind.__name__, [self._form(item, path, is_member=True) for item in value]
        if kind is dict:
            return "dict", [(self._form(k, path), self._form(v, path)) for k, v in value.items()]
        if kind is set or kind is frozenset:
            is_plain = PLAIN.issuperset(map(type, value))
            return kind.__name__, sorted(map(repr, value)) if is_plain else self._form(list(value), path)
        if kind is memoryview:
            return "memoryview", value.format, value.tobytes()
        if issubclass(kind, type):
            return "class", class_name(value)
        if issubclass(kind, LazyObject):
            if (wrapped := vars(value)["_wrapped"]) is empty:
                raise _inexact(value)
            return self._form(wrapped, path, is_member=is_member)
        if value is self._request:
            return ("request",)
        if id(value) in self._seen:
            return "again", self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        if issubclass(kind, Model):
            return class_name(kind), self._instance(value, path, is_member)
        if issubclass(kind, QuerySet):
            return class_name(kind), self._queryset(value, path)
        return class_name(kind), self._object(value, path)

    def _instance(self, instance: Model, path: Path, is_member: bool) -> object:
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
            elif name == "_state" or name == PREFETCHED:
                pass
            elif above and self._request is None and _model_of_members(value) in above:
                forms += name, ("siblings",)
                if isinstance(value, QuerySet):
                    self.querysets.setdefault(id(value), Known(value, SIBLINGS))
                else:
                    self.siblings.append((attributes, name))
            else:
                forms += name, self._form(value, path)
        return forms

    def _queryset(self, queryset: Any, path: Path) -> object:
        """Its query counts as well as its results, since a body may filter it further."""
        recorder, query = vars(queryset).get(RECORDER), None
        if not isinstance(recorder, PrefetchRecorder):
            query = _query_of(queryset)
        elif (query := recorder.query) is None:  # Once for all of the lists that one prefetch has made.
            query = recorder.query = "" if recorder.given is None else _query_of(recorder.given)
        if queryset._result_cache is None:
            return query, self._form(queryset._known_related_objects, path)
        self.querysets[id(queryset)] = Known(queryset)
        use_queryset(queryset)  # For a body that makes this call.
        return query, self._form(queryset._result_cache, path)

    def _object(self, value: Any, path: Path) -> object:
        kind: Any = type(value)
        if kind is MethodType:
            return value.__func__.__qualname__, self._form(value.__self__, path)
        if kind in (FunctionType, BuiltinFunctionType) and (name := _importable_name(value)):
            return name
        if isinstance(value, FieldFile) and value._committed:  # type: ignore[attr-defined]
            return value.name
        if kind is object or isinstance(value, io.IOBase | HttpRequest):
            raise _inexact(value)
        try:
            reduced = value.__reduce_ex__(4)
        except Exception as error:
            reraise_interrupt(error)
            raise _inexact(value) from None
        if isinstance(reduced, str):  # The name of a global.
            return reduced
        parts = [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]
        package = kind.__module__.partition(".")[0]
        is_trusted = package == "django" or package in sys.stdlib_module_names
        if kind.__getstate__ is not object.__getstate__ and not is_trusted:  # It may leave something out.
            parts.append(object.__getstate__(value))
        return self._form(parts, path)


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
    lookups = [each if isinstance(each, str) else vars(each) for each in queryset._prefetch_related_lookups]
    return Contents().digest((queryset.model, queryset._db, queryset._iterable_class, sql, lookups))


def _inexact(value: object) -> Bypass:
    return Bypass(Reason.INEXACT_ARGUMENT, f"a {type(value).__name__}")
