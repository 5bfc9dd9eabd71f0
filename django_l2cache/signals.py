"""Signals of the cache. They are sent only while they have receivers, whose errors are logged."""

from django.dispatch import Signal

__all__ = ["cache_bypass", "cache_hit", "cache_invalidation", "cache_mismatch", "cache_miss"]

# sender is the model, or the cached function.
cache_hit = Signal()  # namespace, key, local
cache_miss = Signal()  # namespace, key, duration
cache_bypass = Signal()  # namespace, name, reason, description
cache_mismatch = Signal()  # namespace, key, cause, description, remedy

# sender is None. Sent by the process that wrote, after the commit.
cache_invalidation = Signal()  # using, tables, namespaces
