"""The figures of all processes, as the admin, the command and the collector show them."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from ..runtime import current
from ..runtime.counters import PAGES, Outcomes, ReadCounts
from ..runtime.pause import PAUSED
from ..runtime.sampling import MEASURES, TableUse
from ..stores.counts import Counts, Field
from ..utils.clock import time
from .fields import MINUTES, READ_COUNTS, SINCE, TOTALS, counted, growth, held, live_processes
from .reporter import current_reporter, process_name


@dataclass
class Figures(Outcomes):
    """One namespace, or all. What a cache holds and evicts is counted for the namespace that owns it."""

    size: int = 0
    bytes: int = 0
    evictions: int = 0
    invalidations: int = 0
    revalidations: int = 0
    audits: int = 0
    mismatches: int = 0
    seconds_saved: float = 0.0
    bypasses: Counter[str] = field(default_factory=Counter)
    unstored: Counter[str] = field(default_factory=Counter)  # Misses whose result was not kept.
    uncached: Counter[tuple[str, str, str]] = field(default_factory=Counter)  # By reason, detail and model.
    causes: Counter[str] = field(default_factory=Counter)  # Mismatches, by their likely cause.
    mismatched: Counter[tuple[str, str]] = field(default_factory=Counter)  # By cause and model.
    limits_reached: set[str] = field(default_factory=set)
    invalidated_by: Counter[str] = field(default_factory=Counter)
    tables_read: dict[str, set[str]] = field(default_factory=dict)  # By QueryCounts.model.
    models: dict[str, ReadCounts] = field(default_factory=dict)  # Likewise.
    queries: dict[tuple[str, str], ReadCounts] = field(default_factory=dict)  # By model and SQL.
    history: Counter[tuple[int, str]] = field(default_factory=Counter)  # By minutes ago, "hits" or "misses".

    @property
    def not_cached(self) -> int:
        return self.bypasses.total() + self.unstored.total()

    @property
    def pages(self) -> ReadCounts:
        return self.models.get(PAGES, ReadCounts())

    def add(self, key: Field, number: float) -> None:
        """Take a field of the shared figures, without its namespace."""
        amount = number if key[-1] == "seconds_saved" else int(number)
        match key:
            case ("total", measure) if measure in (*TOTALS, "evictions", "size", "bytes"):
                _increase(self, measure, amount)
            case ("query", model, sql, measure) if measure in READ_COUNTS:
                _increase(self.queries.setdefault((model, sql), ReadCounts()), measure, amount)
            case ("model", model, measure) if measure in READ_COUNTS:
                _increase(self.models.setdefault(model, ReadCounts()), measure, amount)
            case ("bypass", reason):
                self.bypasses[reason] += int(number)
            case ("unstored", reason):
                self.unstored[reason] += int(number)
            case ("uncached", reason, detail, model):
                self.uncached[reason, detail, model] += int(number)
            case ("mismatch", cause):
                self.causes[cause] += int(number)
            case ("mismatched", cause, model):
                self.mismatched[cause, model] += int(number)
            case ("full", option):
                self.limits_reached.add(option)
            case ("read", model, table):
                self.tables_read.setdefault(model, set()).add(table)
            case ("table", table):
                self.invalidated_by[table] += int(number)
            case ("minutes ago", ago, measure):
                self.history[int(ago), measure] += int(number)


class Totals:
    """Shared figures, added up."""

    def __init__(self, namespaces: Iterable[str], counts: Counts, now: float) -> None:
        self._counts, self._now = counts, now
        self.namespaces = {name: Figures() for name in namespaces}
        self.overall = Figures()
        self.sampled: defaultdict[str, TableUse] = defaultdict(TableUse)  # By table.
        self.processes = sorted(live_processes(counts, now))
        self.seconds_counted = max(now - counts[SINCE], 0) if SINCE in counts else None
        self.is_paused = PAUSED in counts
        minutes_ago = {str(int(now // 60) - ago): str(ago) for ago in range(MINUTES)}
        for key, number in counts.items():
            match key:
                case ("held", process, name, measure) if process in self.processes:
                    self._add(name, ("total", measure), number)
                case ("minute", name, minute, measure) if minute in minutes_ago:
                    self._add(name, ("minutes ago", minutes_ago[minute], measure), number)
                case ("sampled", table, measure) if measure in MEASURES:
                    setattr(self.sampled[table], measure, number if measure == "seconds" else int(number))
                case ("joins", table, other):
                    self.sampled[table].joins[other] = int(number)
                case (kind, name, *details):
                    self._add(name, (kind, *details), number)

    def tagged(self, tag: str) -> "Totals":
        """Return the part that was counted under the settings that this tag names."""
        counts = {key[1:]: number for key, number in self._counts.items() if key[0] == tag and key[1:]}
        return Totals(self.namespaces, counts, self._now)

    def _add(self, namespace: str, key: Field, number: float) -> None:
        if namespace in self.namespaces:
            self.namespaces[namespace].add(key, number)
            self.overall.add(key, number)


def read_totals() -> Totals:
    """Return the figures of all processes, or raise StoreError."""
    reporter = current_reporter()
    reporter.report()
    return Totals(reporter.runtime.namespaces, *reporter.shared.read())


def own_totals() -> Totals:
    """Return the figures of this process alone."""
    runtime, now = current(), time()
    own = growth({}, counted(runtime), now, current_reporter().tag)
    counts = {key: count for key, count in own.items() if key[0] != "minute"}  # All would be this minute's.
    counts |= {**held(runtime, process_name()), ("seen", process_name()): now}
    return Totals(runtime.namespaces, counts, now)


def _increase(counts: Figures | ReadCounts, measure: str, amount: float) -> None:
    setattr(counts, measure, getattr(counts, measure) + amount)
