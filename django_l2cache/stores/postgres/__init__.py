"""
Versions in PostgreSQL itself. No module here imports a driver.

Triggers write to a log, in the writer's own transaction (log.py). Before it serves an entry, a process asks
on the reader's own connection for the rows that it has not seen (feed.py, position.py), and raises the
versions that it keeps in memory (mirror.py). survey.py finds which tables have triggers, and installing.py
gives them some.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ...conf import Config
    from .store import DatabaseStore


def open_store(config: "Config") -> "DatabaseStore":
    from .store import DatabaseStore  # Checks import this package whichever store is in use.

    return DatabaseStore(config)
