"""The shared figures, in a hash in Redis."""

from collections.abc import Iterable
from importlib.resources import files as resources
from typing import TYPE_CHECKING, Any

from ..counts import Counts, Field, SharedCounts, decoded, encoded
from .commands import Argument

if TYPE_CHECKING:
    from .store import RedisStore

REDIS_LIFE = 30 * 24 * 3600


class RedisCounts(SharedCounts):
    interval = 5

    def __init__(self, store: "RedisStore") -> None:
        self._store = store
        self._key = store.key("figures")
        self._read, self._update = (
            resources(__package__).joinpath("lua", name).read_text()
            for name in ("counts_read.lua", "counts_update.lua")
        )

    def read(self, *fields: Field) -> tuple[Counts, float]:
        seconds, microseconds, found = self._run(self._read, *map(encoded, fields))
        return decoded(zip(found[::2], found[1::2], strict=True)), int(seconds) + int(microseconds) / 1e6

    def update(self, add: Counts, put: Counts, drop: Iterable[Field]) -> int:
        arguments: list[Argument] = [REDIS_LIFE]
        for operation, counts in (("drop", dict.fromkeys(drop, 0.0)), ("put", put), ("add", add)):
            for field, number in counts.items():
                arguments += operation, encoded(field), number
        return int(self._run(self._update, *arguments))

    def _run(self, script: str, *arguments: Argument) -> Any:
        return self._store.call(self._key, "EVAL", script, 1, self._key, *arguments)
