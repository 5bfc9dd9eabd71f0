"""Chooses the directory of the version file, so that a project starts wherever it is deployed."""

import os
import sys
import tempfile
from collections.abc import Iterator
from hashlib import blake2b
from pathlib import Path

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from ...conf import Config
from ...utils.interrupts import reraise_interrupt
from ..base import VersionStore
from .absent import AbsentStore
from .directory import check_usable
from .store import FILE_NAME, mapped_store

STORE_HINT = "Set L2CACHE['VERSIONS_DIR'] to a local directory that every process of the project can write."
# In a fixed order, since a web server and a task worker seldom have the same TMPDIR.
SHARED_PLACES = ("/tmp", "/var/tmp", "/dev/shm")


def open_store(config: Config) -> VersionStore:
    """Processes that choose differently find each other through their leases, and stop caching."""
    is_default, causes = config.versions_dir is None, []
    for directory in [config.versions_dir.resolve()] if config.versions_dir else _default_directories(config):
        try:
            check_usable(directory / FILE_NAME, is_default=is_default)
            return mapped_store(directory, is_default=is_default)
        except OSError as error:
            reraise_interrupt(error)
            causes.append(f"Cannot use the version file {directory / FILE_NAME}: {error}")
    if not is_default:
        raise ImproperlyConfigured(f"{causes[0]}. {STORE_HINT}") from OSError(causes[0])
    return AbsentStore(causes[0], STORE_HINT)


def _default_directories(config: Config) -> Iterator[Path]:
    """The first depends on the project alone: not on the user, TMPDIR or the working directory."""
    places = [tempfile.gettempdir()] if sys.platform == "win32" else [*SHARED_PLACES]
    if (project := _project_directory()) is not None:
        yield project / ".l2cache"
    else:  # settings.configure()
        prefix = str(getattr(settings, "L2CACHE", {}).get("KEY_PREFIX", ""))
        yield Path(places[0], f"django_l2cache-{_digest(prefix)}")
    user = os.geteuid() if sys.platform != "win32" else ""
    for place in (*places, os.environ.get("TMPDIR", "")):
        if os.path.isabs(place) and os.path.isdir(place):
            yield Path(place).resolve() / f"django_l2cache-{_digest(f'{project} {config.key_prefix}')}-{user}"


def _project_directory() -> Path | None:
    if base := getattr(settings, "BASE_DIR", None):
        return Path(base).resolve()
    # override_settings() hides SETTINGS_MODULE behind its own None.
    holder = settings._wrapped
    while not (module := getattr(holder, "SETTINGS_MODULE", None)) and hasattr(holder, "default_settings"):
        holder = holder.default_settings
    if module and (file := getattr(sys.modules[module], "__file__", None)):
        path = Path(file).resolve()
        return path.parents[str(module).count(".") + (path.stem == "__init__")]
    return None


def _digest(text: str) -> str:
    return blake2b(text.encode(errors="replace"), digest_size=4).hexdigest()
