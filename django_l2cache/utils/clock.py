"""The real clocks, out of reach of freezegun and time-machine: other processes go by them too."""

import time as _time
from collections.abc import Callable
from functools import partial

# freezegun replaces each module attribute that is one of these functions, but does not look into a partial.
# Some versions of time-machine change time.monotonic() itself. perf_counter() reads the same clock.
monotonic: Callable[[], float] = partial(_time.perf_counter)
monotonic_ns: Callable[[], int] = partial(_time.perf_counter_ns)

# time-machine changes every clock that counts from 1970.
_epoch = _time.time() - monotonic()


def time() -> float:
    """Return the seconds since 1970, near enough for showing and comparing figures."""
    return _epoch + monotonic()
