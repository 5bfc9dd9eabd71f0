"""Tells whether the machine, or the container, is short of memory."""

import re
from pathlib import Path

from ..utils.interrupts import reraise_interrupt

SHORT_BELOW = 0.1
MEMINFO = Path("/proc/meminfo")
CGROUP = Path("/sys/fs/cgroup")


def memory_is_short() -> bool:
    return min(_free_on_host(), _free_in_container()) < SHORT_BELOW


def _free_on_host() -> float:
    try:
        amounts = _amounts(MEMINFO)
        return amounts["MemAvailable"] / amounts["MemTotal"]
    except (OSError, KeyError) as error:  # Not Linux: only MAX_BYTES applies.
        reraise_interrupt(error)
        return 1.0


def _free_in_container() -> float:
    try:
        return 1 - _amounts(CGROUP / "memory.stat")["anon"] / int((CGROUP / "memory.max").read_text())
    except (OSError, KeyError, ValueError) as error:  # No container, or no limit.
        reraise_interrupt(error)
        return 1.0


def _amounts(path: Path) -> dict[str, int]:
    return {name: int(amount) for name, amount in re.findall(r"(\w+):? +(\d+)", path.read_text())}
