"""
Measures the reads and writes that reach the database, by table, whether or not the table is cached.

In each period a process looks at its first reads, and then at one in sixteen, which counts for the others.
To tell a repeat it keeps a hash of each read, and never the SQL or its parameters.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from random import Random

from ..core.names import bare_table
from ..utils.clock import monotonic
from ..utils.forks import repair_after_fork
from ..utils.interrupts import reraise_interrupt
from .counters import on_first_count

PERIOD = 300  # Seconds, as the default TIMEOUT. A read repeats only one of the same period.
FIRST_READS = 2500
MEAN_GAP = 16
MAX_READS_KEPT = 16_000
MAX_STATEMENTS_KEPT = 4000
BURST = 1  # Seconds.
MEASURES = ("reads", "repeats", "writes", "bursts", "seconds")

# The ORM quotes every name. This is a guess that costs microseconds: no cached result rests on it.
QUOTED_TABLE = re.compile(r' (?:FROM|JOIN) ((?:["`][^"`]+["`]\.?)+)')
NEVER_CACHED = (" FOR UPDATE", " FOR NO KEY UPDATE", "RAND()", "RANDOM()")

# False for the cache's own reads, as by its admin and its audit, which would otherwise change the advice.
is_sampling = ContextVar("l2cache_is_sampling", default=True)


@dataclass(slots=True)
class TableUse:
    reads: int = 0  # Those that select from the table. One that only joins it counts for the other table.
    repeats: int = 0
    writes: int = 0
    bursts: int = 0  # Writes count as one here if they fall within BURST, with no repeat between them.
    burst_end: float = 0.0
    seconds: float = 0.0
    joins: Counter[str] = field(default_factory=Counter)  # The other tables that its repeats read.


class Sampler:
    def __init__(self, known_tables: Collection[str]) -> None:
        self._known_tables = known_tables
        self._random = Random()  # The module's own may have been seeded by the project.
        self.reset()
        repair_after_fork(self)

    def reset(self) -> None:
        self.tables: dict[str, TableUse] = {}
        self._statements: dict[int, tuple[list[str], bool]] = {}
        self._seen: set[int] = set()
        self._period_end = 0.0
        self._first_reads_left = 0
        self._gap = self._countdown = 1

    def after_fork(self) -> None:
        self.reset()

    def read(self, alias: str, sql: str | None, params: object, began: float) -> None:
        """Note a SELECT that the database has just answered. `began` is from utils.clock.monotonic()."""
        self._countdown -= 1
        if self._countdown > 0 or sql is None or not is_sampling.get():
            return
        now = monotonic()
        if now >= self._period_end:
            self._seen, self._first_reads_left, self._period_end = set(), FIRST_READS, now + PERIOD
        weight = self._gap
        self._first_reads_left -= 1
        # At random, as a fixed gap could fall on the same query of every request.
        gap = 1 if self._first_reads_left > 0 else 1 + int(self._random.random() * (2 * MEAN_GAP - 1))
        self._gap = self._countdown = gap
        tables, may_repeat = self._statements.get(hash(sql)) or self._learn(sql)
        if not tables:
            return
        use = self.tables.get(tables[0]) or self._add_table(tables[0])
        use.reads += weight
        use.seconds += (now - began) * weight
        if may_repeat and self._is_repeat(alias, sql, params):
            use.repeats += weight
            use.burst_end = 0.0
            for table in tables[1:]:
                use.joins[table] += weight
                if joined := self.tables.get(table):
                    joined.burst_end = 0.0

    def write(self, tables: Iterable[str]) -> None:
        """Note a statement that writes these tables."""
        for table in tables:
            if table in self._known_tables:
                use = self.tables.get(table) or self._add_table(table)
                use.writes += 1
                if (now := monotonic()) >= use.burst_end:
                    use.bursts += 1
                    use.burst_end = now + BURST

    def _learn(self, sql: str) -> tuple[list[str], bool]:
        """Find the tables, with that of the outermost SELECT first, and whether a cache could answer."""
        found: list[tuple[int, str]] = []
        depth = position = 0
        for match in QUOTED_TABLE.finditer(sql):
            depth += sql.count("(", position, match.start()) - sql.count(")", position, match.start())
            position = match.start()
            if (table := bare_table(match[1])) in self._known_tables:
                found.append((depth, table))
        tables = list(dict.fromkeys(table for _, table in sorted(found, key=lambda pair: pair[0])))
        if len(self._statements) >= MAX_STATEMENTS_KEPT:
            self._statements = {}
        learnt = self._statements[hash(sql)] = (tables, not any(part in sql for part in NEVER_CACHED))
        return learnt

    def _is_repeat(self, alias: str, sql: str, params: object) -> bool:
        seen = self._seen
        try:
            read = hash((alias, sql, _hashable(params)))
        except Exception as error:  # Some parameter cannot be hashed.
            reraise_interrupt(error)
            return False
        if read in seen:
            return True
        if len(seen) >= MAX_READS_KEPT:
            seen.pop()
        seen.add(read)
        return False

    def _add_table(self, table: str) -> TableUse:
        if not self.tables:
            for callback in on_first_count:
                callback()
        return self.tables.setdefault(table, TableUse())


def _hashable(value: object) -> object:
    return tuple(map(_hashable, value)) if type(value) is tuple or type(value) is list else value
