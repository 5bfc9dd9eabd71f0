"""Counts this process's statements in the driver, below anything that a cache could wrap."""

from collections import Counter
from contextlib import contextmanager

import psycopg

sent = Counter()  # by the fields of Batch


def start_counting():
    execute = psycopg.Cursor.execute

    def counting_execute(cursor, query, *args, **kwargs):
        text = query if isinstance(query, str) else repr(query)
        if "l2cache_" in text:
            sent["own"] += 1
        else:
            sent["writes" if text.startswith(("INSERT", "UPDATE", "DELETE")) else "reads"] += 1
        return execute(cursor, query, *args, **kwargs)

    psycopg.Cursor.execute = counting_execute


@contextmanager
def writing():
    """cacheops reads a row before it is saved. That is a cost of the write, and not a miss."""
    reads = sent["reads"]
    yield
    sent["writes"] += sent["reads"] - reads
    sent["reads"] = reads
