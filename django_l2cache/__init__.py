"""A two-level query cache for the Django ORM."""

from .api import bypass, clear, explain, invalidate, request_scope, stats
from .functions.decorator import cached
from .orm.mixin import CachedQuerySetMixin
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
