"""Versions, and a second copy of the entries, in Redis or Valkey. Importing this needs redis-py."""

from .store import Fetched, RedisStore, redis_store

__all__ = ["Fetched", "RedisStore", "redis_store"]
