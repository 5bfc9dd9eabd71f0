"""The one-host version store, by itself."""

import multiprocessing
import os
import random
import shutil
import stat
import sys
from pathlib import Path

import pytest

from django_l2cache.core import slots
from django_l2cache.stores import base
from django_l2cache.stores.base import MARK_PERIOD, MARKED, StoreError
from django_l2cache.stores.file import store as mapped
from django_l2cache.stores.file.store import MappedStore
from tests.support.threads import PATIENCE

A, B = slots.of_table("db", "a"), slots.of_table("db", "b")

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and POSIX permissions")
may_fork = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture
def store(tmp_path):
    return opened(tmp_path / "versions")


def opened(directory, **options):
    store = MappedStore(directory, **options)
    store.read(())
    return store


@pytest.fixture
def advance(monkeypatch):
    """Stop the store's time, and return a function that moves it on by some seconds."""
    now = [1000 * MARK_PERIOD * 10**9]
    monkeypatch.setattr(mapped, "monotonic_ns", lambda: now[0])
    return lambda seconds: now.append(now.pop() + int(seconds * 10**9))


def clock(store):
    return store.read([A])[1]


def is_fresh(store, slot, read_at):
    newest, now = store.read([slot])
    return newest <= read_at <= now


def in_children(function, count=1):
    children = [multiprocessing.get_context("fork").Process(target=function) for _ in range(count)]
    for child in children:
        child.start()
    return children


def exit_codes(children):
    for child in children:
        child.join(PATIENCE)
        child.kill()
    return [child.exitcode for child in children]


def test_a_change_outdates_only_earlier_reads_of_its_slots(store):
    before = clock(store)
    store.change([A])
    assert not is_fresh(store, A, before)
    assert is_fresh(store, B, before)
    assert is_fresh(store, A, clock(store))


def test_a_read_made_under_a_mark_is_outdated_by_its_lifting(store, advance):
    period = store.change([A], mark=True)
    during = clock(store)
    assert store.read([B, A])[0] == MARKED
    store.change([A], lift=period)
    assert not is_fresh(store, A, during)
    assert is_fresh(store, A, clock(store))


def test_a_slot_stays_marked_until_its_last_writer_ends(store, advance):
    first = store.change([A], mark=True)
    advance(MARK_PERIOD)
    second = store.change([A], mark=True)
    store.change([A], lift=second)
    store.change([A])
    assert store.read([A])[0] == MARKED
    store.change([A], lift=first)
    assert store.read([A])[0] != MARKED


def test_a_dead_writers_mark_lapses_and_outdates_what_was_read_under_it(store, advance):
    store.change([A], mark=True)
    during = clock(store)
    advance(MARK_PERIOD)
    assert store.read([A])[0] == MARKED
    advance(MARK_PERIOD)
    assert not is_fresh(store, A, during)
    assert is_fresh(store, A, clock(store))


def test_lifting_a_lapsed_mark_leaves_a_newer_one(store, advance):
    lapsed = store.change([A], mark=True)
    advance(2 * MARK_PERIOD)
    store.change([A], mark=True)
    store.change([A], lift=lapsed)
    assert store.read([A])[0] == MARKED


def test_a_renewed_mark_outlasts_a_slow_statement(store, advance):
    mark = base.Mark(store, [A])
    mark.place()
    for _ in range(5):
        advance(MARK_PERIOD)
        mark.renew()
    assert store.read([A])[0] == MARKED
    mark.lift()
    assert store.read([A])[0] != MARKED


def test_age_counts_from_the_latest_change(advance, store):
    advance(30)
    store.change([A])
    advance(2)
    assert (store.age([A, B]), store.age([B])) == (2, 32)


def test_a_lost_change_outdates_everything(store):
    before = clock(store)
    store.record_lost_write()
    assert not is_fresh(store, B, before)


def overwrite(path, data, at=0):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(data)


def replace_with_a_new_file(path):
    opened(path.parent / "elsewhere")
    os.replace(path.parent / "elsewhere" / path.name, path)


DAMAGE = {
    "deleted": Path.unlink,
    "directory deleted": lambda path: shutil.rmtree(path.parent),
    "emptied": lambda path: os.truncate(path, 0),
    "cut short": lambda path: os.truncate(path, 100),
    "zeroed": lambda path: overwrite(path, bytes(mapped.FILE_SIZE)),
    "zeroed after its header": lambda path: overwrite(path, bytes(mapped.FILE_SIZE - 64), at=64),
    "noise": lambda path: overwrite(path, random.Random(1).randbytes(mapped.FILE_SIZE)),
    "noise in its header": lambda path: overwrite(path, random.Random(1).randbytes(32)),
    "noise after its header": lambda path: overwrite(path, random.Random(1).randbytes(2**20), at=64),
    "replaced": replace_with_a_new_file,
}


@posix_only
@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_to_the_file_hides_no_change_and_is_mended(store, damage):
    writer, before = opened(store.directory), clock(store)
    writer.change([A])
    DAMAGE[damage](Path(store.location))
    assert not is_fresh(store, A, before)
    mended = clock(store)
    assert is_fresh(store, A, mended)
    writer.change([A])
    assert not is_fresh(store, A, mended)


def test_an_old_copy_put_back_hides_no_change(store):
    path, before = Path(store.location), clock(store)
    backup = path.read_bytes()
    store.change([A])
    overwrite(path, backup)
    assert not is_fresh(store, A, before)


@posix_only
@may_fork
def test_forked_writers_lose_no_change(store):
    start = clock(store)
    store.change([A])
    step = clock(store) - start

    def write():
        for _ in range(500):
            store.change([A])

    assert exit_codes(in_children(write, 4)) == [0] * 4
    assert clock(store) == start + 2001 * step


@posix_only
@may_fork
def test_a_fork_while_the_store_is_locked_does_not_hang_the_child(store):
    before = clock(store)
    children = store.locked(in_children, lambda: store.change([A]))
    assert exit_codes(children) == [0]
    assert not is_fresh(store, A, before)


@posix_only
@may_fork
def test_a_process_that_dies_holding_the_lock_frees_it(store):
    def die():
        store.locked(os._exit, 3)

    before = clock(store)
    assert exit_codes(in_children(die)) == [3]
    store.change([A])
    assert not is_fresh(store, A, before)


@posix_only
def test_a_new_directory_is_private_and_ignored_by_git(store):
    assert stat.S_IMODE(store.directory.stat().st_mode) == 0o700
    assert stat.S_IMODE(os.stat(store.location).st_mode) == 0o600
    assert (store.directory / ".gitignore").read_text() == "*\n"


@posix_only
def test_a_directory_that_a_group_shares_gets_a_file_that_it_shares(tmp_path):
    tmp_path.chmod(0o770)
    assert stat.S_IMODE(os.stat(opened(tmp_path).location).st_mode) == 0o660


@posix_only
def test_a_default_directory_that_anyone_can_write_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(StoreError, match="every user can write"):
        opened(tmp_path, is_default=True)


@posix_only
def test_a_default_directory_that_is_a_link_is_refused(tmp_path):
    (tmp_path / "target").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "target")
    with pytest.raises(StoreError, match="is a link"):
        opened(tmp_path / "link", is_default=True)


@posix_only
def test_a_version_file_that_is_a_link_is_refused_and_its_target_untouched(tmp_path):
    (tmp_path / "precious").write_text("keep")
    (tmp_path / mapped.FILE_NAME).symlink_to(tmp_path / "precious")
    with pytest.raises(StoreError, match=str(tmp_path)):
        opened(tmp_path)
    assert (tmp_path / "precious").read_text() == "keep"
