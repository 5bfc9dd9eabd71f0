"""What has already been loaded onto instances."""

from django.db.models import Model


def loaded_sizes(instances: list[Model]) -> int:
    """Return a number that changes when something more is loaded onto one of them."""
    return sum([len(each.__dict__) * 1024 + len(each._state.fields_cache) for each in instances])
