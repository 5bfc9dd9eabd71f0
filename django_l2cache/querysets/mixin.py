from abc import ABC
from datetime import timedelta
from enum import Enum, auto
from typing import Any, Self, TypeVar, cast

from ..conf import values

Q = TypeVar("Q")


class Default(Enum):
    TIMEOUT = auto()


def checked_timeout(timeout: Any) -> float:
    try:
        return values.lifetime(timeout)
    except values.Invalid as error:
        raise ValueError(f"The timeout cannot be {timeout!r}. Use {error}.") from None


class CachedQuerySetMixin(ABC):  # noqa: B024
    """Every queryset and manager gets these methods. Inherit from it only to tell a type checker so."""

    def cache(self, timeout: float | timedelta | Default | None = Default.TIMEOUT) -> Self:
        """Opt in, prefetches included. `timeout` replaces the namespace's TIMEOUT."""
        if timeout is Default.TIMEOUT:
            return _marked(self, use=True)
        return _marked(self, use=True, timeout=checked_timeout(timeout))

    def nocache(self) -> Self:
        """Read from the database, prefetches included."""
        return _marked(self, use=False)

    def flush_cache(self) -> Self:
        """When evaluated, first clear the namespace and the first-level cache."""
        return _marked(self, flush=True)


def _marked(queryset: Q, **options: Any) -> Q:
    clone = cast(Any, queryset)._chain()
    clone.query.l2cache = {**clone.query.l2cache, **options}
    return cast(Q, clone)
