"""Stops storing a SELECT whose entries are never read again, as when it filters on the time."""

from ..core.dependencies import Dependencies
from ..core.keys import CacheKey
from ..runtime.namespaces import Namespace
from ..utils.memo import has_seen
from .selects import memo

# How many entries of a SELECT are stored while none of them is read. Keys are likelier to come again.
TRIAL, TRIAL_BY_KEY = 256, 4096
RETRY_EVERY = 100  # Another process may be the one that would read the entry.


class Repeats:
    """Counts one SELECT's misses since its last hit, whatever its parameters were."""

    __slots__ = ("misses",)

    def __init__(self) -> None:
        self.misses = 0

    def is_worth_storing(self, key: CacheKey, expected: Dependencies) -> bool:
        self.misses += 1
        if self.misses <= (TRIAL if expected.slots is expected.table_slots else TRIAL_BY_KEY):
            return True
        return has_seen(memo, key) or self.misses % RETRY_EVERY == 0


def repeats_of(namespace: Namespace, sql: str) -> Repeats:
    key = Repeats, namespace.token, hash(sql)
    if not isinstance(repeats := memo.get(key), Repeats):
        memo.keep(key, repeats := Repeats())
    return repeats
