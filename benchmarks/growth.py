"""Whether the cache slows down as it or the database's log fills, and whether it keeps to MAX_BYTES."""

import itertools
import os
import subprocess
from contextlib import ExitStack
from dataclasses import replace

import psycopg

from benchmarks.catalogue import WORKLOADS, Workload
from benchmarks.contenders import CONTENDERS
from benchmarks.measure import Batch, Figure, Lineup, measure
from benchmarks.process import BenchmarkError, Process
from benchmarks.statements import sent
from benchmarks.worker import Worker

ENTRIES = (1000, 100_000)  # The second is the default SIZE.
LOG_ROWS = (1500, 20_000)  # Still ten times as many after the timed writes have added some hundreds.
MAX_BYTES = 8 * 2**20
GROWTH = {name: replace(WORKLOADS[name], budget=3) for name in ("get", "save")}
CATCH_UP = Workload("catch_up", "busy", "a hit after another program's write", "get", 20)


class FillingWorker(Worker):
    def __init__(self, place, max_bytes, cpu_time):
        contender = replace(CONTENDERS["l2cache"], namespace={"SIZE": 10**9, "MAX_BYTES": max_bytes})
        super().__init__("store", contender, place, cpu_time)

    def fill(self, entries):
        """Add results of a cached function of one row: as many queries would take minutes."""
        from django_l2cache import cached

        @cached("main")
        def price_of(quantity):
            return self.operations.get(0).price * quantity

        for quantity in range(entries):
            price_of(quantity)
        if _stats().size < entries:
            raise BenchmarkError(f"The cache holds {_stats().size} entries, not {entries}.")

    def overflow(self, rows):
        """Store results of `rows` rows until all have been replaced once; return the bytes gained."""
        from benchmarks.store.content import PRODUCTS
        from benchmarks.store.models import Product

        def read(n):
            # Twice, or the cache would give up storing what is never read again.
            for _ in range(2):
                products = Product.objects.filter(id__gt=n % (PRODUCTS - rows), stock__gt=-1 - n)
                list(products.order_by("id")[:rows])

        read(0)
        before = _resident_bytes()
        for n in itertools.count(1):
            read(n)
            if n % 10 == 0 and (stats := _stats()).evictions >= stats.size:
                break
        if not stats.size:
            raise BenchmarkError("Nothing was stored.")
        return _resident_bytes() - before


class LoggingWorker(Worker):
    """Another connection writes before each call, so that each must catch up with the log."""

    def __init__(self, place, cpu_time):
        super().__init__("store", CONTENDERS["l2cache-database"], place, cpu_time)
        self.outsider = psycopg.connect(dbname=place.database, autocommit=True)
        self.outsider.execute("SET synchronous_commit = off")

    def fill(self, rows):
        """The log keeps only some thousand rows for each table."""
        tables = ("category", "tag", "review", "customer", "order")
        writes = ";".join(f"UPDATE store_{table} SET id = id WHERE id = 1" for table in tables)
        for _ in range(100):
            if self.outsider.execute("SELECT count(*) FROM django_l2cache_log").fetchone()[0] >= rows:
                return
            for _ in range(100):
                self.outsider.execute(writes)
        raise BenchmarkError(f"The log does not grow to {rows} rows.")

    def time(self, workload, batch):
        seconds = 0
        sent.clear()
        for n in range(workload.calls):
            self.outsider.execute("UPDATE store_order SET step = step + 1 WHERE id = %s", [n + 1])
            start = self.clock()
            self.operations.get(0)
            seconds += self.clock() - start
        return Batch(seconds, workload.calls, sent["reads"])


def _filled(stack, services, contender, sizes, unit, factory, *args):
    workers = {}
    for size in sizes:
        process = Process(factory, services.place(CONTENDERS[contender], "store"), *args)
        workers[f"{size:,} {unit}"] = stack.enter_context(process)
        process.call("fill", size)
    return Lineup(workers, _give_up)


def _give_up(key, why):
    raise BenchmarkError(f"With {key}: {why}")


def growth(services, rounds, cpu_time):
    with ExitStack() as stack:
        workers = _filled(stack, services, "l2cache", ENTRIES, "entries", FillingWorker, 2**40, cpu_time)
        return {f"growth: {name}": measure(each, workers, rounds) for name, each in GROWTH.items()}


def memory(services, rounds, cpu_time):
    """The one round of each figure is the growth of the resident set, as a multiple of MAX_BYTES."""
    figures = {}
    for label, rows in (("1 row", 1), ("100 rows", 100)):
        with Process(
            FillingWorker, services.place(CONTENDERS["l2cache"], "store"), MAX_BYTES, False
        ) as worker:
            figures[label] = Figure([worker.call("overflow", rows) / MAX_BYTES])
    return {"memory": figures}


def catch_up(services, rounds, cpu_time):
    with ExitStack() as stack:
        workers = _filled(
            stack, services, "l2cache-database", LOG_ROWS, "rows in the log", LoggingWorker, cpu_time
        )
        return {"catch_up": measure(CATCH_UP, workers, rounds or 24)}


STUDIES = {study.__name__: study for study in (growth, memory, catch_up)}


def _stats():
    from django_l2cache import stats

    return stats()["main"]


def _resident_bytes():
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(os.getpid())])) * 1024
