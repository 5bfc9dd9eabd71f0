"""Earlier releases and this one, side by side as in a rolling deploy."""

import io
import os
import subprocess
import sys
import tarfile

import pytest
from django.db import transaction

from tests.demo_site import CHECKOUT
from tests.stores.leases.conftest import lease_table  # noqa: F401
from tests.stores.leases.hosts import let_all_rows_lapse, rename, title
from tests.support.queries import never_cached, refreshed, warm
from tests.testapp.models import Book

RELEASES = {"0.1": "e65455a", "0.2": "5dc1d7a"}
SERVE = """
import sys, django
django.setup()
import django_l2cache
from django.db import connection, transaction
from django.conf import settings
from django.test.utils import CaptureQueriesContext, override_settings
from tests.testapp.models import Book

assert django_l2cache.__file__.startswith(sys.argv[1])
for line in sys.stdin:
    with CaptureQueriesContext(connection) as queries:
        result = eval(line)
    print(result, len(queries), flush=True)
"""
READS = ("Book.objects.get(pk=1).title", "Book.objects.filter(pages=100).get().title")
WRITES = (
    "Book.objects.filter(pk=1).update(title='{}')",
    "transaction.atomic(lambda: Book.objects.update(title='{}'))()",
)


@pytest.fixture
def in_the_release(release, library, tmp_path):
    """Return a function that evaluates an expression there, and gives its value and number of queries."""
    command = ["git", "archive", RELEASES[release], "django_l2cache", "tests"]
    exported = subprocess.run(command, cwd=CHECKOUT, capture_output=True, check=False)
    if exported.returncode:
        pytest.skip("needs the project's git history")
    with tarfile.open(fileobj=io.BytesIO(exported.stdout)) as archive:
        archive.extractall(tmp_path, filter="data")
    environment = {**os.environ, "PYTHONPATH": str(tmp_path), "DJANGO_SETTINGS_MODULE": "tests.settings"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", SERVE, tmp_path], cwd=tmp_path, env=environment, **pipes
    ) as old:

        def evaluate(expression):
            print(expression, file=old.stdin, flush=True)
            return old.stdout.readline().split()

        yield evaluate


@pytest.mark.usefixtures("lease_table")
@pytest.mark.parametrize("release", [pytest.param("0.1", marks=pytest.mark.store("file", "redis")), "0.2"])
def test_they_invalidate_each_other(in_the_release):
    names = {"Book": Book, "transaction": transaction}
    for number, write in enumerate(WRITES):
        with refreshed(*(lambda read=read: eval(read, names) for read in READS)):
            in_the_release(write.format(f"Old{number}"))
        for read in READS:
            in_the_release(read)
            assert in_the_release(read) == [f"Old{number}", "0"]
        eval(write.format(f"New{number}"), names)
        assert [in_the_release(read) for read in READS] == [[f"New{number}", "1"]] * 2


@pytest.fixture
def with_its_own_store(lease_table, in_the_release, tmp_path):  # noqa: F811
    own = f"{{'NAMESPACES': settings.L2CACHE['NAMESPACES'], 'VERSIONS_DIR': {str(tmp_path / 'own')!r}}}"
    in_the_release(f"override_settings(L2CACHE={own}).enable()")
    return in_the_release


@pytest.mark.parametrize("release", ["0.2"])
def test_the_release_with_another_store_hears_of_a_write_here(with_its_own_store):
    assert [with_its_own_store(READS[0]) for _ in range(2)] == [["Alpha", "1"], ["Alpha", "0"]]
    rename()  # It really waits, since nothing tells the other process that its second is over.
    assert [with_its_own_store(READS[0]) for _ in range(2)] == [["Renamed", "1"]] * 2
    let_all_rows_lapse()
    with_its_own_store("django_l2cache.runtime.current().leases.look_again()")
    assert [with_its_own_store(READS[0]) for _ in range(2)] == [["Renamed", "1"], ["Renamed", "0"]]


@pytest.mark.store("file", "redis")
@pytest.mark.parametrize("release", ["0.2"])
def test_a_write_by_the_release_with_another_store_is_heard_here(with_its_own_store):
    warm(title)
    with_its_own_store(WRITES[0].format("Old"))
    assert never_cached(title) == "Old"
    let_all_rows_lapse()
    assert warm(title) == "Old"
