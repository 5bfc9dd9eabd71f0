"""A two-level query cache for the Django ORM."""

from .api import bypass, clear, explain, invalidate, request_scope, stats
from .querysets.mixin import CachedQuerySetMixin
from .results.decorator import cached
from .transactions.keys import CacheKey

__all__ = [
    "CacheKey",
    "CachedQuerySetMixin",
    "bypass",
    "cached",
    "clear",
    "explain",
    "invalidate",
    "request_scope",
    "stats",
]
