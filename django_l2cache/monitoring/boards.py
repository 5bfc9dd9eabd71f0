"""Where processes keep their shared figures: a file beside the versions, or a hash in Redis."""

import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from importlib.resources import files as resources
from pathlib import Path
from time import time
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from ..runtime import Runtime
from ..versions import directory as files
from ..versions.base import StoreError
from .tally import Field, Tally

if TYPE_CHECKING:
    from ..versions.redis import RedisStore

REDIS_LIFE = 30 * 24 * 3600


class Board(ABC):
    """A shared tally. Its methods raise StoreError."""

    interval: float  # Seconds between a process's reports.

    @abstractmethod
    def read(self, *fields: Field) -> tuple[Tally, float]:
        """Return these fields, or all if none are named, and the time on the board's clock."""

    @abstractmethod
    def update(self, add: Tally, put: Tally, drop: Iterable[Field]) -> int:
        """Make the changes in one step, and return the number of fields."""


class FileBoard(Board):
    interval = 2

    def __init__(self, directory: Path, project: str) -> None:
        self._path = directory / f"figures-{quote(project, safe='')}.json"

    def read(self, *fields: Field) -> tuple[Tally, float]:
        stored = self._load()
        names = list(map(_encoded, fields)) or stored
        return _decoded((name, stored.get(name)) for name in names), time()

    def update(self, add: Tally, put: Tally, drop: Iterable[Field]) -> int:
        try:
            with open(files.open_shared(self._path.with_suffix(".lock")), "rb") as lock:
                files.lock(lock.fileno())
                try:
                    return self._rewrite(add, put, drop)
                finally:
                    files.unlock(lock.fileno())
        except OSError as error:
            raise StoreError(f"Cannot write {self._path}: {error}") from error

    def _rewrite(self, add: Tally, put: Tally, drop: Iterable[Field]) -> int:
        stored = self._load()
        for field in drop:
            stored.pop(_encoded(field), None)
        stored |= {_encoded(field): number for field, number in put.items()}
        for field, amount in add.items():
            name = _encoded(field)
            stored[name] = stored.get(name, 0) + amount
        # Replaced whole, so that readers need no lock and a killed writer leaves the old figures.
        draft = self._path.with_suffix(".new")
        with open(files.open_shared(draft), "w", encoding="ascii") as file:
            file.write(json.dumps(stored))
            file.truncate()
        os.replace(draft, self._path)
        return len(stored)

    def _load(self) -> dict[str, float]:
        try:
            stored = json.loads(self._path.read_bytes())
            return {name: number for name, number in stored.items() if 0 <= number < math.inf}
        except (FileNotFoundError, ValueError, TypeError, AttributeError):  # Damaged figures start again.
            return {}
        except OSError as error:
            raise StoreError(f"Cannot read {self._path}: {error}") from error


class RedisBoard(Board):
    interval = 5

    def __init__(self, store: "RedisStore") -> None:
        self._store = store
        self._key = store.key("figures")
        self._read, self._update = (
            resources(__package__).joinpath(name).read_text() for name in ("read.lua", "update.lua")
        )

    def read(self, *fields: Field) -> tuple[Tally, float]:
        seconds, microseconds, found = self._run(self._read, *map(_encoded, fields))
        return _decoded(zip(found[::2], found[1::2], strict=True)), int(seconds) + int(microseconds) / 1e6

    def update(self, add: Tally, put: Tally, drop: Iterable[Field]) -> int:
        arguments: list[Any] = [REDIS_LIFE]
        for operation, tally in (("drop", dict.fromkeys(drop, 0.0)), ("put", put), ("add", add)):
            for field, number in tally.items():
                arguments += operation, _encoded(field), number
        return int(self._run(self._update, *arguments))

    def _run(self, script: str, *arguments: Any) -> Any:
        return self._store.call(self._key, "EVAL", script, 1, self._key, *arguments)


def board_of(runtime: Runtime) -> Board:
    if runtime.redis is not None:
        return RedisBoard(runtime.redis)
    return FileBoard(Path(runtime.versions.location).parent, runtime.config.key_prefix)


def _encoded(field: Field) -> str:
    return json.dumps(field)


def _decoded(pairs: Iterable[tuple[Any, Any]]) -> Tally:
    """Keep the pairs that are well formed."""
    tally: Tally = {}
    for name, number in pairs:
        with suppress(ValueError, TypeError):
            field = tuple(json.loads(name))
            if set(map(type, field)) == {str} and 0 <= float(number) < math.inf:
                tally[field] = float(number)
    return tally
