"""The thread that keeps marks and leases from lapsing while a slow statement or a long transaction runs."""

from functools import partial
from time import sleep
from typing import Protocol
from weakref import ref

from .clock import monotonic
from .forks import repair_after_fork
from .interrupts import ignore_faults
from .threads import start_thread

RENEW_EVERY = 0.5
IDLE_ROUNDS = 20


class Renewable(Protocol):
    began_at: float

    def renew(self) -> None: ...


class MarkRenewer:
    """Takes no lock, so an interrupted writer cannot leave one held. A second thread does no harm."""

    def __init__(self) -> None:
        self.after_fork()
        repair_after_fork(self)

    def after_fork(self) -> None:
        self._kept: dict[int, ref[Renewable]] = {}  # Weakly, so that a write whose writer is gone lapses.
        self._is_running = False

    def keep(self, write: Renewable) -> None:
        self._kept[id(write)] = ref(write, partial(self._kept.pop, id(write)))
        if not self._is_running:
            self._is_running = start_thread(self._run, "l2cache-renewer")

    def drop(self, write: Renewable) -> None:
        self._kept.pop(id(write), None)

    def _run(self) -> None:
        idle_rounds = 0
        while True:
            sleep(RENEW_EVERY)
            idle_rounds = 0 if self._renew_all() else idle_rounds + 1
            # A writer adds its write before it looks at the flag, so the order here is the reverse.
            self._is_running = idle_rounds < IDLE_ROUNDS
            if not self._is_running and not self._renew_all():
                return

    def _renew_all(self) -> bool:
        """Tell whether any write is under way."""
        writes = [write for reference in self._kept.copy().values() if (write := reference()) is not None]
        for write in writes:
            with ignore_faults("renewing a slow write's mark"):
                if monotonic() - write.began_at >= RENEW_EVERY:
                    write.renew()
        return bool(writes)


renewer = MarkRenewer()
