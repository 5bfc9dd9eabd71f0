"""Counts what the cache does, and notes the faults that a test would not notice."""

from collections import Counter

from django_l2cache import signals
from django_l2cache.core.reasons import Reason
from django_l2cache.orm.mixin import QuerySetRead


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
        cached_rows = QuerySetRead.rows

        def rows(read, query):
            hits = self.hits
            found = cached_rows(read, query)
            if hits != self.hits:
                self.counts["hits compared with the database"] += 1
                if repr(found) != repr(actual := read.load(query)):
                    self.faults.append(
                        f"A hit on {query.sql} with {query.params} gave\n{found}\ninstead of\n{actual}"
                    )
            return found

        QuerySetRead.rows = rows

    def _hit(self, local, **kwargs):
        self.counts["first-level hits" if local else "second-level hits"] += 1

    def _miss(self, **kwargs):
        self.counts["misses"] += 1

    def _bypass(self, reason, description, **kwargs):
        self.counts["bypasses"] += 1
        self.bypasses[description] += 1
        if reason == Reason.CACHE_ERROR:
            self.faults.append(f"A read was bypassed: {description}")
