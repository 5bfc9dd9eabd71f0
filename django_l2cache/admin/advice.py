"""Reads a namespace's figures for signs that its settings do not fit its traffic."""

from collections.abc import Iterator

from django.utils.translation import gettext as _

from ..conf.namespaces import Namespace
from ..monitoring.figures import Figures, Totals
from ..runtime import WHOLE_DATABASE, current

# Fewer events than this are no pattern.
ENOUGH = 20
NEARLY_FULL = 0.9
EVICTIONS_PER_MISS = 0.25


def advice(namespace: Namespace, totals: Totals) -> list[str]:
    if namespace.chain.options.size == 0:  # It is there to be joined to, not to be read.
        return []
    figures = totals.namespaces[namespace.name]
    return [*_written_more_than_read(figures), *_evicting_while_full(namespace, totals)]


def _written_more_than_read(figures: Figures) -> Iterator[str]:
    if figures.invalidations < ENOUGH or figures.invalidations <= figures.requests:
        return
    text = _("It is written more than it is read (invalidations: %(writes)d, requests: %(reads)d).")
    text %= {"writes": figures.invalidations, "reads": figures.requests}
    for table, _count in figures.invalidated_by.most_common(1):
        if table != WHOLE_DATABASE:
            yield text + " " + _("The busiest table is %s: consider adding its model to EXCLUDE.") % table
        elif figures.requests >= ENOUGH:  # Otherwise it is a new project that has just been migrated.
            yield text + " " + _("Most come from raw SQL or migrations that may have changed any table.")


def _evicting_while_full(namespace: Namespace, totals: Totals) -> Iterator[str]:
    figures, options = totals.namespaces[namespace.name], namespace.chain.options
    sharers = [name for name, other in current().namespaces.items() if other.chain is namespace.chain]
    misses = sum(totals.namespaces[name].misses for name in sharers)
    if figures.evictions < max(ENOUGH, misses * EVICTIONS_PER_MISS):
        return
    text = _(
        "It is full and keeps evicting (evictions: %(evictions)d, misses: %(misses)d). Raise %(option)s "
        "above %(limit)d, or mark queries that never repeat with nocache()."
    )
    for option, measure, limit in (("MAX_BYTES", "bytes", options.max_bytes), ("SIZE", "size", options.size)):
        if any(holding[measure] >= limit * NEARLY_FULL for holding in figures.holdings.values()):
            yield text % {"evictions": figures.evictions, "misses": misses, "option": option, "limit": limit}
