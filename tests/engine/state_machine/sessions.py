"""A connection in a thread of its own, which can be stopped in the middle of a read or a commit."""

import threading
from contextlib import contextmanager
from queue import SimpleQueue
from unittest import mock

from django.conf import settings
from django.db import IntegrityError, OperationalError, connection, connections, transaction

import django_l2cache
from django_l2cache.stores.base import Mark
from django_l2cache.stores.postgres.store import LogMark
from tests.support.threads import PATIENCE

AFTER_SELECT, BEFORE_COMMIT, AFTER_COMMIT = "after SELECT", "before COMMIT", "after COMMIT"

# One session runs at a time, so a lock that is taken would never be released: fail instead of waiting.
REFUSE_TO_WAIT = {
    "sqlite": {"timeout": 0},
    "postgresql": {"options": "-c lock_timeout=1ms -c synchronous_commit=off"},
    "mysql": {"init_command": "SET innodb_lock_wait_timeout = 0"},
}

_this_thread = threading.local()


class Rollback(Exception):
    pass


def repeatable_read_options():
    if connection.vendor == "postgresql":  # Its two drivers number the levels differently.
        from django.db.backends.postgresql.psycopg_any import IsolationLevel

        return {"isolation_level": IsolationLevel.REPEATABLE_READ}
    # Each of SQLite's transactions has a snapshot.
    return {"isolation_level": "repeatable read"} if connection.vendor == "mysql" else {}


@contextmanager
def manual_transaction():
    transaction.set_autocommit(False)
    try:
        yield
        transaction.commit()
    except BaseException:
        transaction.rollback()
        raise
    finally:
        transaction.set_autocommit(True)


class Session:
    """Call `do` from the test's thread. The methods below `finish` are for `do` to run."""

    def __init__(self, thread, *, repeatable_read=False):
        self._thread = thread
        self._stop_at = self._unfinished = self._request = None
        self._stopped, self._released = SimpleQueue(), SimpleQueue()
        self.blocks = []  # The transaction, then its savepoints.
        self.do(self._connect, repeatable_read)

    def do(self, function, *args, stop_at=None):
        """Finish what was stopped, then run the function to its end or to the point `stop_at`."""
        self.finish()
        self._stop_at = stop_at
        self._unfinished = self._thread.start(function, *args)
        self._unfinished.add_done_callback(lambda _: self._stopped.put(False))
        if not self._stopped.get(timeout=PATIENCE):
            self._collect()

    @property
    def is_stopped(self):
        return self._unfinished is not None

    def finish(self):
        if self._unfinished:
            self._released.put(None)
            self._stopped.get(timeout=PATIENCE)
            self._collect()

    def begin(self, outermost):
        block = transaction.atomic() if self.blocks else outermost()
        block.__enter__()
        self.blocks.append(block)

    def commit(self):
        if self.blocks:
            with self._recovering():
                self.blocks.pop().__exit__(None, None, None)

    def roll_back(self):
        if self.blocks:
            self.blocks.pop().__exit__(Rollback, Rollback(), None)
        if connection.needs_rollback and self.blocks:
            self.roll_back()

    def write(self, function, *args):
        with self._recovering():
            function(*args)

    def toggle_request(self):
        request, self._request = self._request, None
        if request:
            request.__exit__(None, None, None)
        else:
            self._request = django_l2cache.request_scope()
            self._request.__enter__()

    def reconnect(self):
        if not self.blocks:
            connection.close()

    def leave_everything(self):
        while self.blocks:
            self.roll_back()
        if self._request:
            self.toggle_request()

    def reach(self, point):
        if point == self._stop_at:
            self._stop_at = None
            self._stopped.put(True)
            self._released.get(timeout=PATIENCE)

    @contextmanager
    def _recovering(self):
        """The database may refuse: a row is locked or was changed after the snapshot, a key is taken."""
        try:
            yield
        except (IntegrityError, OperationalError):
            self.roll_back()

    def _collect(self):
        finished, self._unfinished = self._unfinished, None
        finished.result()

    def _connect(self, repeatable_read):
        _this_thread.session = self
        options = {**connection.settings_dict["OPTIONS"], **REFUSE_TO_WAIT[connection.vendor]}
        if repeatable_read:
            options |= repeatable_read_options()
        wrapper = connections["default"]
        wrapper.settings_dict = {**wrapper.settings_dict, "OPTIONS": options}
        wrapper.execute_wrappers.append(self._watch_selects)

    def _watch_selects(self, execute, sql, *args):
        result = execute(sql, *args)
        if sql.startswith("SELECT"):
            self.reach(AFTER_SELECT)
        return result


@contextmanager
def stoppable_commits():
    """Let sessions stop on either side of the database's COMMIT, between the writer's two steps."""
    kind = LogMark if settings.TEST_STORE == "database" else Mark
    place, lift = kind.place, kind.lift

    def reach(point):
        if session := getattr(_this_thread, "session", None):
            session.reach(point)

    def place_and_stop(mark):
        place(mark)
        reach(BEFORE_COMMIT)

    def stop_and_lift(mark):
        reach(AFTER_COMMIT)
        lift(mark)

    with mock.patch.multiple(kind, place=place_and_stop, lift=stop_and_lift):
        yield
