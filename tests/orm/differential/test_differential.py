"""Chains of every queryset method must give what they give in a process without the app."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import django_l2cache
from django_l2cache.utils.patches import is_tested_django

ROOT = Path(__file__).parents[3]

pytestmark = pytest.mark.store("file")  # The processes have their own database and store.


def run(directory, setup, word="", first_on_path=ROOT):
    environment = {**os.environ, "PYTHONHASHSEED": "0", "PYTHONPATH": f"{first_on_path}{os.pathsep}{ROOT}"}
    for name in ("DJANGO_SETTINGS_MODULE", "DJANGO_L2CACHE_VERIFY"):
        environment.pop(name, None)
    command = [sys.executable, "-m", "tests.orm.differential.run", directory, setup, word]
    child = subprocess.run(
        command, cwd=directory, env=environment, capture_output=True, text=True, timeout=600
    )
    assert child.returncode == 0, child.stderr
    return json.loads(child.stdout)


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    return run(tmp_path_factory.mktemp("truth"), "without the app")


def differences(report, truth):
    expected = truth["outcomes"]
    return {name: (got, expected[name]) for name, got in report["outcomes"].items() if got != expected[name]}


def test_every_method_and_operator_of_queryset_is_tried(truth):
    assert truth["unknown"] == [], "add these to steps.py"
    succeeded = {
        name.rpartition(" > ")[2].split()[0]
        for name, got in truth["outcomes"].items()
        if "Error: " not in got
    }
    assert {"__iter__", "get", "aggregate", "update", "delete", "aupdate", "bulk_update"} <= succeeded


def test_every_chain_gives_what_django_gives(truth, tmp_path):
    report = run(tmp_path, "cached")
    assert report["outcomes"].keys() == truth["outcomes"].keys()
    assert differences(report, truth) == {}
    assert report["hits"] > 1000 and "cache_error" not in report["bypasses"]
    assert report["is_memoized"] == is_tested_django()


@pytest.mark.skipif(not is_tested_django(), reason="the fast paths are off")
def test_the_comparison_finds_a_prototype_that_shares_its_parents_conditions(truth, tmp_path):
    found = differences(run(tmp_path, "shared conditions", "single: combined"), truth)
    ends = {name.split()[-2] for name in found if name.startswith("single: combined > none > ")}
    assert {"__iter__", "count", "update", "delete"} <= ends


def test_caching_goes_on_with_the_fast_paths_off(truth, tmp_path):
    report = run(tmp_path, "no fast paths", "single: related")
    assert differences(report, truth) == {}
    assert report["hits"] > 100 and not report["is_memoized"]


def test_caching_goes_on_with_the_fast_paths_deleted(truth, tmp_path):
    package = tmp_path / "copy" / "django_l2cache"
    shutil.copytree(Path(django_l2cache.__file__).parent, package)
    shutil.rmtree(package / "orm" / "fast")
    report = run(tmp_path, "cached", "single", first_on_path=package.parent)
    assert differences(report, truth) == {}
    assert report["hits"] > 300 and not report["is_memoized"]
    importers = [
        str(path.relative_to(package))
        for path in package.rglob("*.py")
        if any(name in path.read_text() for name in ("orm.fast", "from .fast", "import fast"))
    ]
    assert sorted(importers) == ["apps.py", "testing.py"]
