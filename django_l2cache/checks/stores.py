"""Checks that the version store can be used, and that all processes share it."""

import sys
from collections.abc import Sequence

from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.db import connections

from ..runtime import current, read_settings
from ..stores.file.places import STORE_HINT, open_store
from .messages import warning


def register() -> None:
    checks.register(check_directory, checks.Tags.caches)
    checks.register(check_deployment, checks.Tags.caches, deploy=True)
    checks.register(check_leases, checks.Tags.database)


def check_directory(**kwargs: object) -> list[checks.CheckMessage]:
    config, _, problems = read_settings()
    if not config.namespaces or config.version_store != "file" or problems:
        return []
    try:
        return [warning("W005", text, remedy) for _, text, remedy in open_store(config).notices()]
    except ImproperlyConfigured as error:
        return [checks.Error(f"{error.__cause__}.", STORE_HINT, id="django_l2cache.E009")]


def check_deployment(**kwargs: object) -> list[checks.CheckMessage]:
    config, _, _ = read_settings()
    if not config.namespaces or config.version_store != "file":
        return []
    message = "With neither VERSION_STORE nor REDIS_URL, a second host or container stops the caching."
    hint = (
        "Set L2CACHE['VERSION_STORE'] to 'database', or set REDIS_URL. "
        "Silence this check if all processes share one host and VERSIONS_DIR."
    )
    return [warning("W001", message, hint)]


def check_leases(databases: Sequence[str] | None = None, **kwargs: object) -> list[checks.CheckMessage]:
    if sys.argv[1:2] == ["migrate"]:  # It is about to make the table.
        return []
    try:
        runtime = current()
    except ImproperlyConfigured:  # Other checks say why.
        return []
    found = []
    for alias in sorted(set(databases or ()) - runtime.config.replicas.keys()):
        connection = connections[alias]
        lease = runtime.leases.of(connection)
        if lease is not None and not lease.holder.access.can_write(connection):
            message = (
                f"The query cache cannot write its lease in {alias!r}. Processes with another version store "
                "may then serve stale rows, and hits here may cost a round trip."
            )
            found.append(warning("W006", message, lease.holder.access.remedy))
    return found
