from hashlib import blake2b
from typing import Any, NamedTuple


class CacheKey(NamedTuple):
    """All that decides a result. For a function or fragment, `model` is empty and `sql` is its name."""

    database: str
    model: str
    sql: str
    params: tuple[Any, ...]  # None, an int, a str, or a pair of a type's name and an exact form.
    context: tuple[Any, ...] = ()  # The connection's settings, VARY, and the shape of the result.

    def parameters(self) -> list[str]:
        """Describe the parameters for people."""
        return [_describe(param) for param in self.params]

    def digest(self) -> bytes:
        """Return a short name that is the same in every process."""
        return digest_of(repr(self))


def digest_of(text: str) -> bytes:
    return blake2b(text.encode(errors="backslashreplace"), digest_size=16).digest()


def _describe(param: Any) -> str:
    if type(param) is not tuple:
        return repr(param)
    kind, form = param
    return f"{kind}({', '.join(map(_describe, form)) if type(form) is tuple else form})"
