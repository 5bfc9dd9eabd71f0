import os

from tests.settings import *  # noqa: F403
from tests.settings import INSTALLED_APPS, TEST_STORE_SETTINGS

# Several of these replace managers in ready(), so the order decides whose patch is on top.
_others = [
    "modeltranslation",
    *(app for app in INSTALLED_APPS if app != "django_l2cache"),
    "djmoney",
    "guardian",
    "mptt",
    "parler",
    "polymorphic",
    "safedelete",
    "taggit",
    "rest_framework",
    "treebeard",
    "tests.packages.zoo",
]
if os.environ.get("L2CACHE_TEST_APP_POSITION") == "first":
    INSTALLED_APPS = ["django_l2cache", *_others]
else:
    INSTALLED_APPS = [*_others, "django_l2cache"]

_cached = ["testapp", "zoo", "auth", "contenttypes", "guardian", "taggit"]
L2CACHE = {"NAMESPACES": {"library": {"MODELS": _cached}}, **TEST_STORE_SETTINGS}

ANONYMOUS_USER_NAME = None
AUTHENTICATION_BACKENDS = [
    "django.contrib.auth.backends.ModelBackend",
    "guardian.backends.ObjectPermissionBackend",
]
PARLER_ENABLE_CACHING = False  # Its own cache would hide whether this one works.

LANGUAGE_CODE = "en"
LANGUAGES = [("en", "English"), ("de", "German")]
ROOT_URLCONF = "tests.packages.zoo.api"
