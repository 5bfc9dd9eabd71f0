"""
An exception at any instruction of the package, as a signal handler can raise.

A run tries a seeded sample of the instructions. L2CACHE_TEST_INSTRUCTIONS sets how many of each operation's.
"""

import dis
import gc
import os
import random
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from django.db import connection, transaction
from django.db.models import F

import django_l2cache
from django_l2cache import cached, request_scope
from django_l2cache.engine.writes import PendingWrite
from django_l2cache.runtime import current
from tests.support.queries import counted, uncached
from tests.testapp.models import Counter

PACKAGE = str(Path(django_l2cache.__file__).parent)
NOP = dis.opmap["NOP"]
SAMPLE = int(os.environ.get("L2CACHE_TEST_INSTRUCTIONS", 40))


class SoftLimit(Exception):
    """As Celery's."""


class Timeout(BaseException):
    """As gevent's, and KeyboardInterrupt."""


def interrupted(operation, at, kind):
    """Raise before the operation's nth instruction. Return how many ran, and whether the caller got it."""
    count, raised = 0, []

    def trace(frame, event, argument):
        nonlocal count
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        frame.f_trace_opcodes = True
        # The compiler leaves a NOP outside every `try`, since no signal is handled there.
        if event == "opcode" and frame.f_code.co_code[frame.f_lasti] != NOP and (count := count + 1) == at:
            raised.append(f"{frame.f_code.co_filename}:{frame.f_lineno}")
            raise kind
        return trace

    # Python itself drops an exception that strikes a finalizer, such as a generator's.
    hook, sys.unraisablehook = sys.unraisablehook, lambda event: raised.clear()
    try:
        sys._getframe().f_trace_opcodes = True  # Or Python 3.12 sends no such events.
        sys.settrace(trace)
        try:
            operation()
        finally:
            sys.settrace(None)
    except kind:
        return count, raised[0], True
    finally:
        sys.unraisablehook = hook
    return count, "".join(raised), not raised


def value():
    return Counter.objects.get(pk=1).value


def values():
    return list(Counter.objects.values_list("value", flat=True))


cached_value = cached("library")(value)


def add():
    Counter.objects.filter(pk=1).update(value=F("value") + 1)


@transaction.atomic
def add_in_transaction():
    counter = Counter.objects.get(pk=1)
    counter.value += 1
    counter.save()
    values()


def look_and_add():
    current().leases.look_again()
    add()


OPERATIONS = {
    "hit": (None, value),
    "miss": (add, value),
    "function": (add, cached_value),
    "request": (add, request_scope(lambda: (value(), value()))),
    "refresh": (None, lambda: Counter(pk=1).refresh_from_db()),
    "write": (None, add),
    "transaction": (None, add_in_transaction),
    "lease": (None, look_and_add),
}


def reset_connection():
    """An interruption inside atomic()'s own code leaves it open, with or without the cache."""
    if not connection.get_autocommit() or getattr(connection.connection, "in_transaction", False) is True:
        connection.in_atomic_block, connection.savepoint_ids, connection.atomic_blocks = False, [], []
        with suppress(Exception):
            connection.close()


def faults():
    """Each read must be right, and at its second time a hit: no lock, mark or bypass has been left."""
    for read in (value, values, cached_value):
        first, (second, queries) = read(), counted(read)
        if not first == second == uncached(read):
            yield f"{read.__name__} is stale"
        elif queries:
            yield f"{read.__name__} is not cached"


@pytest.mark.filterwarnings("ignore:unclosed database:ResourceWarning")  # Interrupted just as it opened.
@pytest.mark.parametrize("name", OPERATIONS)
def test_an_interruption_reaches_the_caller_and_leaves_nothing_behind(database, configure, other, name):
    configure(BLOCKING=True)
    prepare, operation = OPERATIONS[name]
    Counter.objects.create(pk=1)

    def attempt(at, kind):
        if prepare:
            prepare()
        return interrupted(operation, at, kind)

    for _ in range(3):  # Until what is worked out once has been.
        assert list(faults()) == []
        total, _, _ = attempt(0, SoftLimit)
    assert total > 100
    chance = random.Random(name)
    for at in sorted(chance.sample(range(1, total + 1), min(SAMPLE, total))):
        _, place, has_arrived = attempt(at, chance.choice([SoftLimit, TimeoutError, Timeout]))
        assert has_arrived, f"swallowed at {place}"
        assert not current().caches["library"].blocking._loads, f"a claim stays after {place}"
        reset_connection()
        assert other.run(lambda: list(faults())) == list(faults()) == [], place
    gc.collect()


def test_a_write_that_is_interrupted_and_then_committed_is_announced(database, other):
    Counter.objects.create(pk=1)
    for _ in range(2):
        with transaction.atomic():
            total, _, _ = interrupted(add_by_sql, 0, SoftLimit)
    for at in sorted(random.Random(0).sample(range(1, total + 1), min(SAMPLE, total))):
        assert list(faults()) == []
        with transaction.atomic():
            _, place, has_arrived = interrupted(add_by_sql, at, SoftLimit)
            assert has_arrived and value() == uncached(value), place
        assert other.run(lambda: list(faults())) == [], place


def test_an_interruption_just_before_the_commit_undoes_the_transaction(database, other, monkeypatch):
    def interrupt(pending_write):
        raise Timeout

    Counter.objects.create(pk=1)
    before, hooks = value(), []
    with monkeypatch.context() as patch, pytest.raises(Timeout), transaction.atomic():
        add()
        transaction.on_commit(lambda: hooks.append("ran"))
        patch.setattr(PendingWrite, "begin", interrupt)
    assert connection.get_autocommit() and uncached(value) == before
    assert other.run(lambda: list(faults())) == list(faults()) == []
    add_in_transaction()
    assert value() == before + 1 and hooks == []


def add_by_sql():
    """Unlike update(), it does not mark the transaction for rollback when it raises."""
    with connection.cursor() as cursor:
        cursor.execute("UPDATE testapp_counter SET value = value + 1")
