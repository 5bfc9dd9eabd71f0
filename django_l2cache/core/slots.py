"""
Maps what can change to a fixed set of numbered versions, so that a store stays bounded.

Two names that share a slot only invalidate each other more often. Releases that run side by side must
agree on this mapping: it never changes.
"""

from functools import lru_cache
from hashlib import blake2b

# Three ranges, so that a busy table or row never shares a slot with a whole database.
RARE = range(16_384)
TABLES = range(RARE.stop, RARE.stop + 65_536)
ROWS = range(TABLES.stop, TABLES.stop + 65_521)  # A prime, as some keys count in powers of two.
COUNT = ROWS.stop


@lru_cache(maxsize=8192)
def _hash(*parts: str) -> int:
    return int.from_bytes(blake2b("\0".join(parts).encode(errors="replace"), digest_size=8).digest())


def of_database(database: str) -> int:
    """Changes when anything in the database may have changed."""
    return RARE[_hash("database", database) % len(RARE)]


def of_schema(database: str) -> int:
    """Changes when tables, constraints or triggers may have changed."""
    return RARE[_hash("schema", database) % len(RARE)]


def of_cache(project: str, name: str) -> int:
    """Changes when a namespace is cleared."""
    return RARE[_hash("cache", project, name) % len(RARE)]


def of_entry(digest: bytes) -> int:
    """Changes when one entry is evicted by hand."""
    return RARE[int.from_bytes(digest[:4]) % len(RARE)]


def of_table(database: str, table: str) -> int:
    """Changes with every write to the table."""
    return TABLES[_hash("table", database, table) % len(TABLES)]


def of_unknown_rows(database: str, table: str) -> int:
    """Changes when a write may have changed any existing row of the table."""
    return TABLES[_hash("rows", database, table) % len(TABLES)]


def of_row(database: str, table: str, key: int) -> int:
    """Changes when a write names this primary key."""
    return ROWS[(_hash("row", database, table) + key) % len(ROWS)]
