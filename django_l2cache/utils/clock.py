"""The real clocks, out of reach of freezegun and time-machine: other processes go by them too."""

import time as _time
from collections.abc import Callable
from functools import partial

# freezegun replaces each module attribute that is one of these functions, but does not look into a partial.
monotonic: Callable[[], float] = partial(_time.monotonic)
monotonic_ns: Callable[[], int] = partial(_time.monotonic_ns)

# time-machine changes time.time() itself, and the clocks that count from 1970, but not the monotonic one.
_epoch = _time.time() - _time.monotonic()


def time() -> float:
    """Return the seconds since 1970, near enough for showing and comparing figures."""
    return _epoch + monotonic()
