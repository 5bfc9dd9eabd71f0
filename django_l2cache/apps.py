from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from django.apps import AppConfig, apps
from django.conf import settings
from django.core.signals import setting_changed
from django.db.models.signals import class_prepared, post_migrate
from django.utils.translation import gettext_lazy

from . import checks, runtime
from .api import invalidate
from .engine import clones, cursors, requests, wrappers  # noqa: F401  # Importing these declares their patches.
from .monitoring import reporter
from .orm import patches as orm_patches  # noqa: F401
from .stores.postgres.installing import install_after_migrate
from .utils import patches

# The fast paths rely on Django's private code. Caching works without them, and they can be deleted.
if patches.is_tested_django() and find_spec("django_l2cache.orm.fast") is not None:
    from .orm.fast import patches as fast_patches  # noqa: F401

SETTINGS_READ = {"L2CACHE", "DATABASES", "INSTALLED_APPS", "SECRET_KEY", "TIME_ZONE", "USE_TZ"}


class L2CacheConfig(AppConfig):
    name = "django_l2cache"
    verbose_name = gettext_lazy("Query cache")
    default_auto_field = "django.db.models.AutoField"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # This runs before any model is imported, so a manager can call cache() or nocache() at once, and the
        # querysets that views and forms make at import take the fast paths.
        patches.install(patches.Feature.ALWAYS)
        setting = getattr(settings, "L2CACHE", None)
        if isinstance(setting, Mapping) and setting.get("NAMESPACES"):
            runtime.install_query_patches(has_fast_paths=setting.get("FAST_PATHS") is not False)

    def ready(self) -> None:
        checks.register()
        requests.connect_signals()
        reporter.install()
        setting_changed.connect(_follow_setting)
        class_prepared.connect(_follow_new_model)
        post_migrate.connect(_follow_migration, sender=self)


def _follow_setting(setting: str, **kwargs: Any) -> None:
    if setting in SETTINGS_READ:
        runtime.reset()


def _follow_new_model(sender: Any, **kwargs: Any) -> None:
    if sender._meta.apps is apps:  # Not the stand-ins that migrations make.
        runtime.reset()


def _follow_migration(using: str, **kwargs: Any) -> None:
    patches.install(patches.Feature.TEST_DATABASES)
    install_after_migrate(using, runtime.current().config, runtime.current().tables, **kwargs)
    # A deploy may also have restored the database, or changed it by calling a function.
    invalidate(using=using)
    runtime.current().leases.look_again()
