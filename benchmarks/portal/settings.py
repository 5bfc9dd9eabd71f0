"""As django CMS's guide to installing by hand gives them, with versioning. Its caches keep their defaults."""

from benchmarks import web

globals().update(web.SETTINGS)

INSTALLED_APPS = [
    "benchmarks.portal",
    *(f"django.contrib.{name}" for name in ("admin", "auth", "contenttypes", "sessions", "messages")),
    *("django.contrib.staticfiles", "django.contrib.sites"),
    *("cms", "menus", "treebeard", "sekizai", "djangocms_text", "djangocms_versioning"),
]
MIDDLEWARE = [
    "cms.middleware.utils.ApphookReloadMiddleware",
    *web.MIDDLEWARE,
    "django.middleware.locale.LocaleMiddleware",
    "cms.middleware.user.CurrentUserMiddleware",
    "cms.middleware.page.CurrentPageMiddleware",
    "cms.middleware.toolbar.ToolbarMiddleware",
    "cms.middleware.language.LanguageCookieMiddleware",
]
ROOT_URLCONF = "benchmarks.portal.urls"
SITE_ID = 1
LANGUAGE_CODE = "en"
LANGUAGES = [("en", "English")]
TEMPLATES = web.templates(
    "django.template.context_processors.i18n",
    "sekizai.context_processors.sekizai",
    "cms.context_processors.cms_settings",
)
CMS_CONFIRM_VERSION4 = True
CMS_TEMPLATES = [("portal/page.html", "Page")]
X_FRAME_OPTIONS = "SAMEORIGIN"
