"""How each model is used, cached or not: the cache's own counts joined with the sampled ones."""

from collections import Counter
from dataclasses import dataclass, field

from django.db.models import Model

from ..conf.membership import all_models, concrete_model
from ..conf.tables import table_of
from ..runtime import Runtime
from ..runtime.namespaces import Namespace
from ..runtime.sampling import BURST
from .figures import Figures, Totals

# A table that is being written for less than this share of the time is quiet.
QUIET = 0.05


@dataclass
class ModelUse:
    """A model with its proxies, which the database cannot tell from it."""

    model: type[Model]
    namespace: Namespace | None
    proxies: list[str] = field(default_factory=list)
    reads: int = 0
    repeats: int = 0  # Reads with the SQL and parameters of a recent one in their process. Hits are such.
    writes: int = 0
    # The writes that would cost hits. An import into a quiet table outdates its entries once, not per row.
    changes: int = 0
    hits: int = 0
    seconds_spent: float = 0.0
    seconds_saved: float = 0.0
    joins: Counter[str] = field(default_factory=Counter)  # Other tables, by the repeats that went to them.
    uncached: Counter[tuple[str, str]] = field(default_factory=Counter)  # By reason and detail.
    needed_for: set[str] = field(default_factory=set)  # Each other QueryCounts.model whose hits read it.

    @property
    def label(self) -> str:
        return self.model._meta.label

    @property
    def table(self) -> str:
        return table_of(self.model)

    @property
    def hit_ratio(self) -> float:
        return self.hits / self.reads if self.reads else 0.0

    @property
    def repeat_ratio(self) -> float:
        return self.repeats / self.reads if self.reads else 0.0


def usage(runtime: Runtime, totals: Totals) -> list[ModelUse]:
    models = [model for model in all_models() if not model._meta.swapped]
    uses = {
        model._meta.label: ModelUse(model, runtime.namespace_of.get(model))
        for model in models
        if not model._meta.proxy
    }
    by_label = dict(uses)
    for model in models:
        if model._meta.proxy and (use := uses.get(concrete_model(model)._meta.label)):
            use.proxies.append(model._meta.label)
            use.namespace = use.namespace or runtime.namespace_of.get(model)
            by_label[model._meta.label] = use
    cached = {label: use for label, use in by_label.items() if use.namespace}
    _add_counted(runtime, cached, totals.overall)
    for use in uses.values():
        sampled = totals.sampled[use.table]
        use.reads = use.hits + max(use.reads, sampled.reads)
        use.repeats = use.hits + sampled.repeats
        use.writes, use.seconds_spent, use.joins = sampled.writes, sampled.seconds, sampled.joins
        is_quiet = 0 < sampled.bursts * BURST < (totals.seconds_counted or 0) * QUIET
        use.changes = sampled.bursts if is_quiet else sampled.writes
    return list(uses.values())


def _add_counted(runtime: Runtime, cached: dict[str, ModelUse], figures: Figures) -> None:
    by_table = {use.table: use for use in cached.values()}
    for label, counts in figures.models.items():
        if use := cached.get(label):
            use.hits += counts.hits
            use.reads += counts.misses
            use.seconds_saved += counts.seconds_saved
        for table in runtime.tables.with_sources(figures.tables_read.get(label, ())):
            if counts.hits and table in by_table and by_table[table] is not use:
                by_table[table].needed_for.add(label)
    for (reason, detail, label), count in figures.uncached.items():
        if use := cached.get(label):
            use.uncached[reason, detail] += count
