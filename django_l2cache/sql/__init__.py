"""Reads SQL text. Whatever is in doubt counts as a write to everything, or as a read that is not cached."""
