"""The cache interface, the base store and the decorators. Nothing here knows of the ORM."""

from .base import Cache, CacheDecorator
from .blocking import BlockingCache
from .eviction import FifoCache, LruCache, SoftCache, WeakCache
from .scheduled import ScheduledCache
from .standard import LoggingCache, PerpetualCache, SerializedCache, SynchronizedCache

__all__ = [
    "BlockingCache",
    "Cache",
    "CacheDecorator",
    "FifoCache",
    "LoggingCache",
    "LruCache",
    "PerpetualCache",
    "ScheduledCache",
    "SerializedCache",
    "SoftCache",
    "SynchronizedCache",
    "WeakCache",
]
