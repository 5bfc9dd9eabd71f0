"""Runs an object in a fresh interpreter, so that no contender's patches or heap touch another's."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import django
from django.conf import settings

_resident = None


class Process:
    def __init__(self, factory, *args):
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self._started = self._pool.submit(_start, factory, *args)

    def call(self, method, *args):
        self._started.result()
        return self._pool.submit(_call, method, *args).result()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._pool.shutdown(cancel_futures=True)


def _start(factory, *args):
    global _resident
    _resident = factory(*args)


def _call(method, *args):
    return getattr(_resident, method)(*args)


def set_up_django(place, cache_settings):
    settings.configure(
        **{
            **cache_settings,
            "INSTALLED_APPS": ["benchmarks.store", *cache_settings.get("INSTALLED_APPS", [])],
            "DATABASES": {"default": {"ENGINE": "django.db.backends.postgresql", "NAME": place.database}},
            "DEFAULT_AUTO_FIELD": "django.db.models.AutoField",
            "SECRET_KEY": "only for the benchmark",
            "TEMPLATES": [{"BACKEND": "django.template.backends.django.DjangoTemplates"}],
            "TIME_ZONE": "UTC",
        }
    )
    django.setup()
