"""A project that has done nothing for its tests: all workers have the same settings."""

from tests.settings import DATABASES, SECRET_KEY, TEST_STORE_SETTINGS  # noqa: F401

DATABASES = {"default": {**DATABASES["default"], "TEST": {}}}
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "django_l2cache"]
L2CACHE = {"NAMESPACES": {"all": {"MODELS": ["auth"]}}, **TEST_STORE_SETTINGS}
