"""Repairs objects in a forked child, which inherits their locks but not the threads that hold them."""

import os
from typing import Protocol
from weakref import WeakSet


class ForkAware(Protocol):
    def after_fork(self) -> None: ...


_objects: WeakSet[ForkAware] = WeakSet()
repair_after_fork = _objects.add
_first_process = os.getpid()


def was_forked() -> bool:
    """Tell whether this process was forked after the package was imported."""
    return os.getpid() != _first_process


def _repair_all() -> None:
    for item in list(_objects):
        item.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_repair_all)
