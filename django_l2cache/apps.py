from typing import Any

from django.apps import AppConfig, apps
from django.core.signals import setting_changed
from django.db.models.signals import class_prepared, post_migrate
from django.utils.translation import gettext_lazy

from . import checks, runtime
from .api import invalidate
from .engine import requests
from .functions import hooks as result_hooks
from .monitoring import reporter
from .orm import patches
from .stores.postgres.installing import install_after_migrate

SETTINGS_READ = {"L2CACHE", "DATABASES", "INSTALLED_APPS", "SECRET_KEY", "TIME_ZONE", "USE_TZ"}


class L2CacheConfig(AppConfig):
    name = "django_l2cache"
    verbose_name = gettext_lazy("Query cache")
    default_auto_field = "django.db.models.AutoField"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Before any model is imported, so that a manager can call cache() or nocache() at once.
        patches.install()

    def ready(self) -> None:
        checks.register()
        requests.install()
        reporter.install()
        result_hooks.install()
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
    install_after_migrate(using, **kwargs)
    # A deploy may also have restored the database, or changed it by calling a function.
    invalidate(using=using)
    runtime.current().leases.look_again()
