"""
Locks that can be let go after an interruption.

An exception from a signal handler may strike between taking a lock and the block that releases it. A lock
that knows its owner lets a handler further out release it all the same.
"""

from __future__ import annotations

from threading import RLock


def is_held(lock: RLock) -> bool:
    """Tell whether this thread has the lock."""
    return lock._is_owned()  # type: ignore[attr-defined,no-any-return]
