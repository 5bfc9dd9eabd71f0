import pgtrigger
import pytest
from django.apps import apps
from django.db import connection
from django.test.utils import setup_databases, teardown_databases


@pytest.fixture(scope="session")
def django_db_setup(django_test_environment, django_db_blocker):
    with django_db_blocker.unblock():
        created = setup_databases(verbosity=0, interactive=False, serialized_aliases=())
        apps.get_model("pghistory", "Context").install_pgh_attach_context_func()
        pgtrigger.install()
        yield
        connection.close()
        teardown_databases(created, verbosity=0)
