"""The figures of all processes, as the admin, the command and the collector show them."""

from collections import Counter
from dataclasses import dataclass, field
from time import perf_counter, time

from ..runtime import current
from ..versions.base import StoreError
from ..versions.board import Field, Tally
from .counters import Outcomes, Shape
from .reporter import current_reporter, process_name
from .tally import MINUTES, SINCE, counted, growth, held, live_processes


@dataclass
class Figures(Outcomes):
    """One namespace. What a cache holds and evicts is counted for the namespace that owns it."""

    evictions: int = 0
    invalidations: int = 0
    seconds_saved: float = 0.0
    holdings: dict[str, Counter[str]] = field(default_factory=dict)  # Process to "size" and "bytes".
    bypasses: Counter[str] = field(default_factory=Counter)
    uncached: Counter[tuple[str, str, str]] = field(default_factory=Counter)  # By reason, detail and model.
    invalidated_by: Counter[str] = field(default_factory=Counter)
    tables_read: set[str] = field(default_factory=set)
    shapes: dict[tuple[str, str], Shape] = field(default_factory=dict)  # By model and SQL.
    history: Counter[tuple[int, str]] = field(default_factory=Counter)  # By minutes ago, "hits" or "misses".

    @property
    def bypassed(self) -> int:
        return self.bypasses.total()

    @property
    def size(self) -> int:
        return sum(holding["size"] for holding in self.holdings.values())

    @property
    def bytes(self) -> int:
        return sum(holding["bytes"] for holding in self.holdings.values())


@dataclass
class Fleet:
    namespaces: dict[str, Figures]
    processes: list[str] = field(default_factory=list)
    seconds_counted: float | None = None
    store_latency: float = 0.0
    store_error: str | None = None
    board_error: str | None = None  # If set, the figures are this process's alone.


def read_fleet() -> Fleet:
    runtime = current()
    fleet = Fleet({name: Figures() for name in runtime.namespaces})
    if not runtime.namespaces:
        return fleet
    try:
        began = perf_counter()
        runtime.versions.read([chain.slot for chain in runtime.chains.values()])
        fleet.store_latency = perf_counter() - began
    except StoreError as error:
        fleet.store_error = str(error)
    try:
        reporter = current_reporter()
        reporter.report()
        tally, now = reporter.board.read()
    except StoreError as error:
        fleet.board_error, now = str(error), time()
        # Without the minutes, which would all be this one.
        tally = {key: count for key, count in growth({}, counted(runtime), now).items() if key[0] != "minute"}
        tally |= {**held(runtime, process_name()), ("seen", process_name()): now}
    _fill(fleet, tally, now)
    return fleet


def _fill(fleet: Fleet, tally: Tally, now: float) -> None:
    live = live_processes(tally, now)
    fleet.processes = sorted(live)
    fleet.seconds_counted = max(now - tally[SINCE], 0) if SINCE in tally else None
    minutes_ago = {str(int(now // 60) - ago): ago for ago in range(MINUTES)}
    for key, number in tally.items():
        match key:
            case ("held", process, name, measure) if process in live and name in fleet.namespaces:
                fleet.namespaces[name].holdings.setdefault(process, Counter())[measure] = int(number)
            case ("minute", name, minute, measure) if minute in minutes_ago and name in fleet.namespaces:
                fleet.namespaces[name].history[minutes_ago[minute], measure] = int(number)
            case (kind, name, *details) if name in fleet.namespaces:
                _note(fleet.namespaces[name], (kind, *details), number)


def _note(figures: Figures, key: Field, number: float) -> None:
    amount = number if key[-1] == "seconds_saved" else int(number)
    match key:
        case ("total", "hits" | "local_hits" | "misses" | "evictions" | "invalidations" | "seconds_saved"):
            setattr(figures, key[-1], amount)
        case ("shape", model, sql, "hits" | "misses" | "seconds_saved"):
            setattr(figures.shapes.setdefault((model, sql), Shape(model)), key[-1], amount)
        case ("bypass", reason):
            figures.bypasses[reason] = int(number)
        case ("uncached", reason, detail, model):
            figures.uncached[reason, detail, model] = int(number)
        case ("read", table):
            figures.tables_read.add(table)
        case ("table", table):
            figures.invalidated_by[table] = int(number)
