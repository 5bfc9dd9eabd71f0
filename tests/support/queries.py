"""Assertions on both what a read returns and whether the database was asked.

A "read" is a function without arguments, or a queryset, which is copied for each evaluation.
"""

from contextlib import contextmanager
from contextvars import ContextVar

from django.db import connection, models
from django.db.backends.utils import CursorWrapper

import django_l2cache

TRANSACTION_CONTROL = ("BEGIN", "SAVEPOINT", "RELEASE SAVEPOINT", "ROLLBACK TO SAVEPOINT")

_recordings = ContextVar("recordings", default=())
_execute_with_wrappers = CursorWrapper._execute_with_wrappers


def _record_and_execute(cursor, sql, *args, **kwargs):
    for recording in _recordings.get():
        if not str(sql).startswith(TRANSACTION_CONTROL):
            recording.append(sql)
    return _execute_with_wrappers(cursor, sql, *args, **kwargs)


# Unlike an execute wrapper this covers every alias, and the threads that async code hands its queries to.
CursorWrapper._execute_with_wrappers = _record_and_execute


@contextmanager
def recorded_queries():
    """Yield a list that collects the SQL which this thread or task sends, without transaction control."""
    recording = []
    token = _recordings.set((*_recordings.get(), recording))
    try:
        yield recording
    finally:
        _recordings.reset(token)


@contextmanager
def after_next_query(action):
    """Run an action once, when this thread's next statement has run but its caller has not yet returned."""
    pending = [action]

    def wrapper(execute, *args):
        result = execute(*args)
        if pending:
            pending.pop()()
        return result

    with connection.execute_wrapper(wrapper):
        yield
    assert not pending, "the database was not asked"


def evaluate(read):
    result = read.all() if isinstance(read, models.QuerySet) else read()
    return list(result) if isinstance(result, models.QuerySet) else result


def counted(read):
    """Return the read's result and the number of queries that it took."""
    with recorded_queries() as queries:
        return evaluate(read), len(queries)


def hit(read):
    with recorded_queries() as queries:
        result = evaluate(read)
    assert not queries, "the database was asked"
    return result


def miss(read):
    result, queries = counted(read)
    assert queries, "the database was not asked"
    return result


def uncached(read):
    with django_l2cache.bypass():
        return miss(read)


def state_of(value, parents=()):
    """Make results comparable in full: == on instances sees only the primary key, and 1 == True."""
    if isinstance(value, models.Model):
        if any(value is parent for parent in parents):
            return "cycle", type(value), value.pk
        attributes = {**vars(value), "_state": (value._state.db, value._state.adding)}
        return type(value), state_of([attributes, value._state.fields_cache], (*parents, value))
    if isinstance(value, dict):
        return {key: state_of(item, parents) for key, item in value.items()}
    if isinstance(value, list | tuple | models.QuerySet):
        return type(value).__name__, [state_of(item, parents) for item in value]
    return type(value), value


def warm(read):
    """Get the read cached, prove that it is and that it equals the database's answer, and return that."""
    first = evaluate(read)
    again = hit(read)
    assert state_of(first) == state_of(again) == state_of(uncached(read))
    return again


def never_cached(read):
    """Prove that a repeat of the read asks the database, and return its result."""
    evaluate(read)
    return miss(read)


@contextmanager
def refreshed(*reads):
    """Warm the reads. The block must change each one's answer, and each must then be cached anew."""
    before = [state_of(warm(read)) for read in reads]
    yield
    for read, old in zip(reads, before, strict=True):
        assert state_of(warm(read)) != old, "the block did not change the answer"


@contextmanager
def kept(*reads):
    """Warm the reads. After the block each must still be a hit, and right."""
    for read in reads:
        warm(read)
    yield
    for read in reads:
        assert state_of(hit(read)) == state_of(uncached(read))
