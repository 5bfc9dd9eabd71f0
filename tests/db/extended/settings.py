from tests.settings import *  # noqa: F403
from tests.settings import DATABASES, TEST_STORE_SETTINGS

DATABASES = {"default": {**DATABASES["default"], "ENGINE": "django.contrib.gis.db.backends.postgis"}}
INSTALLED_APPS = [
    "django.contrib.contenttypes",
    "django.contrib.gis",
    "django.contrib.postgres",
    "pgtrigger",
    "pghistory",
    "django_l2cache",
    "tests.db.extended",
]
L2CACHE = {"NAMESPACES": {"all": {"MODELS": ["*"]}}, **TEST_STORE_SETTINGS}
