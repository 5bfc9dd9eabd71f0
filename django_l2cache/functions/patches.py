"""Gathers the patches by which cached code is seen to use what was made before it, or beside it."""

from . import cache_backends, clock, messages, pending, release, reuse, secrets

__all__ = ["cache_backends", "clock", "messages", "pending", "release", "reuse", "secrets"]
