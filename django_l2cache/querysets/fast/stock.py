"""Tells Django's own classes and functions from those of a project or another package."""

from pathlib import Path
from typing import Any

import django

_DIRECTORIES = (str(Path(django.__file__).parent / "db"), str(Path(__file__).parents[1]))


def is_stock_function(function: Any) -> bool:
    """Go by the file, since a wrapper copies the module's name. The cache's own wrappers count as stock."""
    code = getattr(getattr(function, "__func__", function), "__code__", None)
    return code is not None and code.co_filename.startswith(_DIRECTORIES)


def is_stock_class(kind: type) -> bool:
    return kind.__module__.startswith("django.db.")


def has_stock_columns(known: Any, model: Any) -> bool:
    """Tell whether no field within reach chooses its own column, as by language. `known` is a memo."""
    if (found := known.get(("columns", model))) is None:
        found, reached, pending = True, {model}, [model]
        while found and pending:
            fields = pending.pop()._meta.get_fields(include_hidden=True)
            found = all(is_stock_function(field.get_col) for field in fields if hasattr(field, "get_col"))
            related = {field.related_model for field in fields if isinstance(field.related_model, type)}
            pending += related - reached
            reached |= related
        known.keep(("columns", model), found, 0)
    return bool(found)
