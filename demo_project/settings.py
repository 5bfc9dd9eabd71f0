"""A stock project, with the cache in INSTALLED_APPS, its L2CACHE setting, and its middleware for pages."""

from pathlib import Path

from demo_project import environment

BASE_DIR = Path(__file__).resolve().parent.parent

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "django_l2cache",
    "demo_project.catalog",
    "demo_project.reviews",
    "demo_project.orders",
    "demo_project.storefront",
]

L2CACHE = {
    "NAMESPACES": {
        "catalog": {"MODELS": ["catalog"], "SIZE": 5000, "BLOCKING": True},
        "reviews": {"MODELS": ["reviews"], "CACHE_REF": "catalog"},
        # Customers are left out, so the admin has a query that is not cached to explain.
        "orders": {"MODELS": ["orders.Order", "orders.OrderLine"], "EVICTION": "FIFO", "SIZE": 500},
    },
    # /all/ is left out, so that its cached fragment has work to do.
    "PAGES": {"NAMESPACE": "catalog", "EXCLUDE": ["^/admin/", "^/static/", "^/all/"]},
    **environment.cache_overrides(),
}

DATABASES = {"default": {**environment.database(), "CONN_MAX_AGE": None}}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

SECRET_KEY = environment.secret_key()
DEBUG = False
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
ROOT_URLCONF = "demo_project.urls"
WSGI_APPLICATION = "demo_project.wsgi.application"
STATIC_URL = "/static/"
TIME_ZONE = "UTC"

# The page cache goes first, but the meter must see its hits too.
SILENCED_SYSTEM_CHECKS = ["django_l2cache.W027"]
MIDDLEWARE = [
    "demo_project.storefront.meter.meter_middleware",
    "django_l2cache.middleware.PageCacheMiddleware",
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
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
            ],
        },
    },
]

# With DEBUG off, Django would otherwise send errors only by mail.
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"console": {"class": "logging.StreamHandler"}},
    "root": {"handlers": ["console"], "level": "WARNING"},
}
