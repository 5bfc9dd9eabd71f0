"""The last release and this one, side by side as in a rolling deploy."""

import io
import os
import subprocess
import sys
import tarfile

import pytest
from django.db import transaction

from tests.demo_site import CHECKOUT
from tests.support.queries import refreshed
from tests.testapp.models import Book

RELEASE = "e65455a"
SERVE = """
import sys, django
django.setup()
import django_l2cache
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext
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
def in_the_release(library, tmp_path):
    """Return a function that evaluates an expression there, and gives its value and number of queries."""
    command = ["git", "archive", RELEASE, "django_l2cache", "tests"]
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


@pytest.mark.store("file", "redis")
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
