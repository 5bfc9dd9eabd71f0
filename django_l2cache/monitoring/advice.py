"""Says for each model whether to add it, exclude it or raise a limit, going by how it is used."""

import re
from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

from django.db.models import BinaryField, CharField, TextField
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from ..conf.options import NamespaceOptions
from ..core.reasons import Reason
from ..core.versions import WHOLE_DATABASE
from ..runtime import Runtime
from ..runtime.counters import PAGES
from ..runtime.namespaces import Namespace, NamespaceCache
from .figures import Totals
from .remedies import cause, remedy
from .usage import ModelUse, usage

ENOUGH = 20  # Fewer events than this are no pattern.
WARMED_UP = 100  # Before so many reads, few hits only show that the cache was empty.
# Adding asks for more than staying does, so that the advice on a model does not swing to and fro.
REPEATS_TO_ADD, HITS_TO_STAY = 0.25, 0.1
REPEATS_PER_WRITE = 10
EVICTIONS_PER_MISS = 0.25
DEFAULTS = NamespaceOptions()
# It is matched against "model.field".
SECRET = re.compile(r"passw|secret|token|credential|(?:session|api|private|access)_?key", re.IGNORECASE)


class Action(StrEnum):
    """In the order in which they are listed."""

    ADD = "add"
    RAISE = "raise"
    EXCLUDE = "exclude"
    EXAMINE = "examine"  # It loses hits, and no change to its namespace would help.
    KEEP = "keep"
    LEAVE = "leave"
    WAIT = "wait"


VERBS = {
    Action.ADD: gettext_lazy("Add"),
    Action.RAISE: gettext_lazy("Raise a limit"),
    Action.EXCLUDE: gettext_lazy("Exclude"),
    Action.EXAMINE: gettext_lazy("Look into it"),
    Action.KEEP: gettext_lazy("Keep"),
    Action.LEAVE: gettext_lazy("Leave out"),
    Action.WAIT: gettext_lazy("Too few reads to tell"),
}


class Advice(NamedTuple):
    use: ModelUse
    action: Action
    why: str = ""
    limit: tuple[str, int] | None = None  # The option to raise, and its new value.

    @property
    def verb(self) -> str:
        if self.limit:
            return _("Raise %s") % self.limit[0]
        return str(VERBS[self.action])

    @property
    def is_idle(self) -> bool:
        """A model that others only join has no reads of its own, but may have advice."""
        return not (self.use.reads or self.use.writes or self.why)

    @property
    def changes_settings(self) -> bool:
        return self.action in (Action.ADD, Action.RAISE, Action.EXCLUDE)


def advise(runtime: Runtime, totals: Totals) -> list[Advice]:
    """Return advice for every model: changes first, and within each kind the most database time first."""
    uses = usage(runtime, totals)
    found = {
        use.label: _on_cached(use, use.namespace, totals) if use.namespace else _on_uncached(runtime, use)
        for use in uses
    }
    # A query is cached only if all its tables are.
    readers = [each.use for each in found.values() if each.action is Action.ADD or each.use.namespace]
    for use in uses:
        action = found[use.label].action
        is_out = action is Action.EXCLUDE if use.namespace else action is not Action.ADD
        if is_out and _is_trackable(runtime, use):
            found[use.label] = _on_joined(use, readers) or found[use.label]

    def order(advice: Advice) -> tuple[int, float, int, str]:
        use = advice.use
        seconds = use.seconds_spent + use.seconds_saved
        return list(Action).index(advice.action), -seconds, -use.writes, use.label

    # A many-to-many table is no model of the project's, so it is listed only if there is something to say.
    listed = (each for each in found.values() if not (each.use.model._meta.auto_created and each.is_idle))
    return sorted(listed, key=order)


def _on_uncached(runtime: Runtime, use: ModelUse) -> Advice:
    if use.reads < ENOUGH and use.writes < ENOUGH:
        return Advice(use, Action.WAIT)
    if use.reads < ENOUGH or use.changes > use.reads:
        return Advice(use, Action.LEAVE, _("There are more writes than reads."))
    if use.repeat_ratio < REPEATS_TO_ADD:
        return Advice(use, Action.LEAVE, _("Few reads repeat."))
    if use.repeats < use.changes * REPEATS_PER_WRITE:
        return Advice(use, Action.LEAVE, _("Writes would outdate entries too soon."))
    if not _is_trackable(runtime, use):
        why = _(
            "Its reads repeat, but it is unmanaged. Name the models behind it in DEPENDS_ON, then add it."
        )
        return Advice(use, Action.EXAMINE, why)
    return _add(use, _("Reads repeat, and writes are rare."))


def _add(use: ModelUse, why: str) -> Advice:
    """Only a person may decide to cache secrets, so such a model stays out of the settings to paste."""
    meta = use.model._meta
    for field in meta.concrete_fields:
        if isinstance(field, CharField | TextField | BinaryField) and SECRET.search(
            f"{meta.model_name}.{field.name}"
        ):
            warning = _(
                "But its field “%s” may hold secrets, such as password hashes, which would then show among "
                "the entries. Add it yourself if all who may inspect entries may see those."
            )
            return Advice(use, Action.EXAMINE, f"{why} {warning % field.name}")
    return Advice(use, Action.ADD, why)


def _is_trackable(runtime: Runtime, use: ModelUse) -> bool:
    is_seen_anyway = runtime.config.version_store == "database"
    return is_seen_anyway or use.table in runtime.tables.managed or use.table in runtime.tables.sources


def _on_joined(use: ModelUse, readers: list[ModelUse]) -> Advice | None:
    repeats = {reader.label: count for reader in readers if (count := reader.joins[use.table])}
    if sum(repeats.values()) < max(ENOUGH // 2, use.changes * REPEATS_PER_WRITE):
        return None
    why = _("Repeated reads of %s join it, and are cached only if it is.")
    why %= max(repeats, key=repeats.__getitem__)
    return Advice(use, Action.KEEP, why) if use.namespace else _add(use, why)


def _on_cached(use: ModelUse, namespace: Namespace, totals: Totals) -> Advice:
    cache, missed = namespace.cache, use.repeats - use.hits
    if cache.options.size == 0:  # It is there to be joined to, not to be read.
        return Advice(use, Action.KEEP)
    if missed >= max(ENOUGH, use.reads * HITS_TO_STAY) and (advice := _on_missed(use, cache, totals)):
        return advice
    if use.reads >= ENOUGH and use.hit_ratio >= HITS_TO_STAY:
        return Advice(use, Action.KEEP)
    if use.changes >= ENOUGH and use.changes > use.reads:
        return _exclude(use, _("There are more writes than reads."))
    if use.reads < WARMED_UP:
        return Advice(use, Action.WAIT)
    if use.repeat_ratio < REPEATS_TO_ADD:
        return _exclude(use, _("Few reads repeat."))
    if use.repeats < use.changes * REPEATS_PER_WRITE:
        return _exclude(use, _("Writes outdate entries before they are read again."))
    why = _("Reads repeat, but miss. See which tables invalidate the namespace.")
    return Advice(use, Action.EXAMINE, why)


def _on_missed(use: ModelUse, cache: NamespaceCache, totals: Totals) -> Advice | None:
    """Find what keeps the cache from answering reads that repeat, unless it is writes."""
    most = (use.repeats - use.hits) / 2
    if use.uncached[Reason.LARGE_RESULT, ""] >= most:
        limit = "MAX_ENTRY_BYTES", max(4 * cache.max_entry_bytes, DEFAULTS.max_entry_bytes)
        return Advice(use, Action.RAISE, _("Results that repeat are too large to be stored."), limit)
    for (reason, detail), count in use.uncached.most_common():
        # These two follow from other causes, which are looked for below.
        if count >= most and reason not in (Reason.LARGE_RESULT, Reason.NEVER_REPEATED):
            why = _("A query that repeats is not cached, as %s.") % cause(reason, detail)
            return Advice(use, Action.EXAMINE, f"{why} {remedy(reason)}".strip())
    if use.writes >= most:
        return None
    for option, reached in _limits_reached(cache, totals):
        limit = option, max(2 * reached, getattr(DEFAULTS, option.lower()))
        return Advice(use, Action.RAISE, _("Entries are evicted before they are read again."), limit)
    if cache.options.timeout < DEFAULTS.timeout and use.writes * REPEATS_PER_WRITE < most:
        limit = "TIMEOUT", int(DEFAULTS.timeout)
        return Advice(use, Action.RAISE, _("Entries expire before they are read again."), limit)
    return None


def _exclude(use: ModelUse, why: str) -> Advice:
    if not use.needed_for:
        return Advice(use, Action.EXCLUDE, why)
    if label := max(use.needed_for - {PAGES}, default=None):
        return Advice(use, Action.KEEP, _("Cached reads of %s depend on it.") % label)
    return Advice(use, Action.KEEP, _("Cached functions, fragments or pages depend on it."))


def _limits_reached(cache: NamespaceCache, totals: Totals) -> Iterator[tuple[str, int]]:
    figures = totals.namespaces[cache.name]
    for option, limit in (("MAX_BYTES", cache.options.max_bytes), ("SIZE", cache.options.size)):
        if figures.evictions >= ENOUGH and option in figures.limits_reached:
            yield option, limit


def warnings_on(runtime: Runtime, namespace: Namespace, totals: Totals) -> Iterator[str]:
    """Word the trouble of a whole namespace, which may also hold functions and pages."""
    figures, cache = totals.namespaces[namespace.name], namespace.cache
    if cache.options.size == 0:
        return
    # With few reads it is a new project that has just been migrated.
    if figures.invalidated_by[WHOLE_DATABASE] > figures.requests >= ENOUGH:
        yield _("Raw SQL or migrations that may have changed any table invalidate it more than it is read.")
    misses = sum(totals.namespaces[n.name].misses for n in runtime.namespaces.values() if n.cache is cache)
    if figures.evictions >= misses * EVICTIONS_PER_MISS:
        text = _(
            "It is full and keeps evicting (evictions: %(evictions)d, misses: %(misses)d). Raise %(option)s "
            "above %(limit)d, or mark queries that never repeat with nocache()."
        )
        for option, limit in _limits_reached(cache, totals):
            yield text % {"evictions": figures.evictions, "misses": misses, "option": option, "limit": limit}
