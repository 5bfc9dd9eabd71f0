"""Starts background threads from the path of a query."""

import _thread
import threading
from collections.abc import Callable

from .interrupts import reraise_interrupt


def start_thread(target: Callable[[], object], name: str) -> bool:
    """
    Return False if the interpreter is exiting, and so starts none.

    Thread.start() waits on locks, which an interruption can leave held. So a bare thread makes that call.
    """
    try:
        _thread.start_new_thread(_start, (target, name))
    except RuntimeError as error:
        reraise_interrupt(error)
        return False
    return True


def _start(target: Callable[[], object], name: str) -> None:
    try:
        threading.Thread(target=target, name=name, daemon=True).start()
    except RuntimeError:
        target()
