"""Checks of the L2CACHE setting."""

from contextlib import suppress
from typing import Any

from django.core import checks
from django.db import router

from ..runtime import read_settings
from .messages import warning

# A router may pick one of several replicas at random.
ROUTER_SAMPLES = 20


def register() -> None:
    checks.register(check_settings, checks.Tags.caches)
    checks.register(check_routers, checks.Tags.caches)


def check_settings(**kwargs: Any) -> list[checks.CheckMessage]:
    _, _, problems = read_settings()
    return [checks.Error(message, hint, id=f"django_l2cache.{id}") for id, message, hint in problems]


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
        warning(
            "W002",
            f"A router reads cached models from {alias!r} and writes them to {primary!r}.",
            f"If it is a replica, add {alias!r}: {primary!r} to L2CACHE['REPLICAS'].",
        )
        for alias, primary in sorted(suspects.items())
    ]
