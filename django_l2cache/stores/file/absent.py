"""Stands in for the version file where no directory can be written."""

import logging
from collections.abc import Collection, Sequence
from functools import cache

from ...core.reasons import Notice
from ...core.versions import Versions
from ...db.state import ConnectionState
from ..base import StoreError, StoreView, VersionStore
from ..counts import NoSharedCounts, SharedCounts

logger = logging.getLogger("django_l2cache")


class AbsentStore(VersionStore):
    """Nothing is cached. Its writers still take a lease, so processes that do have a store step aside."""

    kind = "none"
    location = "no directory can be written"

    def __init__(self, cause: str, remedy: str) -> None:
        self._notice = Notice("no_store", f"Nothing is cached. {cause}.", remedy)

    def view(self, state: ConnectionState, tables: tuple[str, ...], claim_for: float | None) -> StoreView:
        raise self._refusal()

    def read(self, slots: Sequence[int]) -> Versions:
        raise self._refusal()

    def change(
        self,
        slots: Collection[int],
        *,
        mark: bool = False,
        lift: int | None = None,
        receipt: list[int] | None = None,
    ) -> int:
        return 0

    def record_lost_write(self) -> None:
        pass

    def age(self, slots: Sequence[int]) -> float:
        return 0.0

    def past_clock(self) -> int:
        return 0

    def identity(self) -> str:
        return self.kind

    def shared_counts(self, project: str) -> SharedCounts:
        return NoSharedCounts(self._notice.text)

    def notices(self) -> list[Notice]:
        return [self._notice]

    def _refusal(self) -> StoreError:
        _warn_once(self._notice)
        return StoreError(self._notice.text)


@cache
def _warn_once(notice: Notice) -> None:
    logger.warning("%s %s", notice.text, notice.remedy)
