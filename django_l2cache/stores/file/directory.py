"""The directory in which the processes of one host meet, and the files in it."""

import errno
import os
import stat
import sys
from pathlib import Path
from time import sleep

from ...utils.clock import monotonic
from ...utils.interrupts import reraise_interrupt, suppress_faults

# A lock is held for microseconds. Whoever holds one for this many seconds has been stopped.
LOCK_PATIENCE = 2.0


def check_usable(file: Path, *, is_default: bool) -> None:
    """Raise OSError unless the file could be opened or made. It creates nothing."""
    if is_default and os.path.lexists(file.parent):
        _check_trusted(file.parent)
    nearest = next(path for path in (file, *file.parents) if os.path.lexists(path))
    if nearest == file and not stat.S_ISREG(file.lstat().st_mode):
        raise PermissionError(f"{file} is not a plain file")
    if nearest != file and not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is not a directory")
    needed = os.W_OK | (os.R_OK if nearest == file else os.X_OK)
    if not os.access(nearest, needed, effective_ids=os.access in os.supports_effective_ids):
        raise PermissionError(f"{nearest} cannot be written")


def prepare_directory(directory: Path, *, is_default: bool) -> None:
    """Create the directory for those who may write to its parent, unless that is everyone."""
    if not directory.is_dir():
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        parent = directory.parent.stat()
        if not parent.st_mode & stat.S_IWOTH:
            _share(directory, parent, 0o2770)
        (directory / ".gitignore").write_text("*\n")
    if is_default:
        _check_trusted(directory)


def open_shared(path: Path, like: Path | None = None) -> int:
    """Open or create a file for those who may write to `like`, or else to its directory."""
    flags = os.O_RDWR | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
    try:
        descriptor = os.open(path, flags | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        return os.open(path, flags)
    _share(descriptor, (like or path.parent).stat(), 0o660)
    return descriptor


def lock(descriptor: int) -> bool:
    """Return False if another process keeps the lock for too long. Its holder may take it again."""
    waited_since = pause = 0.0
    while True:
        try:
            _try_lock(descriptor)
            return True
        except OSError as error:
            reraise_interrupt(error)
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                raise
        waited_since = waited_since or monotonic()
        if monotonic() - waited_since > LOCK_PATIENCE:
            return False
        sleep(pause)
        pause = min(2 * pause + 1e-5, 0.005)


def _check_trusted(directory: Path) -> None:
    """Refuse a directory in which a stranger could plant a file. Who may write the project is none."""
    if sys.platform != "win32":
        status, parent = directory.lstat(), directory.parent.stat()
        if stat.S_ISLNK(status.st_mode) or status.st_mode & stat.S_IWOTH:
            raise PermissionError(f"{directory} is a link, or every user can write to it")
        if status.st_uid not in (os.geteuid(), parent.st_uid) and parent.st_mode & stat.S_IWOTH:
            raise PermissionError(f"{directory} belongs to another user")


def _share(created: Path | int, model: os.stat_result, group_mode: int) -> None:
    if sys.platform != "win32":
        with suppress_faults(PermissionError):  # The file stays private if its maker is not in the group.
            # One command run by root must not lock the project's own user out.
            os.chown(created, model.st_uid if os.geteuid() == 0 else -1, model.st_gid)
            if model.st_mode & stat.S_IWGRP:
                os.chmod(created, group_mode)


if sys.platform == "win32":
    import msvcrt

    # Windows locks keep others from the bytes that they cover, so this one lies past the file's end.
    LOCKED_BYTE = 1 << 30

    def _try_lock(descriptor: int) -> None:
        # Windows refuses a lock even to its holder. Only the holder can unlock it, so that is tried first.
        with suppress_faults(OSError):
            unlock(descriptor)
        os.lseek(descriptor, LOCKED_BYTE, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def unlock(descriptor: int) -> None:
        os.lseek(descriptor, LOCKED_BYTE, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    # Record locks, unlike flock(), are not inherited by a forked child and end with their process.
    def _try_lock(descriptor: int) -> None:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def unlock(descriptor: int) -> None:
        fcntl.lockf(descriptor, fcntl.LOCK_UN)
