"""How far a process has read the log. Transactions commit out of order, so no single number can say that."""

from typing import NamedTuple


class Position(NamedTuple):
    """It has seen the transactions below `xmax`, other than the pending ones."""

    xmax: int
    pending: frozenset[int]

    def has_seen(self, xid: int) -> bool:
        return xid < self.xmax and xid not in self.pending

    def covers(self, other: "Position") -> bool:
        return self.xmax >= other.xmax and not any(map(other.has_seen, self.pending))

    def joined(self, other: "Position") -> "Position":
        pending = self.pending | other.pending
        unseen = frozenset(xid for xid in pending if not self.has_seen(xid) and not other.has_seen(xid))
        return Position(max(self.xmax, other.xmax), unseen)
