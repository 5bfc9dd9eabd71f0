"""The table in which each version store that is in use keeps a row, and the statements on it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

TABLE = "django_l2cache_lease"
# Releases that run side by side share this format. Times are milliseconds on the database's clock.
CREATE = f"""CREATE TABLE IF NOT EXISTS {TABLE} (
    id varchar(32) NOT NULL PRIMARY KEY,
    store varchar(32) NOT NULL,
    label varchar(300) NOT NULL,
    cached text NOT NULL,
    since bigint NOT NULL,
    expires bigint NOT NULL,
    settled bigint NOT NULL
)"""
NOW = {
    "postgresql": "CAST(EXTRACT(epoch FROM pg_catalog.clock_timestamp()) * 1000 AS bigint)",
    "mysql": "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) DIV 1000",
    "sqlite": "CAST((julianday('now') - 2440587.5) * 86400000 AS integer)",
}
LIFE = 15_000
# A renewal this close to the end may be committed after it, so it counts as a new beginning.
MARGIN = 1_500
# Longer than any store keeps a copy of an entry for processes that have yet to start.
KEPT_FOR = 3 * 24 * 3_600_000

Run = Callable[[str, Sequence[object]], Sequence[Sequence[Any]]]


class Row(NamedTuple):
    id: str  # Of the store together with its tables, which may differ between releases.
    store: str
    label: str  # For people.
    cached: str  # The slots of the tables that it caches, with spaces between.
    since: int  # When it last began to be live.
    expires: int
    settled: int  # When the store last dropped its entries, having seen no other store live.


class LeaseTable:
    """Each method is one statement, which must be committed at once."""

    def __init__(self, vendor: str, name: str, run: Run) -> None:
        self._vendor, self._name, self._run = vendor, name, run
        self._now = f"({NOW[vendor]})"

    def read(self, store: str) -> tuple[list[Row], int]:
        """Return the rows, without the store's own long list of tables, and the time."""
        columns = "id, store, label, CASE WHEN store = %s THEN '' ELSE cached END, since, expires, settled"
        # The limit overrides MySQL's sql_select_limit.
        found = self._run(f"SELECT {columns}, {self._now} FROM {self._name} LIMIT 1000000", [store])
        return [Row(*row[:-1]) for row in found], min((row[-1] for row in found), default=0)

    def stamp(self, own: Row) -> None:
        now = self._now
        upsert = "ON DUPLICATE KEY UPDATE" if self._vendor == "mysql" else "ON CONFLICT (id) DO UPDATE SET"
        self._run(
            f"INSERT INTO {self._name} (id, store, label, cached, since, expires, settled) "
            f"VALUES (%s, %s, %s, %s, {now}, {now} + {LIFE}, 0) {upsert} "
            f"since = CASE WHEN {TABLE}.expires > {now} + {MARGIN} THEN {TABLE}.since ELSE {now} END, "
            f"expires = {now} + {LIFE}",
            own[:4],
        )

    def settle(self, own: Row, time: int) -> None:
        self._run(f"UPDATE {self._name} SET settled = %s WHERE id = %s", [time, own.id])

    def shorten(self, store: str, life: int) -> None:
        end = f"{self._now} + {life}"
        self._run(f"UPDATE {self._name} SET expires = {end} WHERE store = %s AND expires > {end}", [store])

    def rehearse(self) -> None:
        """Raise what the other methods would for lack of rights, and change nothing."""
        self._run(f"INSERT INTO {self._name} SELECT * FROM {self._name} WHERE 1 = 0", [])
        self._run(f"UPDATE {self._name} SET settled = 0 WHERE 1 = 0", [])
        self._run(f"DELETE FROM {self._name} WHERE 1 = 0", [])

    def prune(self) -> None:
        self._run(f"DELETE FROM {self._name} WHERE expires < {self._now} - {KEPT_FOR}", [])
