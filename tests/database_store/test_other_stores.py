"""A rolling deploy to or from this store, with a process of the file store on the same database."""

import pytest
from django.conf import settings

from django_l2cache.leases.table import CREATE, TABLE
from django_l2cache.runtime import current
from tests.database_store.helpers import age, bypasses
from tests.leases.hosts import Host
from tests.support.queries import counted, refreshed
from tests.testapp.models import Author


@pytest.fixture
def old_release(library, psql, undo, new_process, tmp_path):
    undo(f"DROP TABLE {TABLE}")
    psql(CREATE)
    return Host(new_process(), {"NAMESPACES": settings.L2CACHE["NAMESPACES"], "VERSIONS_DIR": tmp_path / "v"})


def read_twice():
    return age()(), *counted(age()), dict(bypasses())


def grow_older(years):
    Author.objects.filter(pk=1).update(age=years)


def test_the_file_store_steps_aside_and_this_store_sees_its_writes(old_release):
    assert old_release.run(read_twice) == (30, 30, 0, {})
    current().leases.look_again()
    grow_older(31)
    assert old_release.run(read_twice) == (31, 31, 1, {"other_store": 2})
    with refreshed(age()):
        old_release.run(grow_older, 32)
