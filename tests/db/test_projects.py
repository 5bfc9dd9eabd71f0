"""Drivers and extensions that are chosen as Django starts, so that each needs a process of its own."""

import os
import subprocess
import sys
from ctypes.util import find_library
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.databases import execute
from tests.support.requirements import require

HERE = Path(__file__).parent


def run_pytest(settings, *arguments, **environment):
    environment = {**os.environ, **environment}
    del environment["L2CACHE_TEST_RUN"]  # The child makes its own databases.
    options = ["-q", "--tb=short", "-p", "no:cacheprovider", f"--ds=tests.db.{settings}"]
    child = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *arguments],
        cwd=HERE.parent.parent,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert child.returncode == 0, child.stdout + child.stderr
    assert " passed" in child.stdout


@pytest.mark.vendor("mysql")
@pytest.mark.parametrize(("driver", "package"), [("pymysql", "pymysql"), ("connector", "mysql")])
def test_mysqls_other_drivers(driver, package):
    require(find_spec(package), f"needs the package {package}")
    run_pytest("settings", HERE / "test_smoke.py", L2CACHE_TEST_DRIVER=driver)


@pytest.mark.vendor("postgresql")
@pytest.mark.store("file", "redis")
def test_postgis_and_pghistory(database):
    has_postgis = execute("SELECT 1 FROM pg_available_extensions WHERE name = 'postgis'")
    require(has_postgis and find_library("gdal"), "needs PostGIS and GDAL")
    require(find_spec("pghistory"), "needs the package django-pghistory")
    folder = HERE / "extended"
    run_pytest("extended.settings", "-o", "python_files=cases_*.py", f"--confcutdir={folder}", folder)
