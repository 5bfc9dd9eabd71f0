"""Counts what the cache does, and notes the faults that a test would not notice."""

from collections import Counter

from django.db.models import QuerySet

from django_l2cache import signals
from django_l2cache.core.reasons import Reason


class Observer:
    def __init__(self):
        self.counts = Counter()
        self.bypasses = Counter()
        self.faults = []
        signals.cache_hit.connect(self._hit)
        signals.cache_miss.connect(self._miss)
        signals.cache_bypass.connect(self._bypass)

    @property
    def hits(self):
        return self.counts["first-level hits"] + self.counts["second-level hits"]

    def audit_hits(self):
        """Run each saved query after all, and compare. The test gets the cached rows, and sees the query."""
        cached_rows = QuerySet._cached_rows

        def rows(queryset, read, plan):
            hits = self.hits
            found = cached_rows(queryset, read, plan)
            if hits != self.hits:
                self.counts["hits compared with the database"] += 1
                if repr(found) != repr(actual := read.load(plan)):
                    self.faults.append(
                        f"A hit on {plan.sql} with {plan.params} gave\n{found}\ninstead of\n{actual}"
                    )
            return found

        QuerySet._cached_rows = rows

    def _hit(self, local, **kwargs):
        self.counts["first-level hits" if local else "second-level hits"] += 1

    def _miss(self, **kwargs):
        self.counts["misses"] += 1

    def _bypass(self, reason, description, **kwargs):
        self.counts["bypasses"] += 1
        self.bypasses[description] += 1
        if reason == Reason.CACHE_ERROR:
            self.faults.append(f"A read was bypassed: {description}")
