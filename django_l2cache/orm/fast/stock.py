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
