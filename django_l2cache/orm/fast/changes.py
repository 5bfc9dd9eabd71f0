"""Notices what a remembered call would skip, and what makes the remembered ones out of date."""

import sys
import warnings
from functools import partial, wraps
from typing import Any

from django.core.signals import setting_changed
from django.db.backends.base.features import BaseDatabaseFeatures
from django.db.models.options import Options
from django.db.models.query_utils import RegisterLookupMixin
from django.db.models.signals import class_prepared

from ..django_internals import Method, Query
from . import purity
from .memory import memory

# Those of django.db.models that warn while a Query is built or compiled.
WARNING_MODULES = ("sql.query", "sql.compiler", "fields", "fields.json")


class NotingWarnings:
    """Stands for `warnings` in Django's modules. It adds no frame, so the same caller is blamed."""

    def __getattr__(self, name: str) -> object:
        purity.doubts += 1
        return getattr(warnings, name)


def install() -> None:
    setting_changed.connect(memory.clear)
    class_prepared.connect(memory.clear)
    Options.add_field = _forgetting(Options.add_field)  # type: ignore[method-assign]
    _forget_when_lookups_change()
    _forget_when_features_change()
    _doubt_warnings()
    _doubt_restrictions_in_exclude()


def _forgetting(method: Method) -> Method:
    @wraps(method)
    def change(*args: Any, **kwargs: Any) -> Any:
        try:
            return method(*args, **kwargs)
        finally:
            memory.clear()

    return change


def _forget_when_features_change() -> None:
    """Tests mock a backend's features. Those that it works out itself do not come this way."""

    def set_feature(features: BaseDatabaseFeatures, name: str, value: object) -> None:
        object.__setattr__(features, name, value)
        if hasattr(type(features), name):
            memory.clear()

    def delete_feature(features: BaseDatabaseFeatures, name: str) -> None:
        object.__delattr__(features, name)
        if hasattr(type(features), name):  # Not `connection`, which goes whenever a connection is collected.
            memory.clear()

    BaseDatabaseFeatures.__setattr__ = set_feature  # type: ignore[method-assign,assignment]
    BaseDatabaseFeatures.__delattr__ = delete_feature  # type: ignore[method-assign,assignment]


def _forget_when_lookups_change() -> None:
    mixin: Any = RegisterLookupMixin
    mixin._clear_cached_class_lookups = classmethod(_forgetting(mixin._clear_cached_class_lookups.__func__))
    for either, name in (
        ("register_lookup", "register_instance_lookup"),
        ("_unregister_lookup", "_unregister_instance_lookup"),
    ):
        vars(mixin)[either].instance_method = method = _forgetting(getattr(mixin, name))
        setattr(mixin, name, method)


def _doubt_warnings() -> None:
    for name in (*WARNING_MODULES, "query"):
        attributes = vars(sys.modules[f"django.db.models.{name}"])
        if name in WARNING_MODULES and "warnings" in attributes:
            attributes["warnings"] = NotingWarnings()
        if prefixes := attributes.get("django_file_prefixes"):  # The frames that a warning does not blame.
            attributes["django_file_prefixes"] = partial(tuple, (*prefixes(), purity.OWN_DIRECTORY))


def _doubt_restrictions_in_exclude() -> None:
    """Django turns a join's restriction into an ordinary condition there, where is_pure() could not tell."""
    split_exclude: Method = Query.split_exclude

    @wraps(split_exclude)
    def noting_joins(query: Query, condition: object, can_reuse: object, names_with_path: Any) -> Any:
        if not all(purity.joins_purely(step.join_field) for _, path in names_with_path for step in path):
            purity.doubts += 1
        return split_exclude(query, condition, can_reuse, names_with_path)

    Query.split_exclude = noting_joins  # type: ignore[method-assign,assignment]
