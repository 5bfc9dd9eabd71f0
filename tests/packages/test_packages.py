"""Packages that bend the ORM patch it as Django starts, so their cases run in projects of their own."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.requirements import require

HERE = Path(__file__).parent


def run_cases(project, needs, **environment):
    for module in needs:
        require(find_spec(module), f"needs the package {module}")
    environment = {**os.environ, **environment}
    del environment["L2CACHE_TEST_RUN"]  # The child makes its own databases.
    options = ["-q", "--tb=short", "-p", "no:cacheprovider", "-o", "python_files=cases_*.py"]
    child = subprocess.run(
        [sys.executable, "-m", "pytest", *options, f"--ds=tests.packages.{project}.settings", HERE / project],
        cwd=HERE.parent.parent,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert child.returncode == 0, child.stdout + child.stderr
    assert "skipped" not in child.stdout


@pytest.mark.parametrize("position", ["first", "last"])
def test_packages_give_the_same_results_wherever_the_app_is_installed(position):
    needs = [
        "rest_framework",
        "polymorphic",
        "modeltranslation",
        "model_utils",
        "treebeard",
        "parler",
        "mptt",
    ]
    needs += ["django_multitenant", "safedelete", "djmoney", "guardian", "taggit", "django_cte"]
    needs += ["queryable_properties"]
    run_cases("zoo", needs, L2CACHE_TEST_APP_POSITION=position)


@pytest.mark.vendor("sqlite")
@pytest.mark.store("file")
def test_packages_that_patch_querysets_leave_the_fast_path_on():
    run_cases("patchers", ["strawberry_django", "zeal"])


@pytest.mark.vendor("postgresql")
def test_django_tenants_works_as_installed():
    run_cases("tenants", ["django_tenants"])
