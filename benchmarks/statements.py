"""Counts this process's statements in the driver, below anything that a cache could wrap."""

import sys
import threading
from collections import Counter
from contextlib import contextmanager

import psycopg

sent = Counter()  # by the fields of Batch


def start_counting():
    execute, main_thread = psycopg.Cursor.execute, threading.get_ident()

    def count(kind):
        if threading.get_ident() == main_thread:  # Another one reports l2cache's figures every few seconds.
            sent[kind] += 1

    def counting_execute(cursor, query, *args, **kwargs):
        text = query if isinstance(query, str) else repr(query)
        is_write = text.startswith(("INSERT", "UPDATE", "DELETE"))
        count("own" if "l2cache_" in text else "writes" if is_write else "reads")
        return execute(cursor, query, *args, **kwargs)

    psycopg.Cursor.execute = counting_execute

    # The database store talks to libpq without a cursor.
    if wire := sys.modules.get("django_l2cache.stores.postgres.wire"):
        value_of = wire._value_of

        def counting_value_of(*args):
            count("own")
            return value_of(*args)

        wire._value_of = counting_value_of


@contextmanager
def writing():
    """cacheops reads a row before it is saved. That is a cost of the write, and not a miss."""
    reads = sent["reads"]
    yield
    sent["writes"] += sent["reads"] - reads
    sent["reads"] = reads
