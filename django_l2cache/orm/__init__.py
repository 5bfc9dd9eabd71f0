"""Puts the cache into querysets: it turns one into SQL for the engine, and gives Django the rows."""
