"""Checks of the L2CACHE setting."""

from contextlib import suppress

import django
from django.conf import settings
from django.core import checks
from django.db import router
from django.utils.module_loading import import_string

from ..conf.warnings import doubts, empty_namespaces
from ..runtime import read_settings
from ..utils.patches import is_tested_django
from .messages import warning

# A router may pick one of several replicas at random.
ROUTER_SAMPLES = 20
PAGE_MIDDLEWARE = "django_l2cache.middleware.PageCacheMiddleware"


def register() -> None:
    checks.register(check_settings, checks.Tags.caches)
    checks.register(check_django, checks.Tags.compatibility)
    checks.register(check_models, checks.Tags.models)
    checks.register(check_middleware, checks.Tags.caches)
    checks.register(check_routers, checks.Tags.caches)


def check_settings(**kwargs: object) -> list[checks.CheckMessage]:
    config, membership, problems = read_settings()
    if problems:  # Defaults stand in for the wrong values, and would raise doubts of their own.
        return [checks.Error(message, hint, id=f"django_l2cache.{id}") for id, message, hint in problems]
    return [warning(*doubt) for doubt in doubts(config, membership)]


def check_django(**kwargs: object) -> list[checks.CheckMessage]:
    if is_tested_django():
        return []
    message = f"This release of django_l2cache has not been tested on Django {django.get_version()}."
    hint = "Upgrade it. Until then queries are cached without the fast paths, and nothing else is cached."
    return [warning("W028", message, hint)]


def check_models(**kwargs: object) -> list[checks.CheckMessage]:
    config, membership, problems = read_settings()
    if problems:
        return []
    return [warning(*doubt) for doubt in empty_namespaces(config, membership, has_patterns=True)]


def check_middleware(**kwargs: object) -> list[checks.CheckMessage]:
    config, _, problems = read_settings()
    positions = [at for at, path in enumerate(settings.MIDDLEWARE) if _is_page_middleware(path)]
    if problems or (config.pages is None and not positions):
        return []
    if config.pages is None:
        message = "PageCacheMiddleware is in MIDDLEWARE, but L2CACHE has no PAGES."
        return [checks.Error(message, "Add 'PAGES': {'NAMESPACE': name}.", id="django_l2cache.E017")]
    if not positions:
        message = "L2CACHE has PAGES, but no middleware caches pages."
        return [warning("W026", message, f"Put {PAGE_MIDDLEWARE!r} first in MIDDLEWARE.")]
    # OpenTelemetry puts its own middleware first, which is where it belongs.
    if any(not path.startswith("opentelemetry.") for path in settings.MIDDLEWARE[: positions[0]]):
        hint = (
            "A hit skips only the middleware after it. Put before it only what must run for every request, "
            "such as access control, logging or the choice of a tenant; then silence this check."
        )
        return [warning("W027", "PageCacheMiddleware is not first in MIDDLEWARE.", hint)]
    return []


def _is_page_middleware(path: str) -> bool:
    if path == PAGE_MIDDLEWARE:
        return True
    with suppress(ImportError):
        bases = getattr(import_string(path), "__mro__", ())
        return any(f"{base.__module__}.{base.__name__}" == PAGE_MIDDLEWARE for base in bases)
    return False


def check_routers(**kwargs: object) -> list[checks.CheckMessage]:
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
