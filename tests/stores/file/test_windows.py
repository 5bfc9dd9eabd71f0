"""The branch for Windows, with a stand-in for msvcrt that follows its documented rules."""

import errno
import importlib.util
import os
import sys
from types import SimpleNamespace
from unittest import mock

import pytest

from django_l2cache.stores.file import counts, directory, store


@pytest.fixture
def holders(monkeypatch):
    """Return the descriptor that holds each file's lock. Closing a descriptor does not release it."""
    held = {}

    def locking(descriptor, mode, length):
        file = os.fstat(descriptor).st_ino
        if mode == "lock" and file not in held:
            held[file] = descriptor
        elif mode == "unlock" and held.get(file) == descriptor:
            del held[file]
        else:
            raise PermissionError(errno.EACCES, "Permission denied")

    msvcrt = SimpleNamespace(locking=locking, LK_NBLCK="lock", LK_UNLCK="unlock")
    for_windows = importlib.util.module_from_spec(directory.__spec__)
    with mock.patch.object(sys, "platform", "win32"), mock.patch.dict(sys.modules, msvcrt=msvcrt):
        directory.__spec__.loader.exec_module(for_windows)
    for name in ("_try_lock", "unlock"):
        monkeypatch.setattr(directory, name, getattr(for_windows, name))
    monkeypatch.setattr(directory, "LOCK_PATIENCE", 0)
    return held


def test_a_process_does_not_wait_for_its_own_lock(holders, tmp_path):
    versions = store.MappedStore(tmp_path)
    with mock.patch.object(directory, "sleep") as sleep, mock.patch.object(directory, "LOCK_PATIENCE", 0.1):
        before = versions.read([1])
        versions.change([1])
    assert versions.read([1]).last_change > before.now
    assert (sleep.call_count, holders) == (0, {})


def test_another_descriptor_is_still_kept_out(holders, tmp_path):
    with open(tmp_path / "file", "w") as first, open(tmp_path / "file") as second:
        assert directory.lock(first.fileno())
        assert not directory.lock(second.fileno())
        assert list(holders.values()) == [first.fileno()]


def test_the_figures_leave_no_lock_behind(holders, tmp_path):
    figures = counts.FileCounts(tmp_path, "project", is_default=False)
    for _ in range(2):
        figures.update({("hits",): 1}, {}, [])
    assert (figures.read()[0], holders) == ({("hits",): 2}, {})
