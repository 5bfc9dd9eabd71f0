"""The directory in which the processes of one host meet, and the files in it."""

import os
import stat
import sys
from pathlib import Path


def prepare_directory(directory: Path, *, is_default: bool) -> None:
    """Create the directory, and refuse one in which another user could plant a file."""
    if not directory.is_dir():
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        (directory / ".gitignore").write_text("*\n")
        _hand_over(directory, directory.parent.stat())
    if sys.platform != "win32" and is_default:
        status, parent = directory.lstat(), directory.parent.stat()
        is_root_in_a_project = os.geteuid() == 0 and not parent.st_mode & stat.S_IWOTH
        if stat.S_ISLNK(status.st_mode) or status.st_mode & stat.S_IWOTH:
            raise PermissionError(f"{directory} is a link, or every user can write to it")
        if status.st_uid not in (os.geteuid(), parent.st_uid) and not is_root_in_a_project:
            raise PermissionError(f"{directory} belongs to another user")


def open_shared(path: Path) -> int:
    """Open or create a file for those who may write to its directory, and return the descriptor."""
    flags = os.O_RDWR | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
    try:
        descriptor = os.open(path, flags | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        return os.open(path, flags)
    directory = path.parent.stat()
    if directory.st_mode & stat.S_IWGRP:
        path.chmod(0o660)
    _hand_over(path, directory)
    return descriptor


def _hand_over(path: Path, owner: os.stat_result) -> None:
    # One command run by root must not lock the project's own user out.
    if sys.platform != "win32" and os.geteuid() == 0:
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


if sys.platform == "win32":
    import errno
    import msvcrt

    # Windows locks keep others from the bytes that they cover, so this one lies past the file's end.
    LOCKED_BYTE = 1 << 30

    def lock(descriptor: int) -> None:
        os.lseek(descriptor, LOCKED_BYTE, os.SEEK_SET)
        while True:
            try:
                return msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            except OSError as error:
                if error.errno != errno.EACCES:
                    raise

    def unlock(descriptor: int) -> None:
        os.lseek(descriptor, LOCKED_BYTE, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    # Record locks, unlike flock(), are not inherited by a forked child and end with their process.
    def lock(descriptor: int) -> None:
        fcntl.lockf(descriptor, fcntl.LOCK_EX)

    def unlock(descriptor: int) -> None:
        fcntl.lockf(descriptor, fcntl.LOCK_UN)
