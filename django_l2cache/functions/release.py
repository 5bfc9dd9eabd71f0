"""Names the release that this process runs, so that a deploy does not get the results of the one before."""

import os
import sys
import sysconfig
import time
from collections.abc import Iterator
from functools import lru_cache
from hashlib import blake2b
from pathlib import Path
from secrets import token_hex
from typing import Any

from django.apps import apps
from django.conf import settings
from django.template import Origin, Template
from django.utils.autoreload import file_changed

from ..core.keys import digest_of
from ..runtime import Runtime
from ..utils.interrupts import suppress_faults
from ..utils.locations import is_library
from ..utils.patches import Feature, Method, patch

# All files below a directory of one of these names count. Elsewhere only Python's do.
RESOURCES = frozenset({"templates", "jinja2", "locale"})
SOURCE, NAME = "_l2cache_source", "_l2cache_name"  # Attributes of a template's origin.

_started_at = time.time()
_last_edit = ""


def release_of(runtime: Runtime) -> str:
    # Only in Redis do entries outlive the process that has made them.
    return (_digest_of_files(runtime) if runtime.config.version_store == "redis" else "") + _last_edit


@patch(Template, "__init__", feature=Feature.QUERIES)
def note_source(original: Method) -> Method:
    """Lets a fragment's key hold the text of a template, which may have come from a string or a table."""

    def new_template(template: Template, *args: Any, **kwargs: Any) -> None:
        original(template, *args, **kwargs)
        held = getattr(template.origin, "__dict__", {})  # Django accepts any object, even a string.
        held[SOURCE] = template.source
        held.pop(NAME, None)

    return new_template


def name_of_template(origin: Origin) -> str:
    """Return a name that differs if the template's place or text does."""
    held = vars(origin)
    if NAME not in held:
        held[NAME] = digest_of(repr((origin.name, held.get(SOURCE) or token_hex(8)))).hex()[:16]
    return str(held[NAME])


def _note_edit(**kwargs: object) -> None:
    """runserver takes up an edited template without restarting."""
    global _last_edit
    _last_edit = token_hex(8)


file_changed.connect(_note_edit)


@lru_cache(maxsize=1)
def _digest_of_files(runtime: Runtime) -> str:
    """Where the files lie does not count, so that hosts with one release share their results."""
    digests = set()
    for name, path in set(_files_of_release()):
        with suppress_faults(OSError):
            if path.is_file() and path.stat().st_mtime > _started_at:
                return token_hex(8)  # A deploy has replaced the file, so this process may run other code.
            digests.add((name, blake2b(path.read_bytes(), digest_size=16).digest()))
    return digest_of(repr((settings.SETTINGS_MODULE, sorted(digests)))).hex()[:16]


def _files_of_release() -> Iterator[tuple[str, Path]]:
    """Yield each file with the name by which it is loaded."""
    for entry in {*sys.path, *(app.path for app in apps.get_app_configs())}:
        directory = Path(entry).resolve()
        if not is_library(os.path.join(directory, "")) and str(directory) != sysconfig.get_path("scripts"):
            yield from _files_of_package(directory)
        # A record has the hash of each file of a library.
        yield from ((record.name, record) for record in directory.glob("*.dist-info/RECORD"))
    engines = [each.get("DIRS", ()) for each in settings.TEMPLATES]
    for directories in (*engines, settings.LOCALE_PATHS):
        for directory in directories:
            yield from _files_below(Path(directory).resolve())
    if settings.STATIC_ROOT:  # Pages hold the hashed names of static files.
        yield "manifest", Path(settings.STATIC_ROOT, "staticfiles.json")


def _files_below(directory: Path) -> Iterator[tuple[str, Path]]:
    return (
        (str(path.relative_to(directory)), path) for path in directory.rglob("*") if path.suffix != ".pyc"
    )


def _files_of_package(directory: Path) -> Iterator[tuple[str, Path]]:
    """Go down only where there is Python code, and so not into media, node_modules or an environment."""
    with suppress_faults(OSError):
        for path in directory.iterdir():
            if path.suffix == ".py":
                yield path.name, path
            elif path.name in RESOURCES:
                yield from _files_below(path)
            elif path.name.isidentifier() and not path.is_symlink() and any(path.glob("*.py")):
                yield from _files_of_package(path)
