"""Stand-ins for a driver's cursor whose statement has not ended when execute() returns."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from ..db.state import ConnectionState


class Proxy:
    def __init__(self, cursor: Any) -> None:
        self._cursor: Any = cursor._cursor if isinstance(cursor, Proxy) else cursor

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cursor, name)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.fetchone, None)


class Drained(Proxy):
    """SQLite commits a write with RETURNING only once its last row is fetched. This fetches them at once."""

    def __init__(self, cursor: Any) -> None:
        super().__init__(cursor)
        self._rows = deque(self._cursor.fetchall())

    def execute(self, *args: Any) -> Any:
        self._rows.clear()
        return self._cursor.execute(*args)

    def executemany(self, *args: Any) -> Any:
        self._rows.clear()
        return self._cursor.executemany(*args)

    def fetchone(self) -> Any:
        return self._rows.popleft() if self._rows else self._cursor.fetchone()

    def fetchmany(self, size: int | None = None) -> Any:
        size = self._cursor.arraysize if size is None else size
        rows = [self._rows.popleft() for _ in range(min(size, len(self._rows)))]
        return rows or self._cursor.fetchmany(size)

    def fetchall(self) -> Any:
        return self.fetchmany(len(self._rows)) if self._rows else self._cursor.fetchall()

    def __next__(self) -> Any:
        return self._rows.popleft() if self._rows else next(self._cursor)


class Unfinished(Proxy):
    """MySQL answers for the first of several statements while the others run. The mark waits for them."""

    def __init__(self, cursor: Any, state: ConnectionState) -> None:
        super().__init__(cursor)
        self._state = state
        self._call = state.driver.running = object()

    def nextset(self) -> object:
        try:
            has_more = self._cursor.nextset()
        except self._state.driver.errors as error:  # An error ends the whole call.
            self._finish(error)
            raise
        if not has_more:
            self._finish()
        return has_more

    def close(self) -> None:
        try:
            # Not every driver's close() waits for the rest.
            while self._state.driver.running is self._call and self.nextset():
                pass
        finally:
            self._cursor.close()

    def _finish(self, error: BaseException | None = None) -> None:
        driver = self._state.driver
        if driver.running is self._call:
            self._state.finish_statements(is_outcome_known=error is None or driver.is_outcome_known(error))
            driver.running = None
