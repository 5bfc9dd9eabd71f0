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

from django.apps import apps
from django.conf import settings
from django.utils.autoreload import file_changed

from ..core.keys import digest_of
from ..runtime import Runtime
from ..utils.interrupts import suppress_faults
from ..utils.locations import is_library

# All files below a directory of one of these names count. Elsewhere only Python's do.
RESOURCES = frozenset({"templates", "jinja2", "locale"})

_started_at = time.time()
_last_edit = ""


def release_of(runtime: Runtime) -> str:
    # Only in Redis do entries outlive the process that has made them.
    return (_digest_of_files(runtime) if runtime.config.version_store == "redis" else "") + _last_edit


def _note_edit(**kwargs: object) -> None:
    """runserver takes up an edited template without restarting."""
    global _last_edit
    _last_edit = token_hex(8)


file_changed.connect(_note_edit)


@lru_cache(maxsize=1)
def _digest_of_files(runtime: Runtime) -> str:
    """Only the files' contents and last names count, so that hosts with one release share their results."""
    digests = set()
    for path in set(_files_of_release()):
        with suppress_faults(OSError):
            if path.suffix == ".py" and path.stat().st_mtime > _started_at:
                return token_hex(8)  # A deploy has replaced the file, so this process may run other code.
            digests.add((path.name, blake2b(path.read_bytes(), digest_size=16).digest()))
    return digest_of(repr((settings.SETTINGS_MODULE, sorted(digests)))).hex()[:16]


def _files_of_release() -> Iterator[Path]:
    for entry in {*sys.path, *(app.path for app in apps.get_app_configs())}:
        directory = Path(entry).resolve()
        if not is_library(os.path.join(directory, "")) and str(directory) != sysconfig.get_path("scripts"):
            yield from _files_of_package(directory)
        yield from directory.glob("*.dist-info/RECORD")  # It has the hash of each file of a library.
    engines = [each.get("DIRS", ()) for each in settings.TEMPLATES]
    for directories in (*engines, settings.LOCALE_PATHS):
        for directory in directories:
            yield from Path(directory).resolve().rglob("*")
    if settings.STATIC_ROOT:  # Pages hold the hashed names of static files.
        yield Path(settings.STATIC_ROOT, "staticfiles.json")


def _files_of_package(directory: Path) -> Iterator[Path]:
    """Go down only where there is Python code, and so not into media, node_modules or an environment."""
    with suppress_faults(OSError):
        for path in directory.iterdir():
            if path.suffix == ".py":
                yield path
            elif path.name in RESOURCES:
                yield from (each for each in path.rglob("*") if each.suffix != ".pyc")
            elif path.name.isidentifier() and not path.is_symlink() and any(path.glob("*.py")):
                yield from _files_of_package(path)
