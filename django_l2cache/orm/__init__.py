"""Puts the cache into querysets: the mixin, remembered calls, and rows made into objects."""
