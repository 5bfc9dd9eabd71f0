from contextlib import ExitStack, closing
from unittest import mock

import pytest
from django.conf import settings
from django.db import connections

from django_l2cache.stores.postgres import log_reader
from tests.stores.postgres.helpers import install_as, log_in_as
from tests.support import database_store
from tests.support.databases import Outsider, install_triggers
from tests.support.standby import PrimaryAndStandby


@pytest.fixture(scope="package")
def _installed(django_db_setup, django_db_blocker):
    if settings.TEST_VENDOR != "postgresql":
        pytest.skip("needs L2CACHE_TEST_DATABASE=postgresql")
    with database_store.installed(django_db_blocker):
        yield


@pytest.fixture(autouse=True)
def _store(_installed, database):
    with database_store.chosen():
        yield


@pytest.fixture
def new_outsider():
    with ExitStack() as opened:
        yield lambda *args, **kwargs: opened.enter_context(closing(Outsider(*args, **kwargs)))


@pytest.fixture
def psql(new_outsider):
    return new_outsider()


@pytest.fixture
def undo(new_outsider):
    """Takes statements to run after the test, last given first. The triggers are then put right."""
    statements = []
    yield lambda *more: statements.extend(reversed(more))
    connections["default"].close()
    new_outsider()(*reversed(statements))
    install_triggers()


@pytest.fixture(scope="package")
def _running_servers():
    with closing(PrimaryAndStandby()) as servers:
        yield servers


@pytest.fixture
def servers(_running_servers):
    """The aliases "primary" and "standby", on servers where nothing else happens."""
    name = _running_servers.create_database(
        "CREATE TABLE testapp_counter (id bigserial PRIMARY KEY, name text, value integer)",
        "CREATE TABLE testapp_tag (id bigserial PRIMARY KEY, name text)",
        "INSERT INTO testapp_counter VALUES (1, '', 0), (2, '', 0), (3, '', 0)",
    )
    common = {**connections.settings["default"], "NAME": name, "HOST": "127.0.0.1", "USER": "postgres"}
    aliases = {alias: {**common, "PORT": str(port)} for alias, port in _running_servers.ports.items()}
    with mock.patch.dict(connections.settings, aliases):
        install_triggers("primary")
        _running_servers.catch_up()
        yield _running_servers
        for alias in aliases:
            connections[alias].close()
            del connections[alias]


@pytest.fixture
def dba(servers, new_outsider):
    """A superuser's connection to "primary", where the role `keeper` owns the tables and the log."""
    database_store.uninstall("primary")
    psql = new_outsider("primary")
    psql(
        "DROP ROLE IF EXISTS site, deploy, stranger, keeper",
        "CREATE ROLE keeper LOGIN; CREATE ROLE deploy LOGIN IN ROLE keeper",
        "CREATE ROLE site LOGIN; CREATE ROLE stranger LOGIN; GRANT CREATE ON SCHEMA public TO keeper",
        "ALTER TABLE testapp_counter OWNER TO keeper; ALTER TABLE testapp_tag OWNER TO keeper",
        "GRANT ALL ON testapp_counter, testapp_tag TO site",
    )
    install_as("keeper")
    log_in_as("site")
    with mock.patch.object(log_reader, "RETRY_AFTER", 0):
        yield psql
    log_in_as("postgres")
    name = connections["primary"].settings_dict["NAME"]
    servers.ask("primary", f"DROP DATABASE {name} WITH (FORCE)")  # The roles can then be dropped.
