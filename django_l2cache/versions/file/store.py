"""
Versions for one host, in a memory-mapped file. Readers take no lock.

The file is an array of 64-bit words: a header, then for each slot its version, the time of its last
change, and two cells that count the marks of even and odd periods. A version is odd while it is marked.
Releases that run side by side share this layout: it never changes.
"""

import mmap
import os
import secrets
from array import array
from collections.abc import Collection, Sequence
from pathlib import Path
from threading import Lock
from typing import Any, Self

from ...transactions.lookup import Lookup
from ...utils.clock import monotonic_ns
from ...utils.forks import repair_after_fork
from ..base import MARK_PERIOD, MARKED, StoreError, VersionStore
from ..slots import COUNT
from . import directory as files
from .board import FileBoard

FILE_NAME = "versions"
SEAL, EPOCH, CLOCK, STARTED_AT = range(4)
VERSIONS = 8
CHANGED_AT = VERSIONS + COUNT
CELLS = CHANGED_AT + COUNT
FILE_SIZE = 8 * (CELLS + 2 * COUNT)
MAGIC = int.from_bytes(b"l2cache1")
EPOCH_LENGTH = 1 << 44
MARK_BITS = 24  # A cell is its period, then this many bits that count marks.
MARK_COUNT = (1 << MARK_BITS) - 1


class MappedStore(VersionStore):
    kind = "file"
    lookup_class = Lookup
    is_local = True

    def __init__(self, directory: Path, *, is_default: bool = False) -> None:
        self.directory = directory
        self.location = str(directory / FILE_NAME)
        self._path = os.fsencode(self.location)  # Once, not for every read.
        self._is_default = is_default
        self._descriptor = -1
        self._inode: int | None = None
        self._words: Any = None
        self._seen = (0, 0)  # An epoch and its clock, by which a restored copy of the file shows.
        self._is_owing = False
        self.after_fork()
        repair_after_fork(self)
        with self:
            pass

    def after_fork(self) -> None:
        self._thread_lock = Lock()

    def read(self, slots: Sequence[int]) -> tuple[int, int]:
        # The file may have been replaced, or cut short: touching the mapping would then kill the process.
        try:
            status = os.stat(self._path)
        except OSError:
            return self._read_locked(slots)
        if status.st_ino != self._inode or status.st_size < FILE_SIZE or self._is_owing:
            return self._read_locked(slots)
        words = self._words
        newest = epoch = words[EPOCH]
        for slot in slots:
            version = words[VERSIONS + slot]
            if version & 1 or version < epoch:
                return self._read_locked(slots)
            if version > newest:
                newest = version
        clock = words[CLOCK]
        if newest > clock or not ((epoch, clock) == self._seen or self._is_sound(words, epoch, clock)):
            return self._read_locked(slots)
        return newest, clock

    def change(self, slots: Collection[int], *, mark: bool = False, lift: int | None = None) -> int:
        with self:
            return self._change(slots, mark, lift)

    def owe(self) -> None:
        self._is_owing = True

    def age(self, slots: Sequence[int]) -> float:
        with self:
            words, now = self._words, monotonic_ns()
            times = [words[STARTED_AT], *(words[CHANGED_AT + slot] for slot in slots)]
            # The clock restarts with the machine, so a time in the future is from before that.
            return (now - max((time for time in times if time <= now), default=0)) / 1e9

    def past_clock(self) -> int:
        try:
            return self.read(())[1]
        except StoreError:
            return 0

    def identity(self) -> str:
        return self.location

    def open_board(self, project: str) -> FileBoard:
        return FileBoard(self.directory, project)

    def _read_locked(self, slots: Sequence[int]) -> tuple[int, int]:
        """Read when a slot is marked or the file is not as expected, and mend what can be mended."""
        with self:
            words, period = self._words, _period(monotonic_ns())
            newest = words[EPOCH]
            for slot in slots:
                version = words[VERSIONS + slot]
                if version & 1 and self._is_marked(slot, period):
                    return MARKED, words[CLOCK]
                if version & 1 or not words[EPOCH] <= version <= words[CLOCK]:  # Lapsed, or damaged.
                    self._change((slot,), False, None)
                newest = max(newest, words[VERSIONS + slot])
            return newest, words[CLOCK]

    def _change(self, slots: Collection[int], mark: bool, lift: int | None) -> int:
        words, now = self._words, monotonic_ns()
        period = _period(now)
        words[CLOCK] = clock = words[CLOCK] + 2
        for slot in slots:
            if mark:
                cell = CELLS + 2 * slot + period % 2
                is_current = words[cell] >> MARK_BITS == period
                words[cell] = (words[cell] if is_current else period << MARK_BITS) + 1
            if lift is not None:
                cell = CELLS + 2 * slot + lift % 2
                if words[cell] >> MARK_BITS == lift and words[cell] & MARK_COUNT:
                    words[cell] -= 1
            words[CHANGED_AT + slot] = now
            words[VERSIONS + slot] = clock + (mark or self._is_marked(slot, period))
        self._seen = (words[EPOCH], clock)
        return period

    def _is_marked(self, slot: int, period: int) -> bool:
        for cell in self._words[CELLS + 2 * slot : CELLS + 2 * slot + 2]:
            if cell & MARK_COUNT and 0 <= period - (cell >> MARK_BITS) <= 1:
                return True
        return False

    def _is_sound(self, words: Any, epoch: int, clock: int) -> bool:
        if words[SEAL] != epoch ^ MAGIC or not epoch <= clock < epoch + EPOCH_LENGTH or clock & 1:
            return False
        seen_epoch, seen_clock = self._seen
        if clock < seen_clock and epoch == seen_epoch:
            return False
        self._seen = (epoch, clock)
        return True

    def __enter__(self) -> Self:
        """Lock the file that is at the path now, and see to it that it is whole."""
        self._thread_lock.acquire()
        try:
            size = self._lock_current_file()
            try:
                self._mend(size)
            except BaseException:
                files.unlock(self._descriptor)
                raise
        except BaseException as error:
            self._thread_lock.release()
            if isinstance(error, OSError | ValueError):
                self._inode = None
                raise StoreError(f"Cannot use the version file {self.location}: {error}") from error
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            files.unlock(self._descriptor)
        finally:
            self._thread_lock.release()

    def _lock_current_file(self) -> int:
        try:
            status = os.stat(self._path)
        except OSError:
            status = None
        if status is not None and status.st_ino == self._inode:
            files.lock(self._descriptor)
            return status.st_size if status.st_size >= FILE_SIZE else os.fstat(self._descriptor).st_size
        self._inode = None
        files.prepare_directory(self.directory, is_default=self._is_default)
        replaced, self._descriptor = self._descriptor, files.open_shared(Path(self.location))
        if replaced >= 0:
            os.close(replaced)
        files.lock(self._descriptor)
        return os.fstat(self._descriptor).st_size

    def _mend(self, size: int) -> None:
        if size < FILE_SIZE:
            # Written out, not sparse: on a full disk this is an error, where a later store would be a crash.
            with open(self._descriptor, "r+b", closefd=False) as file:
                file.seek(0)
                file.write(bytes(FILE_SIZE))
        if self._inode is None:
            self._words = memoryview(mmap.mmap(self._descriptor, FILE_SIZE)).cast("Q")
            self._inode = os.fstat(self._descriptor).st_ino
        words = self._words
        if self._is_owing or not self._is_sound(words, words[EPOCH], words[CLOCK]):
            epoch = (secrets.randbits(61) + 1) * 2
            words[SEAL] = 0
            words[VERSIONS:CHANGED_AT] = array("Q", [epoch]) * COUNT
            words[EPOCH] = words[CLOCK] = epoch
            words[STARTED_AT] = monotonic_ns()
            words[SEAL] = epoch ^ MAGIC
            self._is_owing = False


def _period(nanoseconds: int) -> int:
    return nanoseconds // (MARK_PERIOD * 1_000_000_000)


_stores: dict[Path, MappedStore] = {}


def mapped_store(directory: Path, *, is_default: bool = False) -> MappedStore:
    """Return the process's one store for the directory: closing a second would drop the first one's lock."""
    if directory not in _stores:
        _stores[directory] = MappedStore(directory, is_default=is_default)
    return _stores[directory]
