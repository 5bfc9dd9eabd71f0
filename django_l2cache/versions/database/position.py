"""How far a process has read the log. Transactions commit out of order, so no single number can say that."""

from typing import NamedTuple

from .log import CELLS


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

    def may_have_missed(self, replaced: int) -> bool:
        """Tell whether an unseen row may be among those that a cell has held, the last being this xid's."""
        return replaced >= self.xmax or any(
            xid <= replaced and (replaced - xid) % CELLS == 0 for xid in self.pending
        )
