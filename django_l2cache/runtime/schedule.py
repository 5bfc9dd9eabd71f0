"""Chooses the hits that the audit compares with the truth."""

import math
import sys
from random import Random

DEFAULT_SHARE = 0.001


class AuditSchedule:
    """Each hit lowers `countdown`, and calls is_due() only once that has reached 0."""

    def __init__(self, share: float | None) -> None:
        self._is_default = share is None
        self.share = DEFAULT_SHARE if share is None else share
        self._period = 1 / self.share if self.share else math.inf
        self._random = Random()  # The project may have seeded the module's own.
        self._rest_of_period = 0.0
        self.countdown = self._period

    def is_due(self) -> bool:
        # One hit of each period is chosen at random, as a fixed gap could fall on one query of each request.
        place = 1 + self._random.random() * (self._period - 1)
        self.countdown = max(self.countdown, -1) + self._rest_of_period + place
        self._rest_of_period = self._period - place
        return not (self._is_default and _is_under_test_runner())


def _is_under_test_runner() -> bool:
    """An audit would upset a test's count of queries. Django's runner and pytest-django both set this."""
    return hasattr(sys.modules.get("django.core.mail"), "outbox")
