"""The version store "database", for tests that need it whichever store the run has."""

from contextlib import contextmanager

from django.conf import settings
from django.test import override_settings

from django_l2cache.runtime import current
from django_l2cache.stores.postgres.installing import uninstall_steps
from django_l2cache.stores.postgres.steps import run_steps
from tests.support.databases import install_triggers

STORE_SETTINGS = {"VERSION_STORE": "database", "KEY_PREFIX": settings.TEST_RUN}


def chosen():
    setting = {"NAMESPACES": settings.L2CACHE["NAMESPACES"], **STORE_SETTINGS}
    return override_settings(L2CACHE=setting, TEST_STORE_SETTINGS=STORE_SETTINGS)


def uninstall(using="default"):
    assert run_steps(using, uninstall_steps(using, current().config)) == []


@contextmanager
def installed(blocker):
    """Leave the test databases as they were: other stores' tests look at their triggers."""
    with blocker.unblock(), chosen():
        install_triggers("default")
        install_triggers("other")
    yield
    if settings.TEST_STORE != "database":
        with blocker.unblock():
            uninstall("default")
            uninstall("other")
