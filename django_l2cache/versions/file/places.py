"""Chooses the directory of the version file."""

import sys
import tempfile
from hashlib import blake2b
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from ...conf import Config
from ..base import StoreError, VersionStore
from .store import mapped_store

STORE_HINT = "Set L2CACHE['VERSIONS_DIR'] to a local directory that every process of the project can write."


def open_store(config: Config) -> VersionStore:
    try:
        if config.versions_dir is not None:
            return mapped_store(config.versions_dir.resolve())
        return mapped_store(default_directory(), is_default=True)
    except StoreError as error:
        raise ImproperlyConfigured(f"{error}. {STORE_HINT}") from error


def default_directory() -> Path:
    """Choose a place that depends on the project alone: not on the user, TMPDIR or working directory."""
    if base := getattr(settings, "BASE_DIR", None):
        return Path(base).resolve() / ".l2cache"
    # override_settings() hides SETTINGS_MODULE behind its own None.
    holder: Any = settings._wrapped
    while not (module := getattr(holder, "SETTINGS_MODULE", None)) and hasattr(holder, "default_settings"):
        holder = holder.default_settings
    if module and (file := getattr(sys.modules[module], "__file__", None)):
        path = Path(file).resolve()
        return path.parents[str(module).count(".") + (path.stem == "__init__")] / ".l2cache"
    # settings.configure(): there is no project directory.
    shared = Path(tempfile.gettempdir() if sys.platform == "win32" else "/tmp")
    prefix = str(getattr(settings, "L2CACHE", {}).get("KEY_PREFIX", ""))
    return shared / f"django_l2cache-{blake2b(prefix.encode(), digest_size=4).hexdigest()}"
