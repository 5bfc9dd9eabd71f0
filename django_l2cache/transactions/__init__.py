"""The protocol as one connection runs it: the first-level cache, staging, and flushes at commit."""
