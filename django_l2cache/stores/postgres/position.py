"""How far a process has read the log. Transactions commit out of order, so no single number can say that."""

from bisect import bisect
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

# A set of xids, as ranges in ascending order. A standby cannot tell a savepoint's xid from a transaction's,
# so thousands in a row may be running.
Xids = tuple[range, ...]
END = 1 << 62


class Position(NamedTuple):
    """A process at this position has seen the transactions below `xmax`, other than the pending ones."""

    xmax: int
    pending: Xids

    @property
    def unseen(self) -> Xids:
        return (*self.pending, range(self.xmax, END))

    def has_seen(self, xid: int) -> bool:
        place = bisect(self.pending, xid, key=attrgetter("start"))
        return xid < self.xmax and not (place and xid in self.pending[place - 1])

    def covers(self, other: "Position") -> bool:
        return self.xmax >= other.xmax and is_within(self.pending, other.unseen)

    def joined(self, other: "Position") -> "Position":
        *pending, future = intersect(self.unseen, other.unseen)
        return Position(future.start, tuple(pending))


def intersect(first: Xids, second: Xids) -> Xids:
    found, left, right = [], 0, 0
    while left < len(first) and right < len(second):
        one, other = first[left], second[right]
        if common := range(max(one.start, other.start), min(one.stop, other.stop)):
            found.append(common)
        if one.stop < other.stop:
            left += 1
        else:
            right += 1
    return tuple(found)


def is_within(part: Xids, whole: Xids) -> bool:
    return sum(map(len, intersect(part, whole))) == sum(map(len, part))


def subtract(xids: Xids, removed: Iterable[int]) -> Xids:
    ends = sorted(set(removed))
    return intersect(xids, tuple(map(range, [0, *(xid + 1 for xid in ends)], [*ends, END])))
