"""A panel for django-debug-toolbar: add "django_l2cache.panels.L2CachePanel" to DEBUG_TOOLBAR_PANELS."""

from collections import Counter
from contextlib import ExitStack
from contextvars import ContextVar
from typing import Any

from debug_toolbar.panels import Panel
from django.http import HttpRequest, HttpResponseBase
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from .monitoring.fields import abridged
from .monitoring.reads import ObservedRead, watching
from .monitoring.remedies import remedy

__all__ = ["L2CachePanel"]

MAX_LISTED = 500

# Signals reach the panels of all requests that are under way.
_current_panel: ContextVar["L2CachePanel | None"] = ContextVar("l2cache_panel", default=None)


class L2CachePanel(Panel):
    title: Any = gettext_lazy("Query cache")
    template = "django_l2cache/panel.html"
    is_async = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._reads: list[ObservedRead] = []
        self._counts: Counter[str] = Counter()
        self._watch = ExitStack()

    @property
    def nav_subtitle(self) -> str:
        counts: Counter[str] = Counter(self.get_stats().get("counts"))  # type: ignore[no-untyped-call]
        return _("Hits: %(hit)d, misses: %(miss)d, bypasses: %(bypass)d") % counts

    def enable_instrumentation(self) -> None:
        self._watch.close()
        self._watch.enter_context(watching(self._note))
        _current_panel.set(self)

    def disable_instrumentation(self) -> None:
        self._watch.close()
        _current_panel.set(None)

    def generate_stats(self, request: HttpRequest, response: HttpResponseBase) -> None:
        reads = [
            {**read._asdict(), "sql": abridged(read.sql), "remedy": remedy(read.reason)}
            for read in self._reads
        ]
        unlisted = self._counts.total() - len(reads)
        stats = {"reads": reads, "counts": dict(self._counts), "unlisted": unlisted}
        self.record_stats(stats)  # type: ignore[no-untyped-call]

    def _note(self, read: ObservedRead) -> None:
        if _current_panel.get() is self:
            self._counts[read.outcome] += 1
            if len(self._reads) < MAX_LISTED:
                self._reads.append(read)
