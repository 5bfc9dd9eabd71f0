"""Where the version file goes, and who may use it."""

import codecs
import os
import stat
import sys
import tempfile
from pathlib import Path

import pytest
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.handlers.wsgi import WSGIHandler
from django.core.management import call_command
from django.test import override_settings

from django_l2cache import stats
from django_l2cache.runtime import current
from django_l2cache.stores.file import places
from django_l2cache.stores.file.store import MappedStore
from tests.support.checks import messages
from tests.support.queries import never_cached, refreshed, warm
from tests.testapp.models import Book

pytestmark = [pytest.mark.store("file"), pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")]
as_root = pytest.mark.skipif(sys.platform == "win32" or os.geteuid() != 0, reason="needs to be root")
may_fork = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
GROUP = 61000


def title():
    return Book.objects.get(pk=1).title


@pytest.fixture
def project(library, configure, tmp_path, monkeypatch):
    """A project with the default VERSIONS_DIR, on a host whose only shared place is `tmp`."""
    for name in ("project", "tmp"):
        (tmp_path / name).mkdir()
    monkeypatch.setattr(places, "SHARED_PLACES", (tmp_path / "tmp",))
    monkeypatch.delenv("TMPDIR", raising=False)
    with override_settings(BASE_DIR=tmp_path / "project", L2CACHE={**settings.L2CACHE, "VERSIONS_DIR": None}):
        yield tmp_path / "project"


def test_commands_that_touch_no_data_leave_no_file(project, tmp_path):
    with override_settings(STATIC_ROOT=tmp_path / "static"):
        call_command("check", verbosity=0)
        call_command("collectstatic", interactive=False, dry_run=True, verbosity=0)
    WSGIHandler()
    assert list(project.iterdir()) == []
    assert warm(title) == "Alpha"
    assert (project / ".l2cache" / "versions").is_file()


@pytest.mark.parametrize(
    "spoil",
    [Path.touch, lambda path: path.symlink_to(path.parent), lambda path: path.mkdir() or path.chmod(0o777)],
    ids=["a file", "a link", "open to all"],
)
def test_a_default_directory_that_cannot_be_used_gives_way_to_a_private_one(project, tmp_path, spoil):
    spoil(project / ".l2cache")
    assert not messages()
    with refreshed(title):
        Book.objects.update(title="Renamed")
    [directory] = (tmp_path / "tmp").iterdir()
    assert Path(current().version_store.location).parent == directory
    assert not directory.stat().st_mode & stat.S_IRWXO


def test_with_no_directory_at_all_it_runs_uncached_and_says_so(project, tmp_path, caplog):
    (project / ".l2cache").touch()
    (tmp_path / "tmp").rmdir()
    WSGIHandler()
    Book.objects.update(title="Renamed")
    assert never_cached(title) == "Renamed"
    assert stats()["library"].bypasses == {"store_unavailable": 2}
    for text in (messages()["W005"], caplog.text, " ".join(current().version_store.notices()[0])):
        assert "Nothing is cached" in text and "VERSIONS_DIR" in text


def test_a_named_directory_that_cannot_be_used_stays_an_error(configure, tmp_path):
    (tmp_path / "file").touch()
    configure(VERSIONS_DIR=tmp_path / "file" / "versions")
    assert str(tmp_path) in messages()["E009"]
    with pytest.raises(ImproperlyConfigured, match="VERSIONS_DIR"):
        WSGIHandler()


def can_change_as(user, directory, groups):
    codecs.lookup("ascii")  # While the interpreter's files can still be read.
    if not (child := os.fork()):
        try:
            os.setgroups(groups)
            os.setgid(user)
            os.setuid(user)
            store = MappedStore(directory, is_default=True)
            store.change([1])
            store.shared_counts("l2").update({("count",): 1}, {}, ())
            os._exit(0)
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1] == 0


@as_root
@may_fork
@pytest.mark.parametrize("inside", ["", ".l2cache"], ids=["the directory", "its parent"])
def test_users_of_one_group_share_a_directory_that_the_group_may_write(inside):
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        os.chown(folder, 0, GROUP)
        os.chmod(folder, 0o775)
        directory = Path(folder, inside)
        assert can_change_as(61001, directory, [GROUP])
        assert can_change_as(61002, directory, [GROUP])
        assert not can_change_as(61003, directory, [])
        assert MappedStore(directory).shared_counts("l2").read()[0] == {("count",): 2}
