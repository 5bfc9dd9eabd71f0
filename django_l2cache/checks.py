"""System checks. docs/checks.md lists them by id."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.db import connections, router

from .orm.watching.catalog import QUERIES, Catalog
from .orm.watching.watcher import watcher_of
from .runtime import STORE_HINT, open_file_store, read_settings
from .tables import Tables

# A router may pick one of several replicas at random.
ROUTER_SAMPLES = 20


def register() -> None:
    checks.register(check_settings, checks.Tags.caches)
    checks.register(check_routers, checks.Tags.caches)
    checks.register(check_deployment, checks.Tags.caches, deploy=True)
    checks.register(check_databases, checks.Tags.database)


def check_settings(**kwargs: Any) -> list[checks.CheckMessage]:
    config, _, problems = read_settings()
    found: list[checks.CheckMessage] = [
        checks.Error(message, hint, id=f"django_l2cache.{id}") for id, message, hint in problems
    ]
    if config.namespaces and not config.redis_url and not problems:
        try:
            open_file_store(config)
        except ImproperlyConfigured as error:
            found.append(checks.Error(f"{error.__cause__}.", STORE_HINT, id="django_l2cache.E009"))
    return found


def check_deployment(**kwargs: Any) -> list[checks.CheckMessage]:
    config, _, _ = read_settings()
    if not config.namespaces or config.redis_url:
        return []
    message = "Without REDIS_URL, the query cache does not see writes made on a second host or container."
    hint = "Set L2CACHE['REDIS_URL'], or silence this check if all processes share one host and VERSIONS_DIR."
    return [_warning("W001", message, hint)]


def check_routers(**kwargs: Any) -> list[checks.CheckMessage]:
    config, membership, _ = read_settings()
    suspects = {}
    for model in membership if router.routers else ():
        with suppress(Exception):  # A router may need a request or a tenant.
            primary = router.db_for_write(model)
            for alias in {router.db_for_read(model) for _ in range(ROUTER_SAMPLES)}:
                if alias != primary and alias not in config.replicas:
                    suspects[alias] = primary
    return [
        _warning(
            "W002",
            f"A router reads cached models from {alias!r} and writes them to {primary!r}.",
            f"If it is a replica, add {alias!r}: {primary!r} to L2CACHE['REPLICAS'].",
        )
        for alias, primary in sorted(suspects.items())
    ]


def check_databases(databases: Sequence[str] | None = None, **kwargs: Any) -> list[checks.CheckMessage]:
    config, membership, problems = read_settings()
    if problems or not membership:
        return []
    tables = Tables(config, membership)
    return [message for alias in databases or () for message in _check_database(alias, tables)]


def _check_database(alias: str, tables: Tables) -> Iterator[checks.CheckMessage]:
    connection = connections[alias]
    if connection.vendor not in QUERIES:
        return
    connection.ensure_connection()
    watcher = watcher_of(connection)
    watcher.transaction_for()
    facts = Catalog(watcher.driver.ask(QUERIES[connection.vendor]), 0).tables_with
    declared = {source for sources in tables.sources.values() for source in sources}
    for table in sorted((facts["trigger"] & tables.namespaces.keys()) - declared):
        hint = "If it changes another cached table, list this table's model under that one in DEPENDS_ON."
        yield _warning("W003", f"The cached table {table} in {alias!r} has a trigger.", hint)
    for table in sorted(facts["row security"] & tables.namespaces.keys()):
        hint = "Set what its policies read through Django's connection, or return it from VARY."
        hint += " If they read other tables, list those in DEPENDS_ON."
        yield _warning("W004", f"The cached table {table} in {alias!r} has row security.", hint)


def _warning(id: str, message: str, hint: str) -> checks.CheckMessage:
    return checks.Warning(message, hint, id=f"django_l2cache.{id}")
