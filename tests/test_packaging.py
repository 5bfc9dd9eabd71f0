"""The package, installed into an environment that holds nothing else but Django, outside the checkout."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tarfile
import venv
from importlib.metadata import distributions
from pathlib import Path

import pytest

from tests.support.requirements import require

# The new project has a database and a store of its own.
pytestmark = [pytest.mark.vendor("sqlite"), pytest.mark.store("file")]

CHECKOUT = Path(__file__).resolve().parent.parent
CLEAN_ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if name not in ("PYTHONPATH", "DJANGO_SETTINGS_MODULE") and not name.startswith("GIT_")
}
SETTINGS = """
INSTALLED_APPS += ["django_l2cache"]
L2CACHE = {"NAMESPACES": {"people": {"MODELS": ["auth"]}}}
"""
PROBE = """
import json
import django_l2cache
from django.contrib.auth.models import Group, User
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.urls import reverse

def read():
    with CaptureQueriesContext(connection) as queries:
        return [list(Group.objects.values_list("name", flat=True)), len(queries)]

Group.objects.create(name="old")
reads = [read(), read()]
Group.objects.update(name="new")
reads += [read(), read()]

client = Client(SERVER_NAME="localhost")
client.force_login(User.objects.create_superuser("admin"))
admin = client.get(reverse("admin:django_l2cache_namespace_changelist")).content.decode()
print(json.dumps({"file": django_l2cache.__file__, "reads": reads, "admin": admin}))
"""


def run(*command, cwd):
    done = subprocess.run(
        command, cwd=cwd, env=CLEAN_ENVIRONMENT, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_in(directory):
    files = (path for path in directory.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(directory) for path in files if not path.name.startswith(".")}


def wheel(source):
    # The wheel is built from the source distribution, so this covers that too.
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    [sdist] = (source / "dist").glob("*.tar.gz")
    with tarfile.open(sdist) as archive:
        packed = {Path(*Path(member.name).parts[1:]) for member in archive if member.isfile()}
    assert {"docs" / file for file in files_in(source / "docs")} <= packed
    assert not [file for file in packed if file.is_relative_to("tests")]
    [built] = (source / "dist").glob("*-py3-none-any.whl")
    return str(built)


def git_url(source):
    require(shutil.which("git"), "needs git")
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "Working tree"]):
        run(*git, *arguments, cwd=source)
    return f"git+{source.as_uri()}"


def environment_with_only_django(directory):
    """Return its interpreter and its site-packages. Borrowing our Django keeps the test off the network."""
    venv.create(directory, symlinks=os.name != "nt")
    python = directory / ("Scripts" if os.name == "nt" else "bin") / "python"
    where = run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))", cwd=directory)
    site_packages = Path(where.strip())
    for name in ("django", "asgiref", "sqlparse", "typing_extensions", "tzdata"):
        if spec := importlib.util.find_spec(name):
            origin = Path(spec.origin).parent if spec.submodule_search_locations else Path(spec.origin)
            (site_packages / origin.name).symlink_to(origin)
    return python, site_packages


@pytest.mark.parametrize("publish", [wheel, git_url])
def test_an_install_works_in_a_new_project(publish, tmp_path):
    source, project = tmp_path / "source", tmp_path / "project"
    leftovers = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "venv")
    shutil.copytree(CHECKOUT, source, ignore=leftovers)
    shutil.copy(CHECKOUT / ".gitignore", source)
    package_files = files_in(source / "django_l2cache")
    python, site_packages = environment_with_only_django(tmp_path / "environment")

    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--no-compile"]
    run(sys.executable, "-m", "pip", "install", *offline, "-t", site_packages, publish(source), cwd=tmp_path)
    source.rename(tmp_path / "gone")

    assert files_in(site_packages / "django_l2cache") == package_files
    assert Path("py.typed") in package_files
    [installed] = distributions(name="django-l2cache", path=[str(site_packages)])
    assert installed.read_text("top_level.txt").split() == ["django_l2cache"]
    assert [need for need in installed.requires if "extra ==" not in need] == ["Django>=5.2"]

    project.mkdir()
    run(python, "-m", "django", "startproject", "mysite", ".", cwd=project)
    with (project / "mysite/settings.py").open("a") as settings:
        settings.write(SETTINGS)
    run(python, "manage.py", "migrate", cwd=project)
    seen = json.loads(run(python, "manage.py", "shell", "-v0", "-c", PROBE, cwd=project))

    assert Path(seen["file"]).is_relative_to(site_packages)
    assert seen["reads"] == [[["old"], 1], [["old"], 0], [["new"], 1], [["new"], 0]]
    assert "people" in seen["admin"]
