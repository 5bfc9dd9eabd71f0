"""Settings of the test suite. Environment variables choose the database and the version store."""

import os
import secrets
import tempfile
from pathlib import Path

from django.core.exceptions import ImproperlyConfigured


def _choice(variable, *allowed):
    value = os.environ.get(variable) or allowed[0]
    if value not in allowed:
        raise ImproperlyConfigured(f"{variable} is {value!r}; choose one of: {', '.join(allowed)}.")
    return value


TEST_VENDOR = _choice("L2CACHE_TEST_DATABASE", "sqlite", "postgresql", "mysql")
TEST_STORE = _choice("L2CACHE_TEST_STORE", "file", "redis", "database")
TEST_REDIS_URL = os.environ.get("L2CACHE_TEST_REDIS_URL")

# Child processes inherit the run's name, and with it the databases and the version store.
TEST_RUN = os.environ.setdefault("L2CACHE_TEST_RUN", f"l2test_{secrets.token_hex(4)}")
TEST_DIR = Path(tempfile.gettempdir()) / TEST_RUN


def _database(name):
    if TEST_VENDOR == "sqlite":
        name = str(TEST_DIR / f"{name}.sqlite3")
        # With a write-ahead log, readers and one writer do not block each other.
        options = {"init_command": "PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF", "timeout": 20}
        server = {"OPTIONS": options}
    elif TEST_VENDOR == "postgresql":
        server = {
            "HOST": os.environ.get("PGHOST", "127.0.0.1"),
            "PORT": os.environ.get("PGPORT", "5432"),
            "USER": os.environ.get("PGUSER", "postgres"),
            "PASSWORD": os.environ.get("PGPASSWORD", ""),
            "OPTIONS": {},
        }
    else:
        server = {
            "HOST": os.environ.get("MYSQL_HOST", "127.0.0.1"),
            "PORT": os.environ.get("MYSQL_PORT", "3306"),
            "USER": os.environ.get("MYSQL_USER", "root"),
            "PASSWORD": os.environ.get("MYSQL_PASSWORD", ""),
            "OPTIONS": {"charset": "utf8mb4"},
        }
    engine = "sqlite3" if TEST_VENDOR == "sqlite" else TEST_VENDOR
    test = {"NAME": name, "MIGRATE": False}
    return {"ENGINE": f"django.db.backends.{engine}", "NAME": name, "TEST": test, **server}


DATABASES = {
    "default": _database(TEST_RUN),
    "other": _database(f"{TEST_RUN}_other"),
    "twin": {**_database(TEST_RUN), "TEST": {"MIRROR": "default"}},
}

TEST_STORE_SETTINGS = {"VERSIONS_DIR": str(TEST_DIR / "versions"), "KEY_PREFIX": TEST_RUN}
if TEST_STORE == "redis":
    if not TEST_REDIS_URL:
        raise ImproperlyConfigured("L2CACHE_TEST_STORE=redis needs L2CACHE_TEST_REDIS_URL.")
    # On a busy machine the default timeout would turn a slow answer into an outage.
    TEST_STORE_SETTINGS = {
        "REDIS_URL": TEST_REDIS_URL,
        "REDIS_OPTIONS": {"TIMEOUT": 10},
        "KEY_PREFIX": TEST_RUN,
    }
if TEST_STORE == "database":
    if TEST_VENDOR != "postgresql":
        raise ImproperlyConfigured("L2CACHE_TEST_STORE=database needs L2CACHE_TEST_DATABASE=postgresql.")
    TEST_STORE_SETTINGS = {"VERSION_STORE": "database", "KEY_PREFIX": TEST_RUN}

L2CACHE = {
    "NAMESPACES": {"library": {"MODELS": ["testapp"], "EXCLUDE": ["testapp.Untracked"]}},
    **TEST_STORE_SETTINGS,
}

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    *(["django.contrib.postgres"] if TEST_VENDOR == "postgresql" else []),
    "django_l2cache",
    "tests.testapp",
]

MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
]

TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]

ALLOWED_HOSTS = ["testserver", "localhost", "127.0.0.1"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
ROOT_URLCONF = "tests.urls"
SECRET_KEY = f"only-for-tests-{TEST_RUN}"
STATIC_URL = "/static/"
TIME_ZONE = "UTC"
USE_TZ = True
