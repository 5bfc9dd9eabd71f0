"""A two-level query cache for the Django ORM."""

from .api import bypass, cache, clear, explain, flush_cache, invalidate, nocache, request_scope, stats
from .core.keys import CacheKey
from .functions.decorator import cached
from .orm.mixin import CachedQuerySetMixin
from .pages.decorator import cached_view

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
