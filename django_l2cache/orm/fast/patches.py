"""All that the fast paths change in Django. Importing this module registers them with orm/."""

import sys
import warnings
from functools import partial, wraps
from pathlib import Path
from typing import Any

from django.core.signals import setting_changed
from django.db.backends.base.features import BaseDatabaseFeatures
from django.db.models import Field, ForeignObjectRel
from django.db.models.options import Options
from django.db.models.query_utils import RegisterLookupMixin, class_or_instance_method

from ...utils.patches import Feature, patch
from .. import evaluation
from ..django_internals import Method, Query, QuerySet
from . import changes, queries
from .inspection import current_inspection, is_harmless_class
from .reads import FastEvaluator

FAST_PATHS = Feature.FAST_PATHS
PACKAGE_DIRECTORY = str(Path(__file__).parents[2])
# Those of django.db.models that warn while a Query is built or compiled.
WARNING_MODULES = ("sql.query", "sql.compiler", "fields", "fields.json")

evaluation.evaluator = FastEvaluator()
setting_changed.connect(changes.forget)


@patch(QuerySet, "__init__", feature=FAST_PATHS)
def start_with_stand_in(original: Method) -> Method:
    """A queryset of a cached model gets a stand-in for its Query, which repeats earlier calls at no cost."""
    return queries.starting_with_stand_in(original)


@patch(QuerySet, "query", feature=FAST_PATHS)
def hide_stand_in(original: Any) -> object:
    """Code outside Django may do anything to a queryset's Query, so it gets a real one."""
    return original.getter(wraps(original.fget)(queries.hiding_stand_in(original.fget)))


@patch(Query, "names_to_path", feature=FAST_PATHS)
def inspect_named_fields(original: Method) -> Method:
    """A field or a relation may have a say in a query and yet leave no trace in it."""

    def names_to_path(query: Query, *args: Any, **kwargs: Any) -> Any:
        found = original(query, *args, **kwargs)
        if (inspection := current_inspection.get()) is not None:
            path, field, targets, _ = found
            inspection.add_path(path, (field, *targets))
        return found

    return names_to_path


@patch(RegisterLookupMixin, "_get_lookup", feature=FAST_PATHS)
def inspect_named_lookups(original: Method) -> Method:
    """Django makes lookups and transforms from their names, so no call's arguments show their classes."""

    def get_lookup(owner: RegisterLookupMixin, name: str) -> object:
        found = original(owner, name)
        if found is not None and (inspection := current_inspection.get()) is not None:
            inspection.require(isinstance(found, type) and is_harmless_class(found))
        return found

    return get_lookup


def _forgetting(method: Method) -> Method:
    @wraps(method)
    def change(*args: Any, **kwargs: Any) -> Any:
        try:
            return method(*args, **kwargs)
        finally:
            changes.forget()

    return change


@patch(RegisterLookupMixin, "_clear_cached_class_lookups", feature=FAST_PATHS)
def forget_when_class_lookups_change(original: Any) -> object:
    """A lookup that is registered on a class changes what a memoized name stands for."""
    return classmethod(_forgetting(original.__func__))


@patch(RegisterLookupMixin, "register_instance_lookup", "_unregister_instance_lookup", feature=FAST_PATHS)
def forget_when_instance_lookups_change(original: Method) -> Method:
    """A lookup that is registered on one field changes what a memoized name stands for."""
    forgetting = _forgetting(original)
    for either in vars(RegisterLookupMixin).values():  # As register_lookup(), which holds the original.
        if isinstance(either, class_or_instance_method) and either.instance_method is original:
            either.instance_method = forgetting
    return forgetting


def _declare_watch_on_instances(owner: Any) -> None:
    @patch(owner, "__setattr__", feature=FAST_PATHS)
    def forget_when_changed(original: Method) -> Method:
        """Code may give a model another table, or a field another column or method, for each tenant."""

        def assign(instance: Any, name: str, value: object) -> None:
            super(owner, instance).__setattr__(name, value)
            if id(instance) in changes.trust.objects:
                changes.forget()

        return assign

    @patch(owner, "__delattr__", feature=FAST_PATHS)
    def forget_when_restored(original: Method) -> Method:
        """What was memoized while an attribute was replaced must not outlast it."""

        def delete(instance: Any, name: str) -> None:
            super(owner, instance).__delattr__(name)
            if id(instance) in changes.trust.objects:
                changes.forget()

        return delete


for each in (Options, Field, ForeignObjectRel):
    _declare_watch_on_instances(each)


@patch(BaseDatabaseFeatures, "__setattr__", "__delattr__", feature=FAST_PATHS)
def forget_when_features_change(original: Method) -> Method:
    """Tests mock a backend's features, and the SQL depends on those."""

    def change(features: BaseDatabaseFeatures, name: str, *value: object) -> None:
        original(features, name, *value)
        if hasattr(type(features), name):  # Not `connection`, which goes whenever a connection is collected.
            changes.forget()

    return change


class NotingWarnings:
    """Stands for `warnings` in Django's modules. It adds no frame, so the same caller is blamed."""

    def __getattr__(self, name: str) -> object:
        if (inspection := current_inspection.get()) is not None:
            inspection.side_effect_count += 1
        return getattr(warnings, name)


def note_warnings(original: object) -> object:
    """A call of which Django warns is not memoized, so that the warning comes each time."""
    return original and NotingWarnings()


def skip_own_frames(original: Any) -> object:
    """A warning is to blame the project's line that made the query, and not this package."""
    return original and partial(tuple, (*original(), PACKAGE_DIRECTORY))


for name in WARNING_MODULES:
    patch(sys.modules[f"django.db.models.{name}"], "warnings", feature=FAST_PATHS)(note_warnings)
for name in (*WARNING_MODULES, "query"):
    patch(sys.modules[f"django.db.models.{name}"], "django_file_prefixes", feature=FAST_PATHS)(
        skip_own_frames
    )
