"""One contender's side of the benchmark: it runs batches of calls when the parent asks."""

import hashlib
from dataclasses import dataclass
from time import perf_counter, process_time

import psycopg
from django.db import connection
from django.db.models import Model

from benchmarks.contenders import CACHED_MODELS
from benchmarks.process import set_up_django

# A fast contender repeats its batch, so that the wake-up of its process is a small part of the time.
SHORTEST_BATCH = 0.01


@dataclass(frozen=True)
class Batch:
    seconds: float
    calls: int
    statements: int


class StatementCounter:
    """Counts in the driver, below anything that a cache could wrap."""

    def __init__(self):
        self.count = 0
        execute = psycopg.Cursor.execute

        def counting_execute(*args, **kwargs):
            self.count += 1
            return execute(*args, **kwargs)

        psycopg.Cursor.execute = counting_execute


class Worker:
    def __init__(self, contender, place, cache_settings=None, cpu_time=False):
        set_up_django(place, cache_settings or contender.settings(place, CACHED_MODELS))
        from benchmarks.operations import Operations

        self.contender = contender
        self.clock = process_time if cpu_time else perf_counter
        self.operations = Operations(contender)
        self.statements = StatementCounter()

    def create_rows(self):
        from benchmarks.store import rows

        rows.create()
        connection.close()

    def prepare(self, workload):
        self.operations.prepare(workload)

    def digest(self, workload, batch):
        """Run a batch untimed, and hash all that it returned."""
        operation = getattr(self.operations, workload.operation)
        numbers = _numbers(workload, batch)
        results = [_plain(operation(n)) for n in numbers]
        if workload.group == "writes":
            results += [_plain(self.operations.get(n)) for n in (0, *numbers)]
        return hashlib.sha256(repr(results).encode()).hexdigest()

    def time(self, workload, batch):
        operation = getattr(self.operations, workload.operation)
        numbers = _numbers(workload, batch)
        if workload.group == "misses":
            self.contender.forget()
        calls, statements, start = 0, self.statements.count, self.clock()
        while True:
            for n in numbers:
                operation(n)
            calls += len(numbers)
            seconds = self.clock() - start
            if not workload.repeats or seconds >= SHORTEST_BATCH:
                return Batch(seconds, calls, self.statements.count - statements)


def _numbers(workload, batch):
    first = 0 if workload.repeats else batch * workload.calls
    return range(first, first + workload.calls)


def _plain(value):
    """A result with its instances opened up, related and prefetched ones too."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if not isinstance(value, Model):
        return value
    prefetched = getattr(value, "_prefetched_objects_cache", {})
    return (
        value._meta.label,
        [vars(value)[field.attname] for field in value._meta.concrete_fields],
        {name: _plain(related) for name, related in value._state.fields_cache.items()},
        {name: sorted(_plain(list(related))) for name, related in prefetched.items()},
    )
