"""Checks of the database store and its triggers."""

import sys
from collections.abc import Sequence
from typing import Any

from django.core import checks
from django.db import connections, router

from ..conf.tables import Tables
from ..runtime import read_settings
from ..stores.base import StoreError
from ..stores.postgres.checking import find_problems
from ..stores.postgres.installing import find_homes
from .messages import warning

WARNINGS = {"no_triggers": "W010", "unlogged_view": "W011", "published_log": "W013"}


def register() -> None:
    checks.register(check_vendor, checks.Tags.caches)
    checks.register(check_triggers, checks.Tags.database)


def check_vendor(**kwargs: Any) -> list[checks.CheckMessage]:
    config, membership, problems = read_settings()
    if config.version_store != "database" or problems:
        return []
    hint = (
        "Use VERSION_STORE 'file' on one host, or 'redis' with a REDIS_URL on several. "
        "Or keep that database's models out of the namespaces."
    )
    aliases = {router.db_for_write(model) for model in membership}
    return [
        checks.Error(
            f"VERSION_STORE 'database' needs PostgreSQL, but {alias!r} is {connections[alias].display_name}.",
            hint,
            id="django_l2cache.E012",
        )
        for alias in sorted(aliases)
        if alias in connections and connections[alias].vendor != "postgresql"
    ]


def check_triggers(databases: Sequence[str] | None = None, **kwargs: Any) -> list[checks.CheckMessage]:
    """Only warnings: migrate runs this check before it installs the triggers."""
    config, membership, problems = read_settings()
    messages = []
    for alias in () if problems else databases or ():
        if (connection := connections[alias]).vendor != "postgresql":
            continue
        connection.ensure_connection()
        try:
            if config.version_store == "database" and membership:
                notices = find_problems(connection, config, Tables(config, membership), tries_writes=True)
                if sys.argv[1:2] == ["migrate"]:  # Migrate is about to add them, and will say if it cannot.
                    notices = [each for each in notices if each.kind != "no_triggers"]
                messages += [warning(WARNINGS[each.kind], each.text, each.remedy) for each in notices]
            elif find_homes(connection, config):
                text = f"{alias!r} has the triggers of the version store 'database', which is not in use."
                hint = "They slow writes down. Once no process uses it, run manage.py l2cache uninstall."
                messages.append(warning("W012", text, hint))
        except StoreError as error:
            messages.append(warning("W010", f"The triggers in {alias!r} cannot be checked.", str(error)))
    return messages
