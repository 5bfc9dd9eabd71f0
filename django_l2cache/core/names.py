"""Names a database: loosely for its versions, exactly for its entries."""

import os
import secrets
from collections.abc import Mapping
from functools import lru_cache
from hashlib import blake2b
from typing import Any

# Options that can change what a query returns, or which server answers it.
RESULT_OPTIONS = (
    *("service", "host", "hostaddr", "port", "user", "options", "assume_role", "client_encoding"),
    *("database", "db", "dbname", "unix_socket", "read_default_file", "read_default_group"),
    *("init_command", "sql_mode", "charset", "collation"),
)
_RUN = secrets.token_hex(4)


def version_name(vendor: str, settings: Mapping[str, Any]) -> str:
    """
    Name the database that writers and readers must agree on.

    The host is left out: one server goes by many addresses. Two databases of one name then only
    invalidate each other more often.
    """
    options = settings.get("OPTIONS", {})
    name = options.get("database") or options.get("dbname") or settings.get("NAME") or options.get("service")
    return named(vendor, str(name or ""))


def named(vendor: str, name: str) -> str:
    if vendor != "sqlite":
        return f"{vendor}:{name.casefold()}"
    if name == ":memory:" or "mode=memory" in name:
        return f"sqlite:{name}:{_RUN}:{os.getpid()}"
    return f"sqlite:{_real_path(name)}"


@lru_cache(maxsize=256)
def _real_path(name: str) -> str:
    if name.startswith("file:"):
        name = name.removeprefix("file:").removeprefix("//").partition("?")[0]
    return os.path.normcase(os.path.realpath(name))


def entry_name(vendor: str, settings: Mapping[str, Any], more: object) -> str:
    """Name the database as this connection sees it. Aliases with equal settings share entries."""
    options = settings.get("OPTIONS", {})
    details = (
        *(settings.get(key) for key in ("HOST", "PORT", "USER", "TIME_ZONE")),
        None if vendor == "sqlite" else settings.get("NAME"),
        [(key, options[key]) for key in RESULT_OPTIONS if key in options],
        more,
    )
    return f"{version_name(vendor, settings)}#{blake2b(repr(details).encode(), digest_size=8).hexdigest()}"


def bare_table(name: str) -> str:
    """Reduce a db_table, which may be quoted and qualified, to the name that versions go by."""
    for quote in '"`':
        name = name.rpartition(f"{quote}.{quote}")[2].strip(quote)
    return name.casefold()[:63]  # PostgreSQL cuts longer names short.
