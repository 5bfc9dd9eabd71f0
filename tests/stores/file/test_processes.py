"""Processes that share a version store: task workers, forks, crashes, and damage to the file."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from django.conf import settings
from django.core.management import call_command
from django.db import OperationalError, connections, transaction
from django.test import override_settings

from django_l2cache import request_scope, stats
from tests.support.databases import around_commit
from tests.support.processes import ProcessDied
from tests.support.queries import counted, hit, miss, refreshed, warm
from tests.support.threads import PATIENCE
from tests.testapp.models import Book, Counter

pytestmark = pytest.mark.usefixtures("library")

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, or to delete an open file")


@pytest.fixture
def without_leases(database):
    """For tests of the file alone. With leases, a store that is replaced also pauses caching."""
    if settings.TEST_VENDOR != "sqlite":  # The servers' test databases are not migrated.
        yield
        return
    beside = Path(f"{connections['default'].settings_dict['NAME']}-l2cache")
    beside.unlink(missing_ok=True)
    beside.mkdir()
    yield
    beside.rmdir()


def title():
    return Book.objects.get(pk=1).title


def rename(title="Renamed"):
    Book.objects.filter(pk=1).update(title=title)


def test_processes_see_each_others_writes(other_process):
    with refreshed(title, Book.objects.all()):
        other_process.run(rename)
    assert other_process.run(warm, title) == "Renamed"
    rename("Again")
    assert other_process.run(warm, title) == "Again"


def test_the_first_level_sees_another_processs_write(other_process):
    with request_scope(), refreshed(title):
        other_process.run(rename)


def test_a_write_from_a_management_command(other_process):
    code = "from tests.testapp.models import Book; Book.objects.update(title='Shell')"
    with refreshed(title):
        other_process.run(call_command, "shell", command=code, verbosity=0)


def write_and_die(when):
    with around_commit(**{when: lambda: os._exit(9)}), transaction.atomic():
        Counter.objects.update(value=1)


@pytest.mark.store("file")
@pytest.mark.parametrize(("when", "expected"), [("before", 0), ("after", 1)])
def test_a_writer_that_dies_at_its_commit_leaves_nothing_stale(
    configure, tmp_path, new_process, when, expected
):
    configure(VERSIONS_DIR=tmp_path)  # Its mark will stay for some seconds.
    Counter.objects.create(pk=1)
    reads = [lambda: Counter.objects.get(pk=1).value, lambda: Counter.objects.get().value]
    assert list(map(warm, [*reads, title])) == [0, 0, "Alpha"]
    with pytest.raises(ProcessDied):
        new_process().run(write_and_die, when)
    assert list(map(miss, reads)) == [expected, expected]
    assert hit(title) == "Alpha"


def in_a_fork(function):
    connections.close_all()
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=lambda: sender.send(function()))
    child.start()
    try:
        assert receiver.poll(PATIENCE), "the child hangs or has failed"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.store("file", "redis")  # On the database store, a child begins an epoch of its own.
def test_a_fork_inherits_a_warm_cache_and_shares_writes():
    def child():
        inherited, requests = counted(title), stats()["library"].requests
        rename()
        return inherited, requests, title()

    with refreshed(title):
        assert in_a_fork(child) == (("Alpha", 0), 1, "Renamed")


@posix_only
@pytest.mark.store("file")
@pytest.mark.parametrize("write_first", [False, True])
@pytest.mark.parametrize(
    "damage",
    [Path.unlink, lambda path: shutil.rmtree(path.parent), lambda path: path.write_text("damaged")],
    ids=["deleted", "directory deleted", "overwritten"],
)
@pytest.mark.usefixtures("without_leases")
def test_damage_to_the_version_file_causes_misses(configure, tmp_path, other_process, damage, write_first):
    configure(VERSIONS_DIR=tmp_path / "store")
    other_process.run(warm, title)
    steps = [lambda: damage(tmp_path / "store" / "versions"), lambda: other_process.run(rename)]
    with refreshed(title):
        for step in reversed(steps) if write_first else steps:
            step()
    with refreshed(title):
        other_process.run(rename, "Again")


@posix_only
@pytest.mark.store("file")
@pytest.mark.usefixtures("without_leases")
def test_while_the_version_file_is_unusable_reads_and_writes_go_to_the_database(configure, tmp_path):
    store = tmp_path / "store"
    configure(VERSIONS_DIR=store)
    with refreshed(title):
        store.rename(tmp_path / "away")
        store.write_text("in the way")
        rename()
        assert miss(title) == miss(title) == "Renamed"
        store.unlink()
        (tmp_path / "away").rename(store)


@posix_only
@pytest.mark.store("file")
@pytest.mark.parametrize("write", [rename, transaction.atomic(rename)])
@pytest.mark.usefixtures("without_leases")
def test_with_raise_a_write_is_refused_while_the_version_file_is_unusable(configure, tmp_path, write):
    store = tmp_path / "store"
    configure(VERSIONS_DIR=store, ON_STORE_ERROR="raise")
    warm(title)
    shutil.rmtree(store)
    store.write_text("in the way")
    with pytest.raises(OperationalError, match="ON_STORE_ERROR"):
        write()
    assert miss(title) == "Alpha"


@pytest.mark.store("file")
@pytest.mark.vendor("sqlite")
def test_the_default_directory_depends_only_on_the_project(tmp_path):
    project = tmp_path / "project"
    (project / "mysite").mkdir(parents=True)
    (project / "mysite" / "settings.py").write_text(
        "from tests.settings import *\nL2CACHE = {'NAMESPACES': L2CACHE['NAMESPACES']}\n"
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(project), *sys.path])}
    command = [
        sys.executable,
        "-m",
        "django",
        "shell",
        "--settings=mysite.settings",
        "-c",
        "Book.objects.update(title='Shell')",
    ]
    with (
        override_settings(L2CACHE={**settings.L2CACHE, "VERSIONS_DIR": project / ".l2cache"}),
        refreshed(title),
    ):
        subprocess.run(command, env=environment, cwd=tmp_path, check=True, timeout=PATIENCE)
