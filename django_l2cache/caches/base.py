from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any


class Cache(ABC):
    """A map that may forget. Values are opaque and never None."""

    id: str

    @abstractmethod
    def get(self, key: Hashable) -> Any:
        """Return the value, or None."""

    @abstractmethod
    def put(self, key: Hashable, value: Any) -> None: ...

    @abstractmethod
    def remove(self, key: Hashable) -> None:
        """Forget the key. An absent key is no error."""

    @abstractmethod
    def clear(self) -> None: ...

    @abstractmethod
    def size(self) -> int:
        """Return the number of values held."""


class CacheDecorator(Cache):
    """Forwards every call, so that a subclass overrides only what it changes."""

    def __init__(self, delegate: Cache) -> None:
        self.delegate = delegate
        self.id = delegate.id

    def get(self, key: Hashable) -> Any:
        return self.delegate.get(key)

    def put(self, key: Hashable, value: Any) -> None:
        self.delegate.put(key, value)

    def remove(self, key: Hashable) -> None:
        self.delegate.remove(key)

    def clear(self) -> None:
        self.delegate.clear()

    def size(self) -> int:
        return self.delegate.size()
