"""A process's copy of the versions that it uses, so that one round trip serves a whole request."""

from collections.abc import Iterable, Sequence
from threading import Lock

from ...core.versions import MARKED, Versions
from ...utils.forks import repair_after_fork

EPOCH_SHIFT = 53  # A time, as callers see it, is an epoch and then this many bits of Redis's clock.
CLOCK_MASK = (1 << EPOCH_SHIFT) - 1


class Mirror:
    """
    Each version in it is as new as Redis's was at `clock`, or newer.

    Threads apply replies in any order. Each brings the `generation` that it saw before it asked, by which a
    late reply from a finished epoch is told from the first reply of a new one.
    """

    def __init__(self) -> None:
        self.generation = self._epoch = self._clock = 0
        self._latest = 0  # The highest clock in any reply.
        self.after_fork()
        repair_after_fork(self)

    def after_fork(self) -> None:
        self._lock = Lock()
        self._restart(0, 0)

    def forget(self) -> None:
        with self._lock:
            self._restart(0, 0)

    def position(self) -> tuple[int, int, int]:
        with self._lock:
            return self.generation, self._epoch, self._clock

    def read(self, slots: Sequence[int]) -> Versions:
        """A slot that is not known counts as marked."""
        with self._lock:
            versions, base, newest = self._versions, self._epoch << EPOCH_SHIFT, 0
            for slot in slots:
                version = versions.get(slot, 1)
                if version & 1:
                    return Versions(MARKED, base | self._latest)
                if version > newest:
                    newest = version
            return Versions(base | newest, base | self._latest)

    def learn(self, generation: int, epoch: int, clock: int, versions: Iterable[tuple[int, int]]) -> None:
        """Note versions that held at `clock`."""
        with self._lock:
            # Changes between an older reply and the mirror's clock were applied only to known slots.
            if self._enter(generation, epoch, clock) and clock >= self._clock:
                known = self._versions
                for slot, version in versions:
                    if version > known.get(slot, -1):
                        known[slot] = version

    def advance(self, generation: int, epoch: int, clock: int, changes: list[int] | None) -> None:
        """Apply the slots and versions that changed since `position()`; None if Redis did not list them."""
        with self._lock:
            if not self._enter(generation, epoch, clock) or clock <= self._clock:
                return
            known = self._versions
            if changes is None or generation != self.generation:
                known.clear()
            else:
                for slot, version in zip(changes[::2], changes[1::2], strict=True):
                    if version > known.get(slot, version):
                        known[slot] = version
            self._clock = clock  # Last, so that changes are listed again if this is interrupted.

    def _enter(self, generation: int, epoch: int, clock: int) -> bool:
        if epoch == self._epoch:
            self._latest = max(self._latest, clock)
        elif generation == self.generation:
            self._restart(epoch, clock)
        else:
            self._restart(0, 0)
        return epoch == self._epoch

    def _restart(self, epoch: int, clock: int) -> None:
        self.generation += 1
        self._versions: dict[int, int] = {}
        self._clock = self._latest = clock
        self._epoch = epoch
