"""The real clocks, out of reach of freezegun and time-machine: other processes go by them too."""

import time as _time
from collections.abc import Callable
from functools import partial

# freezegun replaces each module attribute that is one of these functions, but does not look into a partial.
monotonic: Callable[[], float] = partial(_time.monotonic)
monotonic_ns: Callable[[], int] = partial(_time.monotonic_ns)
