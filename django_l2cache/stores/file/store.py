"""
Versions for one host, in a memory-mapped file. Readers take no lock.

The file is an array of 64-bit words: a header, then for each slot its version, the time of its last
change, and two cells that count the marks of even and odd periods. A version is odd while it is marked.
Releases that run side by side share this layout: it never changes.
"""

import mmap
import os
import secrets
import socket
from array import array
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import RLock
from typing import TypeVar, TypeVarTuple

from ...core.entry import Entry
from ...core.slots import COUNT
from ...core.versions import MARKED, Versions
from ...db.state import ConnectionState
from ...utils.clock import monotonic_ns
from ...utils.forks import repair_after_fork
from ...utils.interrupts import reraise_interrupt, suppress_faults
from ...utils.locks import is_held
from ..base import MARK_PERIOD, StoreError, StoreView, VersionStore
from . import directory as files
from .counts import FileCounts

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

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
_new_tuple = tuple.__new__  # Every hit makes a Versions, and its constructor is slower.


class MappedStore(VersionStore, StoreView):
    """The directory and the file are made when they are first needed. All reads see the same versions."""

    kind = "file"
    is_local = True
    _words: memoryview

    def __init__(self, directory: Path, *, is_default: bool = False) -> None:
        self.directory = directory
        self.location = str(directory / FILE_NAME)
        self._path = os.fsencode(self.location)  # Once, not for every read.
        self._is_default = is_default
        self._descriptor = -1
        self._inode: int | None = None
        self._seen = (0, 0)  # An epoch and its clock, by which a restored copy of the file shows.
        self._has_lost_write = False
        self.after_fork()
        repair_after_fork(self)

    def after_fork(self) -> None:
        self._thread_lock = RLock()

    def view(self, state: ConnectionState, tables: tuple[str, ...], claim_for: float | None) -> StoreView:
        return self

    def versions_of(self, entry: Entry) -> Versions:
        return self.read(entry.dependencies.slots)

    def read(self, slots: Sequence[int]) -> Versions:
        # The file may have been replaced, or cut short: touching the mapping would then kill the process.
        try:
            status = os.stat(self._path)
        except OSError as error:
            reraise_interrupt(error)
            return self.locked(self._read_and_mend, slots)
        if status.st_ino != self._inode or status.st_size < FILE_SIZE or self._has_lost_write:
            return self.locked(self._read_and_mend, slots)
        words = self._words
        newest = epoch = words[EPOCH]
        for slot in slots:
            version = words[VERSIONS + slot]
            if version & 1 or version < epoch:
                return self.locked(self._read_and_mend, slots)
            if version > newest:
                newest = version
        clock = words[CLOCK]
        if newest > clock or not ((epoch, clock) == self._seen or self._is_sound(words, epoch, clock)):
            return self.locked(self._read_and_mend, slots)
        return _new_tuple(Versions, (newest, clock))

    def versions(self, slots: Sequence[int]) -> Versions:
        return self.read(slots)

    def change(
        self,
        slots: Collection[int],
        *,
        mark: bool = False,
        lift: int | None = None,
        receipt: list[int] | None = None,
    ) -> int:
        return self.locked(self._change, slots, mark, lift, [] if receipt is None else receipt)

    def record_lost_write(self) -> None:
        self._has_lost_write = True

    def age(self, slots: Sequence[int]) -> float:
        return self.locked(self._age, slots)

    def past_clock(self) -> int:
        if self._inode is None and not os.path.exists(self._path):  # A system check may be asking.
            return 0
        try:
            return self.read(()).now
        except StoreError:
            return 0

    def identity(self) -> str:
        """Go by where the directory is, not by what it holds: each container has a copy of its image's."""
        with suppress_faults(StoreError, OSError):
            self.read(())
            status = self.directory.stat()
            return f"file {running_system()} {status.st_dev} {status.st_ino}"
        return f"unusable {running_system()}"

    def shared_counts(self, project: str) -> FileCounts:
        return FileCounts(self.directory, project, is_default=self._is_default)

    def locked(self, action: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Run an action with the file that is at the path now locked and whole."""
        if is_held(self._thread_lock):  # By the code that a signal handler has interrupted.
            raise StoreError(f"The version file {self.location} is in use by this thread")
        # No `finally`: an interruption could strike inside it. This way it strikes before the handler.
        try:
            self._thread_lock.acquire()
            self._mend(self._lock_current_file())
            result = action(*arguments)
            files.unlock(self._descriptor)
            self._thread_lock.release()
            return result
        except BaseException as error:
            if is_held(self._thread_lock):
                with suppress(OSError, ValueError):
                    files.unlock(self._descriptor)
                self._thread_lock.release()
            reraise_interrupt(error)
            if isinstance(error, OSError | ValueError):
                self._inode = None
                raise StoreError(f"Cannot use the version file {self.location}: {error}") from error
            raise

    def _age(self, slots: Sequence[int]) -> float:
        words, now = self._words, monotonic_ns()
        times = [words[STARTED_AT], *(words[CHANGED_AT + slot] for slot in slots)]
        # The clock restarts with the machine, so a time in the future is from before that.
        return (now - max((time for time in times if time <= now), default=0)) / 1e9

    def _read_and_mend(self, slots: Sequence[int]) -> Versions:
        """Read when a slot is marked or the file is not as expected."""
        words, period = self._words, _period(monotonic_ns())
        newest = words[EPOCH]
        for slot in slots:
            version, place = words[VERSIONS + slot], CELLS + 2 * slot
            if version & 1 and _has_marks(words[place], words[place + 1], period):
                return Versions(MARKED, words[CLOCK])
            if version & 1 or not words[EPOCH] <= version <= words[CLOCK]:  # Lapsed, or damaged.
                self._change((slot,), False, None, [])
            newest = max(newest, words[VERSIONS + slot])
        return Versions(newest, words[CLOCK])

    def _change(self, slots: Collection[int], mark: bool, lift: int | None, receipt: list[int]) -> int:
        words, now = self._words, monotonic_ns()
        period, clock = _period(now), words[CLOCK] + 2
        # Worked out first, so that storing them can be done again after an interruption.
        new = {CLOCK: clock}
        for slot in slots:
            place = CELLS + 2 * slot
            cells = [words[place], words[place + 1]]
            if mark:
                cell = cells[period & 1]
                cell = (cell if cell >> MARK_BITS == period else period << MARK_BITS) + 1
                new[place + (period & 1)] = cells[period & 1] = cell
            if lift is not None and (cell := cells[lift & 1]) >> MARK_BITS == lift and cell & MARK_COUNT:
                new[place + (lift & 1)] = cells[lift & 1] = cell - 1
            new[CHANGED_AT + slot] = now
            is_marked = mark or (
                (cells[0] | cells[1]) & MARK_COUNT and _has_marks(cells[0], cells[1], period)
            )
            new[VERSIONS + slot] = clock + bool(is_marked)
        standing = [period] if mark else []
        try:
            _store(words, new, receipt, standing)
        except BaseException:
            _store(words, new, receipt, standing)
            raise
        self._seen = (words[EPOCH], clock)
        return period

    def _is_sound(self, words: memoryview, epoch: int, clock: int) -> bool:
        if words[SEAL] != epoch ^ MAGIC or not epoch <= clock < epoch + EPOCH_LENGTH or clock & 1:
            return False
        seen_epoch, seen_clock = self._seen
        if clock < seen_clock and epoch == seen_epoch:
            return False
        self._seen = (epoch, clock)
        return True

    def _lock_current_file(self) -> int:
        """Lock the file that is at the path now, and return its size."""
        while True:
            try:
                status = os.stat(self._path)
            except OSError as error:
                reraise_interrupt(error)
                status = None
            if status is None or status.st_ino != self._inode:
                self._open()
                status = os.fstat(self._descriptor)
            if files.lock(self._descriptor):
                return status.st_size if status.st_size >= FILE_SIZE else os.fstat(self._descriptor).st_size
            # The lock's holder has been stopped. Everyone moves to a new file, and so to a new epoch.
            with suppress(FileNotFoundError):
                if os.stat(self._path).st_ino == status.st_ino:
                    os.unlink(self._path)

    def _open(self) -> None:
        self._inode = None
        files.prepare_directory(self.directory, is_default=self._is_default)
        replaced, self._descriptor = self._descriptor, files.open_shared(Path(self.location))
        if replaced >= 0:
            os.close(replaced)

    def _mend(self, size: int) -> None:
        if size < FILE_SIZE:
            # Written out, not sparse: on a full disk this is an error, where a later store would be a crash.
            with open(self._descriptor, "r+b", closefd=False) as file:
                file.seek(0)
                file.write(bytes(FILE_SIZE))
        if self._inode is None:
            self._words = memoryview(mmap.mmap(self._descriptor, FILE_SIZE)).cast("Q")
            files.lock(self._descriptor)  # Closing an earlier mapping of this file has dropped the lock.
            self._inode = os.fstat(self._descriptor).st_ino
        words = self._words
        if self._has_lost_write or not self._is_sound(words, words[EPOCH], words[CLOCK]):
            epoch = (secrets.randbits(61) + 1) * 2
            words[SEAL] = 0
            words[VERSIONS:CHANGED_AT] = array("Q", [epoch]) * COUNT
            words[EPOCH] = words[CLOCK] = epoch
            words[STARTED_AT] = monotonic_ns()
            words[SEAL] = epoch ^ MAGIC
            self._has_lost_write = False


def _store(words: memoryview, new: dict[int, int], receipt: list[int], standing: list[int]) -> None:
    for place, word in new.items():
        words[place] = word
    receipt[:] = standing


def _has_marks(even: int, odd: int, period: int) -> bool:
    return bool(
        (even & MARK_COUNT and 0 <= period - (even >> MARK_BITS) <= 1)
        or (odd & MARK_COUNT and 0 <= period - (odd >> MARK_BITS) <= 1)
    )


@cache
def running_system() -> str:
    """Name the kernel whose memory the processes share. Containers on one host may share a volume."""
    with suppress_faults(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return socket.gethostname()


def _period(nanoseconds: int) -> int:
    return nanoseconds // (MARK_PERIOD * 1_000_000_000)


_stores: dict[Path, MappedStore] = {}


def mapped_store(directory: Path, *, is_default: bool = False) -> MappedStore:
    """Return the process's one store for the directory: closing a second would drop the first one's lock."""
    return _stores.get(directory) or _stores.setdefault(
        directory, MappedStore(directory, is_default=is_default)
    )
