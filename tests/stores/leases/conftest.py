import threading
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
from django.conf import settings
from django.db import connection

from django_l2cache.stores.leases.table import CREATE, TABLE
from django_l2cache.stores.leases.writing import WriteLease
from tests.stores.leases.hosts import Host, let_a_second_pass
from tests.support.databases import execute_unseen
from tests.support.processes import OtherProcess


@pytest.fixture
def lease_table(library, monkeypatch):
    """The suite's databases are not migrated. On SQLite the first look makes the file."""
    is_sqlite, beside = settings.TEST_VENDOR == "sqlite", Path(f"{connection.settings_dict['NAME']}-l2cache")
    monkeypatch.setattr("django_l2cache.stores.leases.access.SHORT_PATIENCE", 2)  # For a busy machine.
    # Tests make leases lapse and renew them by hand. The renewer's thread would step in at any moment.
    renew, this_thread = WriteLease.renew, threading.current_thread()
    monkeypatch.setattr(
        WriteLease, "renew", lambda lease: threading.current_thread() is this_thread and renew(lease)
    )
    if is_sqlite:
        beside.unlink(missing_ok=True)
    else:
        execute_unseen(CREATE)
    let_a_second_pass()
    yield
    let_a_second_pass()  # It also ends any renewing in the background.
    if is_sqlite:
        beside.unlink(missing_ok=True)
    else:
        connection.close()
        execute_unseen(f"DROP TABLE IF EXISTS {TABLE}")


@pytest.fixture(scope="package")
def _second_process(django_db_setup):
    with closing(OtherProcess()) as process:
        yield process


@pytest.fixture
def new_host(lease_table, _second_process, tmp_path):
    """Give a second process a store of its own. Keyword arguments replace its settings."""
    own_file = {"NAMESPACES": settings.L2CACHE["NAMESPACES"], "VERSIONS_DIR": tmp_path / "versions"}
    yield partial(Host, _second_process, own_file)
    _second_process.run_with_its_settings(let_a_second_pass)


@pytest.fixture
def host(new_host):
    return new_host()
