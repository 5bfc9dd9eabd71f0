"""
A brief second connection, for the cache's own statements while the caller's is closed or in a transaction.

It does not come from Django's pool, and the caller waits for it only until a deadline. The caller's own
transaction may hold the last connection of a pool or a pooler, and would then wait for itself.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from django.db.backends.base.base import BaseDatabaseWrapper

from ..utils.clock import monotonic
from ..utils.threads import start_thread

T = TypeVar("T")

PATIENCE = 2.0
# An attempt that has outlasted PATIENCE keeps others from being made, until it ends or is this old.
HANG_COUNTS_FOR = 30.0

_attempts: set[tuple[int, str, float]] = set()  # The process, alias and start of each that is under way.


class SideConnections:
    """Opens connections to the database that `like` names now. Raises TimeoutError when none is to be had."""

    def __init__(self, like: BaseDatabaseWrapper) -> None:
        self._current, self._first = like.settings_dict, {**like.settings_dict}
        self._backend, self._alias = type(like), like.alias

    def call(self, work: Callable[[Any], T], patience: float | None = None) -> T:
        """Give the work a driver's connection, in a thread that may go on after the deadline."""

        def connect_and_work() -> T:
            with closing(_open(self._make_connection())) as raw:
                return work(raw)

        return self._wait_for(connect_and_work, patience or PATIENCE, discard=lambda result: None)

    @contextmanager
    def connect(self) -> Iterator[BaseDatabaseWrapper]:
        """Yield a connection that Django and the project have set up as they do any other."""
        connection: Any = self._make_connection()
        raw = self._wait_for(lambda: _open(connection), PATIENCE, discard=lambda late: late.close())
        connection.get_new_connection = lambda parameters: raw
        with closing(connection):
            connection.connect()
            yield connection

    def _make_connection(self) -> BaseDatabaseWrapper:
        """A project may change its password while it runs. A test runner may go on to another database."""
        is_same = all(self._current[name] == self._first[name] for name in ("HOST", "PORT", "NAME"))
        settings = self._current if is_same else self._first
        options = {name: value for name, value in settings["OPTIONS"].items() if name != "pool"}
        return self._backend({**settings, "OPTIONS": options, "AUTOCOMMIT": True}, self._alias)

    def _wait_for(self, task: Callable[[], T], patience: float, discard: Callable[[T], object]) -> T:
        place, now = (os.getpid(), self._alias), monotonic()
        if any(other[:2] == place and PATIENCE <= now - other[2] < HANG_COUNTS_FOR for other in [*_attempts]):
            raise TimeoutError("the database gives no second connection")
        outcomes: SimpleQueue[list[T] | Exception] = SimpleQueue()

        def attempt() -> None:
            _attempts.add((*place, now))
            try:
                outcome: list[T] | Exception = [task()]
            except Exception as error:
                outcome = error
            _attempts.discard((*place, now))
            outcomes.put(outcome)

        def discard_late_result() -> None:
            if isinstance(late := outcomes.get(), list):
                discard(late[0])

        if not start_thread(attempt, "l2cache-side"):
            attempt()
        try:
            outcome = outcomes.get(timeout=patience)
        except Empty:
            start_thread(discard_late_result, "l2cache-side")
            raise TimeoutError("a second connection did not answer in time") from None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome[0]


def _open(connection: Any) -> Any:
    """Avoid connect(), whose signal would run the project's code in a thread that is not the project's."""
    raw = connection.connection = connection.get_new_connection(connection.get_connection_params())
    try:
        connection._set_autocommit(True)
        if connection.vendor == "postgresql":  # A pooler accepts at once, and makes the first statement wait.
            role = connection.settings_dict["OPTIONS"].get("assume_role")
            fetch_all(raw, "SELECT pg_catalog.set_config('role', %s, false)" if role else "SELECT %s", [role])
    except BaseException:
        raw.close()
        raise
    return raw


def fetch_all(raw: Any, sql: str, *params: Sequence[object]) -> list[Any]:
    """Return the last statement's rows, out of sight of Django's query log and wrappers."""
    with closing(raw.cursor()) as cursor:
        cursor.execute(sql, *params)
        while hasattr(raw, "pgconn") and cursor.nextset():  # Only psycopg 3 begins with the first statement.
            pass
        return list(cursor.fetchall()) if cursor.description else []
