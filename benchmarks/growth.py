"""Whether the one-host cache slows down as it fills, and whether it keeps to MAX_BYTES."""

import itertools
import os
import subprocess
from dataclasses import dataclass

from benchmarks.catalogue import WORKLOADS
from benchmarks.contenders import CACHED_MODELS, CONTENDERS
from benchmarks.measure import BenchmarkError, measure, require_expected_statements
from benchmarks.process import Process
from benchmarks.worker import Worker

FEW_ENTRIES = 1000
MAX_BYTES = 8 * 2**20
CONTENDER = CONTENDERS["l2cache"]


@dataclass(frozen=True)
class Growth:
    times: dict  # workload name -> entries -> Figure
    memory: dict  # kind of entry -> growth of the resident set, as a multiple of MAX_BYTES


class GrowingWorker(Worker):
    def __init__(self, place, max_bytes):
        options = {"SIZE": 10**9, "MAX_BYTES": max_bytes}
        super().__init__(CONTENDER, place, CONTENDER.settings(place, CACHED_MODELS, **options))

    def fill(self, entries):
        """Add results of a cached function of one row: a million queries would take many minutes."""
        from django_l2cache import cached

        @cached("store")
        def price_of(quantity):
            return self.operations.get(0).price * quantity

        for quantity in range(entries):
            price_of(quantity)
        if _stats().size < entries:
            raise BenchmarkError(f"growth: the cache holds {_stats().size} entries, not {entries}.")

    def overflow(self, rows):
        """Store results of `rows` rows until all have been replaced once; return the bytes gained."""
        from benchmarks.store.models import Product
        from benchmarks.store.rows import PRODUCTS

        def read(n):
            products = Product.objects.filter(id__gt=n % (PRODUCTS - rows), stock__gt=-1 - n)
            list(products.order_by("id")[:rows])

        read(0)
        before = _resident_bytes()
        for n in itertools.count(1):
            read(n)
            if n % 10 == 0 and (stats := _stats()).evictions >= stats.size:
                break
        if not stats.size:
            raise BenchmarkError("growth: nothing was stored.")
        return _resident_bytes() - before


def measure_growth(services, template, rounds, entries):
    def start(max_bytes):
        return Process(GrowingWorker, services.place(CONTENDER, template), max_bytes)

    with start(2**40) as small, start(2**40) as large:
        runners = {FEW_ENTRIES: small, entries: large}
        for count, runner in runners.items():
            runner.call("fill", count)
        times = {}
        for workload in (WORKLOADS["get"], WORKLOADS["save"]):
            times[workload.name] = measure(workload, runners, rounds)
            for figure in times[workload.name].values():
                require_expected_statements(workload, CONTENDER, figure)
    memory = {}
    for label, rows in (("1 row", 1), ("100 rows", 100)):
        with start(MAX_BYTES) as runner:
            memory[f"{label}, {MAX_BYTES // 2**20} MiB in all"] = runner.call("overflow", rows) / MAX_BYTES
    return Growth(times, memory)


def _stats():
    from django_l2cache import stats

    return stats()["store"]


def _resident_bytes():
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(os.getpid())])) * 1024
