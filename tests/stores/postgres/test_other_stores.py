"""A rolling deploy to or from this store, with a process of another store on the same database."""

import pytest
from django.conf import settings
from django.db import transaction

from django_l2cache.stores.leases.lease import TRUST
from django_l2cache.stores.leases.table import CREATE, TABLE
from tests.stores.leases.hosts import Host, let_a_second_pass, let_all_rows_lapse, waits_of
from tests.stores.postgres.helpers import age, bypasses, set_age
from tests.support.databases import execute
from tests.support.queries import counted, refreshed, warm
from tests.testapp.models import Author


@pytest.fixture(params=["file", "redis"])
def other_store(request, library, psql, undo, new_process, tmp_path):
    undo(f"DROP TABLE {TABLE}")
    psql(CREATE)
    options = {"VERSIONS_DIR": tmp_path / "versions", "KEY_PREFIX": f"{settings.TEST_RUN}_rival"}
    if request.param == "redis":
        options |= {"REDIS_URL": request.getfixturevalue("redis_url"), "REDIS_OPTIONS": {"TIMEOUT": 10}}
    return Host(new_process(), {"NAMESPACES": settings.L2CACHE["NAMESPACES"], **options})


def read_twice():
    """Return both answers, the second one's queries, and whether another store has ever been the reason."""
    return age()(), *counted(age()), "other_store" in bypasses()


def grow_older(years):
    Author.objects.filter(pk=1).update(age=years)


def test_neither_store_reads_what_the_other_has_overwritten(other_store):
    assert warm(age()) == 30
    assert other_store.run(read_twice) == (30, 30, 0, False)  # Readers of this store disturb no one.
    let_a_second_pass()
    with transaction.atomic():
        grow_older(31)
    assert other_store.run(read_twice) == (31, 31, 1, True)
    with refreshed(age()):
        other_store.run(waits_of, grow_older, 32)

    let_all_rows_lapse()  # The deploy is over, or has paused.
    other_store.run(let_a_second_pass)
    assert other_store.run(read_twice) == (32, 32, 0, True)
    (wait,) = waits_of(execute, set_age(33))
    assert wait > TRUST
    other_store.run(let_a_second_pass)
    assert other_store.run(read_twice) == (33, 33, 1, True)
