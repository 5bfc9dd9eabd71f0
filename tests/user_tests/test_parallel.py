"""Parallel workers get neither each other's rows nor each other's invalidations, with no set-up."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from django.conf import settings
from django.db import connection

from tests.support.queries import warm
from tests.support.requirements import require
from tests.testapp.models import Tag

PROJECT = Path(__file__).parent / "project"
RUNNERS = {
    "django": ["django", "test", "--parallel=2", "--noinput", "tests.user_tests.project.cases"],
    "xdist": ["pytest", "-n2", "--dist=loadscope", "-pno:cacheprovider", f"--confcutdir={PROJECT}"]
    + [PROJECT / "cases.py"],
}


@pytest.mark.parametrize("runner", RUNNERS)
def test_two_workers(runner, tmp_path):
    require(runner == "django" or find_spec("xdist"), "needs the package pytest-xdist")
    run = f"{settings.TEST_RUN}_{runner}"
    (tmp_path / run).mkdir(mode=0o700)
    environment = {"DJANGO_SETTINGS_MODULE": "tests.user_tests.project.settings", "L2CACHE_TEST_RUN": run}
    child = subprocess.run(
        [sys.executable, "-m", *RUNNERS[runner]],
        cwd=PROJECT.parents[2],
        env={**os.environ, **environment, "TMPDIR": str(tmp_path), "DJANGO_L2CACHE_VERIFY": ""},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert child.returncode == 0, child.stdout + child.stderr
    assert len(list((tmp_path / run).glob("done *"))) == 2


@pytest.mark.vendor("sqlite")
def test_a_new_copy_of_a_file_gets_nothing_of_the_last(reconnect):
    original = connection.settings_dict["NAME"]
    for count in (1, 2):
        Tag.objects.create(name=str(count))
        connection.cursor().execute("PRAGMA wal_checkpoint(TRUNCATE)")
        connection.creation.clone_test_db("1", verbosity=0)
        reconnect(NAME=connection.creation.get_test_db_clone_settings("1")["NAME"])
        assert warm(Tag.objects.count) == count
        reconnect(NAME=original)
