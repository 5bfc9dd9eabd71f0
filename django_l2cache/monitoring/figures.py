"""The figures of all processes, as the admin, the command and the collector show them."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from ..runtime import Runtime, current
from ..runtime.counters import PAGES, Outcomes, ReadCounts
from ..runtime.sampling import MEASURES, TableUse
from ..stores.base import StoreError
from ..stores.counts import Counts, Field
from ..utils.clock import monotonic, time
from .reporter import current_reporter, process_name
from .reports import MINUTES, SINCE, counted, growth, held, live_processes, namespace_of_table


@dataclass
class Figures(Outcomes):
    """One namespace. What a cache holds and evicts is counted for the namespace that owns it."""

    evictions: int = 0
    invalidations: int = 0
    seconds_saved: float = 0.0
    holdings: dict[str, Counter[str]] = field(default_factory=dict)  # Process to "size" and "bytes".
    bypasses: Counter[str] = field(default_factory=Counter)
    unstored: Counter[str] = field(default_factory=Counter)  # Misses whose result was not kept.
    uncached: Counter[tuple[str, str, str]] = field(default_factory=Counter)  # By reason, detail and model.
    too_large: Counter[tuple[str, str]] = field(default_factory=Counter)  # By model and MAX_ENTRY_BYTES.
    limits_reached: set[tuple[str, str]] = field(default_factory=set)  # An option, and its value then.
    invalidated_by: Counter[str] = field(default_factory=Counter)
    tables_read: dict[str, set[str]] = field(default_factory=dict)  # By Query.model.
    models: dict[str, ReadCounts] = field(default_factory=dict)  # Likewise.
    queries: dict[tuple[str, str], ReadCounts] = field(default_factory=dict)  # By model and SQL.
    history: Counter[tuple[int, str]] = field(default_factory=Counter)  # By minutes ago, "hits" or "misses".

    @property
    def not_cached(self) -> int:
        return self.bypasses.total() + self.unstored.total()

    @property
    def pages(self) -> ReadCounts:
        return self.models.get(PAGES, ReadCounts())

    @property
    def size(self) -> int:
        return sum(holding["size"] for holding in self.holdings.values())

    @property
    def bytes(self) -> int:
        return sum(holding["bytes"] for holding in self.holdings.values())


@dataclass
class Totals:
    namespaces: dict[str, Figures]
    sampled: defaultdict[str, TableUse] = field(default_factory=lambda: defaultdict(TableUse))  # By table.
    processes: list[str] = field(default_factory=list)
    seconds_counted: float | None = None
    store_latency: float = 0.0
    store_error: str | None = None
    sharing_error: str | None = None  # If set, the figures are this process's alone.


def read_totals() -> Totals:
    runtime = current()
    totals = Totals({name: Figures() for name in runtime.namespaces})
    try:
        if runtime.namespaces:
            began = monotonic()
            runtime.versions.read([cache.slot for cache in runtime.caches.values()])
            totals.store_latency = monotonic() - began
    except StoreError as error:
        totals.store_error = str(error)
    try:
        reporter = current_reporter()
        reporter.report()
        counts, now = reporter.shared.read()
    except StoreError as error:
        totals.sharing_error, now = str(error), time()
        # Without the minutes, which would all be this one.
        own = growth({}, counted(runtime), now)
        counts = {key: count for key, count in own.items() if key[0] != "minute"}
        counts |= {**held(runtime, process_name()), ("seen", process_name()): now}
    _fill(totals, runtime, counts, now)
    return totals


def _fill(totals: Totals, runtime: Runtime, counts: Counts, now: float) -> None:
    live = live_processes(counts, now)
    totals.processes = sorted(live)
    totals.seconds_counted = max(now - counts[SINCE], 0) if SINCE in counts else None
    minutes_ago = {str(int(now // 60) - ago): ago for ago in range(MINUTES)}
    for key, number in counts.items():
        match key:
            case ("held", process, name, measure) if process in live and name in totals.namespaces:
                totals.namespaces[name].holdings.setdefault(process, Counter())[measure] = int(number)
            case ("minute", name, minute, measure) if minute in minutes_ago and name in totals.namespaces:
                totals.namespaces[name].history[minutes_ago[minute], measure] = int(number)
            case ("sampled", name, table, measure) if measure in MEASURES:
                if name == namespace_of_table(runtime, table):
                    setattr(totals.sampled[table], measure, number if measure == "seconds" else int(number))
            case ("joins", name, table, other) if name == namespace_of_table(runtime, table):
                totals.sampled[table].joins[other] = int(number)
            case (kind, name, *details) if name in totals.namespaces:
                _note(totals.namespaces[name], (kind, *details), number)


def _note(figures: Figures, key: Field, number: float) -> None:
    amount = number if key[-1] == "seconds_saved" else int(number)
    match key:
        case ("total", "hits" | "local_hits" | "misses" | "evictions" | "invalidations" | "seconds_saved"):
            setattr(figures, key[-1], amount)
        case ("query", model, sql, "hits" | "misses" | "seconds_saved"):
            setattr(figures.queries.setdefault((model, sql), ReadCounts()), key[-1], amount)
        case ("model", model, "hits" | "misses" | "seconds_saved"):
            setattr(figures.models.setdefault(model, ReadCounts()), key[-1], amount)
        case ("bypass", reason):
            figures.bypasses[reason] = int(number)
        case ("unstored", reason):
            figures.unstored[reason] = int(number)
        case ("uncached", reason, detail, model):
            figures.uncached[reason, detail, model] = int(number)
        case ("too large", model, limit):
            figures.too_large[model, limit] = int(number)
        case ("full", option, limit):
            figures.limits_reached.add((option, limit))
        case ("read", model, table):
            figures.tables_read.setdefault(model, set()).add(table)
        case ("table", table):
            figures.invalidated_by[table] = int(number)
