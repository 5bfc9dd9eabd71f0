"""A store and decorators as a user would write them, to be named by dotted path."""

from django_l2cache.caches import Cache, CacheDecorator

PATH = __name__


class ListStore(Cache):
    def __init__(self, id, label="plain"):
        self.id = id
        self.label = label
        self.pairs = []

    def get(self, key):
        return next((value for held, value in self.pairs if held == key), None)

    def put(self, key, value):
        self.remove(key)
        self.pairs.append((key, value))

    def remove(self, key):
        self.pairs = [pair for pair in self.pairs if pair[0] != key]

    def clear(self):
        self.pairs = []

    def size(self):
        return len(self.pairs)


class Journal(CacheDecorator):
    def __init__(self, delegate, journal=None):
        super().__init__(delegate)
        self.journal = [] if journal is None else journal

    def put(self, key, value):
        self.journal.append(key)
        super().put(key, value)


class KeepOldest(CacheDecorator):
    """An eviction policy that turns newcomers away."""

    def __init__(self, delegate, size):
        super().__init__(delegate)
        self.capacity = size

    def put(self, key, value):
        if self.size() < self.capacity or self.get(key) is not None:
            super().put(key, value)


class Broken(CacheDecorator):
    def __init__(self, delegate, method):
        super().__init__(delegate)
        setattr(self, method, self.fail)

    def fail(self, *args):
        raise RuntimeError("the store is broken")
