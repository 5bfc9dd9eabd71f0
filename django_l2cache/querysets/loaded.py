"""What has already been loaded onto instances, querysets and lazy objects."""

from collections.abc import Iterator
from typing import Any

from django.db.models.query import QuerySet, RawQuerySet
from django.utils.functional import LazyObject, empty


def is_unevaluated(value: Any) -> bool:
    if issubclass(type(value), LazyObject):
        return value._wrapped is empty
    return issubclass(type(value), QuerySet | RawQuerySet) and value._result_cache is None


def loaded_values(instance: Any) -> Iterator[tuple[str, Any]]:
    """Yield an instance's public attributes, its related objects and its prefetched lists."""
    attributes = vars(instance._wrapped if issubclass(type(instance), LazyObject) else instance)
    yield from ((name, value) for name, value in attributes.items() if not name.startswith("_"))
    yield from instance._state.fields_cache.items()
    for name, queryset in attributes.get("_prefetched_objects_cache", {}).items():
        yield name, queryset._result_cache


def loaded_sizes(instances: list[Any]) -> int:
    """Return a number that changes when something more is loaded onto one of them."""
    return sum([len(each.__dict__) * 1024 + len(each._state.fields_cache) for each in instances])


def loaded_querysets(instance: Any) -> list[Any]:
    return list(getattr(instance, "_prefetched_objects_cache", {}).values())


def results_of(queryset: Any) -> list[Any]:
    return queryset._result_cache or []
