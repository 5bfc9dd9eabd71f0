"""Checks that the version store can be used, and that all processes share it."""

from typing import Any

from django.core import checks
from django.core.exceptions import ImproperlyConfigured

from ..runtime import read_settings
from ..versions.file.places import STORE_HINT, open_store
from .messages import warning


def register() -> None:
    checks.register(check_directory, checks.Tags.caches)
    checks.register(check_deployment, checks.Tags.caches, deploy=True)


def check_directory(**kwargs: Any) -> list[checks.CheckMessage]:
    config, _, problems = read_settings()
    if config.namespaces and config.version_store == "file" and not problems:
        try:
            open_store(config)
        except ImproperlyConfigured as error:
            return [checks.Error(f"{error.__cause__}.", STORE_HINT, id="django_l2cache.E009")]
    return []


def check_deployment(**kwargs: Any) -> list[checks.CheckMessage]:
    config, _, _ = read_settings()
    if not config.namespaces or config.version_store != "file":
        return []
    message = "Without REDIS_URL, the query cache does not see writes made on a second host or container."
    hint = "Set L2CACHE['REDIS_URL'], or silence this check if all processes share one host and VERSIONS_DIR."
    return [warning("W001", message, hint)]
