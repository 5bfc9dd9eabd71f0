"""A two-level query cache for the Django ORM."""

from .api import bypass, cache, clear, explain, flush_cache, invalidate, nocache, request_scope, stats
from .querysets.mixin import CachedQuerySetMixin
from .results.decorator import cached
from .results.pages.decorator import cached_view
from .transactions.keys import CacheKey

__all__ = [
    "CacheKey",
    "CachedQuerySetMixin",
    "bypass",
    "cache",
    "cached",
    "cached_view",
    "clear",
    "explain",
    "flush_cache",
    "invalidate",
    "nocache",
    "request_scope",
    "stats",
]
