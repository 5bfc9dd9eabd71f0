"""As `wagtail start` writes them."""

from benchmarks import web

globals().update(web.SETTINGS)

INSTALLED_APPS = [
    "benchmarks.magazine",
    *(f"wagtail.{name}" for name in ("contrib.forms", "contrib.redirects", "contrib.settings", "embeds")),
    *(f"wagtail.{name}" for name in ("sites", "users", "snippets", "documents", "images", "search", "admin")),
    "wagtail",
    "modelcluster",
    "taggit",
    *(f"django.contrib.{name}" for name in ("auth", "contenttypes", "sessions", "messages", "staticfiles")),
    "django.contrib.postgres",
]
MIDDLEWARE = [*web.MIDDLEWARE, "wagtail.contrib.redirects.middleware.RedirectMiddleware"]
ROOT_URLCONF = "wagtail.urls"
TEMPLATES = web.templates("wagtail.contrib.settings.context_processors.settings")
WAGTAIL_SITE_NAME = "Benchmark"
WAGTAILADMIN_BASE_URL = "http://localhost"
