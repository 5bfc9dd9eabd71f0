"""The shared figures, in a table of the project's first PostgreSQL database."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from hashlib import blake2b
from threading import local

from django.db.backends.base.base import BaseDatabaseWrapper

from ..base import StoreError
from ..counts import Counts, Field, SharedCounts, decoded, encoded
from .borrowing import borrowed
from .log import FIGURES, select_home
from .wire import array, ask, identifier, is_idle, literal

LOCK = int.from_bytes(b"l2cacheF")


class DatabaseCounts(SharedCounts):
    interval = 10

    def __init__(
        self, alias: str | None, log_schema: str | None, project: str, is_elsewhere: Callable[[], bool]
    ) -> None:
        self._alias, self._project, self._is_elsewhere = alias, project, is_elsewhere
        self._log_schema, self._thread = log_schema, local()

    @contextmanager
    def visit(self) -> Iterator[None]:
        if self._is_elsewhere():
            raise StoreError("The settings no longer name a database that this process has read.")
        with self._table() as self._thread.table:
            try:
                yield
            finally:
                self._thread.table = None

    def read(self, *fields: Field) -> tuple[Counts, float]:
        chosen = f"AND digest = ANY ({array(map(self._digest, fields))})" if fields else ""
        with self._table() as (connection, table):
            text = ask(
                connection,
                f"""(SELECT json_build_array(json_agg(json_build_array(field, number)),
                date_part('epoch', clock_timestamp()))::text
                FROM {table} WHERE project = {literal(self._project)} {chosen})""",
            )
        pairs, now = json.loads(text)
        return decoded(pairs or ()), now

    def update(self, add: Counts, put: Counts, drop: Iterable[Field]) -> int:
        project = literal(self._project)
        with self._table() as (connection, table):
            statements = [
                # An admin's transaction may hold the lock, and itself be waiting for this thread.
                *(["SET LOCAL synchronous_commit = off;SET LOCAL lock_timeout = '1s'"] * is_idle(connection)),
                # Writers take turns, as two that lock the same rows in different orders would deadlock.
                f"DO 'BEGIN PERFORM pg_catalog.pg_advisory_xact_lock({LOCK}); END'",
                f"DELETE FROM {table} WHERE digest = ANY ({array(map(self._digest, drop))})",
            ]
            for counts, old in ((put, "0"), (add, "figures.number")):
                if rows := ",".join(
                    f"('{self._digest(field)}',{project},{literal(encoded(field))},'{float(number)!r}')"
                    for field, number in counts.items()
                ):
                    statements.append(
                        f"INSERT INTO {table} AS figures VALUES {rows} "
                        f"ON CONFLICT (digest) DO UPDATE SET number = {old} + excluded.number"
                    )
            count = f"(SELECT count(*)::text FROM {table} WHERE project = {project})"
            return int(ask(connection, count, after=statements))

    def _digest(self, field: Field) -> str:
        """A field can be too long for an index."""
        return blake2b(encoded((self._project, *field)).encode(), digest_size=16).hexdigest()

    @contextmanager
    def _table(self) -> Iterator[tuple[BaseDatabaseWrapper, str]]:
        if (visited := getattr(self._thread, "table", None)) and visited[0].connection is not None:
            yield visited
            return
        if self._alias is None:
            raise StoreError("The project has no PostgreSQL database.")
        with borrowed(self._alias) as connection:
            if not (home := ask(connection, select_home(self._log_schema))):
                raise StoreError("The store is not installed. Run manage.py l2cache install.")
            yield connection, identifier(home, FIGURES)
