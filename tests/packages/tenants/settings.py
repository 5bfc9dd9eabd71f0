"""django-tenants as its manual sets it up. L2CACHE names the models and nothing else."""

from tests.settings import *  # noqa: F403
from tests.settings import DATABASES, TEST_RUN, TEST_STORE_SETTINGS

DATABASES = {
    "default": {
        **DATABASES["default"],
        "ENGINE": "django_tenants.postgresql_backend",
        "TEST": {"NAME": TEST_RUN},
    }
}
DATABASE_ROUTERS = ["django_tenants.routers.TenantSyncRouter"]

SHARED_APPS = [
    "django_tenants",
    "django.contrib.contenttypes",
    "django_l2cache",
    "tests.packages.tenants.registry",
]
TENANT_APPS = ["tests.packages.tenants.office"]
# The suite's fixtures import the last two. They get no tables here.
INSTALLED_APPS = [*SHARED_APPS, *TENANT_APPS, "django.contrib.auth", "tests.testapp"]
TENANT_MODEL = "registry.Company"
TENANT_DOMAIN_MODEL = "registry.Domain"

L2CACHE = {"NAMESPACES": {"library": {"MODELS": ["registry", "office"]}}, **TEST_STORE_SETTINGS}

ALLOWED_HOSTS = [".example.com"]
MIDDLEWARE = ["django_tenants.middleware.main.TenantMainMiddleware"]
ROOT_URLCONF = "tests.packages.tenants.urls"
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "OPTIONS": {"context_processors": ["django.template.context_processors.request"]},
    }
]
