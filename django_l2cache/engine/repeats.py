"""Stops storing a statement whose entries are never read again, as when it filters on the time."""

from ..orm.fast.memory import memory
from .reads import Lookup

# How many entries of a statement are stored while none of them is read. Keys are likelier to come again.
TRIAL, TRIAL_BY_KEY = 256, 4096
RETRY_EVERY = 100  # Another process may be the one that would read it.


class Repeats:
    """Counts one statement's misses since its last hit."""

    __slots__ = ("misses",)

    def __init__(self) -> None:
        self.misses = 0

    def is_worth_storing(self, lookup: Lookup) -> bool:
        self.misses += 1
        if self.misses <= (TRIAL if lookup.footprint.row_slots is None else TRIAL_BY_KEY):
            return True
        return memory.has_seen(lookup.key) or self.misses % RETRY_EVERY == 0


def repeats_of(sql: str) -> Repeats:
    key = Repeats, hash(sql)
    return memory.get(key) or memory.keep(key, Repeats())
