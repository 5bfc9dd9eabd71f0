"""Makes TestCase run in autocommit, where reads reach the second level and writes must invalidate it."""

import sqlite3
from collections import deque
from contextlib import ExitStack, closing
from unittest.mock import patch

from django.db import connections
from django.test import TestCase


class LogWithoutTransactions(deque):
    """Tests that count queries were not written to expect BEGIN and COMMIT among them."""

    def append(self, query):
        if query["sql"] not in ("BEGIN", "COMMIT", "ROLLBACK"):
            super().append(query)


def isolate_tests_by_copying(after_restore):
    """Replace each wrapping transaction with a copy of the SQLite database that is put back afterwards."""

    def restore(alias, saved, database, state):
        # After a test that wrote nothing, the next one starts with a warm cache.
        if state_of(database) != state:
            saved.backup(database)
            after_restore(using=alias)

    def copy(cls):
        undo = ExitStack()
        for alias in cls._databases_names():
            connections[alias].ensure_connection()
            database = connections[alias].connection
            saved = undo.enter_context(closing(sqlite3.connect(":memory:")))
            database.backup(saved)
            undo.callback(restore, alias, saved, database, state_of(database))
            log = LogWithoutTransactions(maxlen=connections[alias].queries_limit)
            undo.enter_context(patch.object(connections[alias], "queries_log", log))
        return undo

    TestCase._enter_atomics = classmethod(copy)
    TestCase._rollback_atomics = classmethod(lambda cls, undo: undo.close())


def state_of(database):
    return database.total_changes, database.execute("PRAGMA schema_version").fetchone()
