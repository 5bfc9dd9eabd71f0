"""The shared figures, in a file beside the versions."""

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

from ...utils.clock import time
from ...utils.interrupts import reraise_interrupt
from ..base import StoreError
from ..counts import Counts, Field, SharedCounts, decoded, encoded
from . import directory as files


class FileCounts(SharedCounts):
    interval = 2

    def __init__(self, directory: Path, project: str, *, is_default: bool) -> None:
        self._is_default = is_default
        self._path = directory / f"figures-{quote(project, safe='')}.json"

    def read(self, *fields: Field) -> tuple[Counts, float]:
        stored = self._load()
        names = list(map(encoded, fields)) or stored
        return decoded((name, stored[name]) for name in names if name in stored), time()

    def update(self, add: Counts, put: Counts, drop: Iterable[Field]) -> int:
        lock_path = self._path.with_suffix(".lock")
        try:
            files.prepare_directory(self._path.parent, is_default=self._is_default)
            with open(files.open_shared(lock_path), "rb") as lock:
                if files.lock(lock.fileno()):
                    try:
                        return self._rewrite(add, put, drop)
                    finally:  # Windows may keep the lock of a closed file for a while.
                        files.unlock(lock.fileno())
            lock_path.unlink(missing_ok=True)
            raise TimeoutError("a stopped process held its lock")
        except OSError as error:
            reraise_interrupt(error)
            raise StoreError(f"Cannot write {self._path}: {error}") from error

    def _rewrite(self, add: Counts, put: Counts, drop: Iterable[Field]) -> int:
        stored = self._load()
        for field in drop:
            stored.pop(encoded(field), None)
        stored |= {encoded(field): number for field, number in put.items()}
        for field, amount in add.items():
            name = encoded(field)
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
