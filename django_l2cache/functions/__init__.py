"""Caches functions and template fragments until something that they read changes."""
