"""The table in which each version store that is in use keeps a row, and the statements on it."""

from collections.abc import Callable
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
WRITE_LIFE = 15_000
READ_LIFE = 10_000
RENEW_AFTER = 5_000
# Longer than any store keeps a copy of an entry for processes that have yet to start.
KEPT_FOR = 3 * 24 * 3_600_000
# Begins `cached` in a row that tells reading from writing. Any other row does both until it expires.
HAS_ROLES = "roles "


class Name(NamedTuple):
    """What a row says of its store. No field holds a character that needs escaping in SQL."""

    id: str  # Of the store together with its tables, which may differ between releases.
    store: str
    label: str  # For people.
    cached: str  # The slots of the tables that it caches, with spaces between.


class Row(NamedTuple):
    name: Name
    reads_until: int
    writes_until: int
    settled: int  # When the store last dropped its entries, having seen no rival writing.


class Snapshot(NamedTuple):
    rows: list[Row]
    now: int
    may_write: bool  # False if a stamp would surely be refused.


class LeaseTable:
    """`run` commits each statement at once."""

    def __init__(self, vendor: str, name: str, run: Callable[[str], list[Any]]) -> None:
        self._vendor, self._name, self._run = vendor, name, run
        self._now = f"({NOW[vendor]})"

    def read(self, own_id: str, after: int | None = None) -> Snapshot:
        """Return the caller's own row, those that are live, and those that were live after some time."""
        may_write = "TRUE"
        if self._vendor == "postgresql":  # Asking keeps refused stamps out of the server's log.
            may_write = (
                f"pg_catalog.has_table_privilege($name${self._name}$name$, 'INSERT') "
                "AND pg_catalog.current_setting('transaction_read_only') = 'off'"
            )
        earlier = "" if after is None else f"OR expires > {after}"
        found = self._run(
            f"SELECT clock.now, {may_write}, id, store, label, "
            f"CASE WHEN id = '{own_id}' THEN '{HAS_ROLES}' ELSE cached END, since, expires, settled "
            f"FROM (SELECT {self._now} AS now) clock LEFT JOIN {self._name} "
            f"ON id = '{own_id}' OR expires > clock.now {earlier} LIMIT 1000000"  # Beats sql_select_limit.
        )
        rows = [_decode(Name(*row[2:6]), *row[6:]) for row in found if row[2] is not None]
        return Snapshot(rows, int(found[0][0]), bool(found[0][1]))

    def stamp_for_reading(self, own: Name) -> None:
        end = f"{self._now} + {READ_LIFE + WRITE_LIFE}"
        self._upsert(own, f"0, {end}", f"expires = {end}")

    def stamp_for_writing(self, own: Name) -> None:
        end = f"{self._now} + {WRITE_LIFE}"
        expires = f"CASE WHEN {TABLE}.expires > {end} THEN {TABLE}.expires ELSE {end} END"
        self._upsert(own, f"{end}, {end}", f"since = {end}, expires = {expires}")

    def settle(self, own: Name, time: int) -> None:
        self._run(f"UPDATE {self._name} SET settled = {time} WHERE id = '{own.id}'")

    def stop_writing(self, store: str, grace: int) -> None:
        end = f"{self._now} + {grace}"
        self._run(f"UPDATE {self._name} SET since = {end} WHERE store = '{store}' AND since > {end}")

    def end_leases(self, store: str | None = None) -> None:
        now, chosen = self._now, "" if store is None else f"AND store = '{store}'"
        since = f"CASE WHEN since > {now} THEN {now} ELSE since END"
        self._run(f"UPDATE {self._name} SET since = {since}, expires = {now} WHERE expires > {now} {chosen}")

    def prune(self) -> None:
        self._run(f"DELETE FROM {self._name} WHERE expires < {self._now} - {KEPT_FOR}")

    def rehearse(self) -> None:
        """Raise what the other methods would for lack of rights, and change nothing."""
        self._run(f"INSERT INTO {self._name} SELECT * FROM {self._name} WHERE 1 = 0")
        self._run(f"UPDATE {self._name} SET settled = 0 WHERE 1 = 0")
        self._run(f"DELETE FROM {self._name} WHERE 1 = 0")

    def _upsert(self, own: Name, times: str, changes: str) -> None:
        upsert = "ON DUPLICATE KEY UPDATE" if self._vendor == "mysql" else "ON CONFLICT (id) DO UPDATE SET"
        texts = "', '".join(own)
        self._run(
            f"INSERT INTO {self._name} (id, store, label, cached, since, expires, settled) "
            f"VALUES ('{texts}', {times}, 0) {upsert} {changes}"
        )


def _decode(name: Name, since: int, expires: int, settled: int) -> Row:
    """A stamp for reading sets `expires` further ahead than one for writing ever does."""
    if name.cached.startswith(HAS_ROLES):
        return Row(name, expires - WRITE_LIFE, min(since, expires), settled)
    return Row(name, expires, expires, settled)
