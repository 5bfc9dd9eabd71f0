"""Versions, and a second copy of the entries, in Redis or Valkey. Importing this needs redis-py."""

from .store import RedisStore, redis_store

__all__ = ["RedisStore", "redis_store"]
