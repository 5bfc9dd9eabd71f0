"""The demo shop, with the cache of one contender in place of its own."""

import json
import os

from demo_project import settings as demo
from demo_project.settings import *  # noqa: F403

_cache_settings = json.loads(os.environ["BENCHMARK_CACHE_SETTINGS"])
globals().update(_cache_settings)

INSTALLED_APPS = [
    *(app for app in demo.INSTALLED_APPS if app != "django_l2cache"),
    *_cache_settings.get("INSTALLED_APPS", []),
]
L2CACHE = {**_cache_settings.get("L2CACHE", {}), "NAMESPACES": demo.L2CACHE["NAMESPACES"]}
