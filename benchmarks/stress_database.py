"""
Readers use the version store "database" while other programs write, transactions stay open, writers are
killed, and the server is restarted and failed over. The servers are this program's own.

    python -m benchmarks.stress_database                           every scenario, briefly
    python -m benchmarks.stress_database faults --reads 1000000    one scenario, for that many reads
    python -m benchmarks.stress_database calm --audit              with every hit audited

A read is stale unless it lies between what the same connection got from the database just before it and just
after it. Values only rise, but for a crash that loses commits, and that ends every connection. The exit
status is 1 after a stale read or a false alarm of the audit, if a read or write fails on healthy servers, if
hits do not return, or if most of the reads that --reads asks for are not hits.
"""

import argparse
import logging
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext
from itertools import cycle

import django
from django.conf import settings
from django.db import Error, connections, models, transaction
from django.test import override_settings

import django_l2cache
from django_l2cache.runtime import current
from tests.support.standby import PrimaryAndStandby, wait_until

TABLES, OWNERS, ROWS = 4, 4, 16  # Row r belongs to owner r % OWNERS.
READERS = ["default", "default", "standby"]
THREADS = 2  # In each reader, which share its cache.
WRITERS = 3  # Each has rows of its own.
WRITES_PER_SECOND = 10  # For each writer.
READS_PER_ROUND = 25
OF_CACHE = ("revalidations", "audits", "mismatches")
COUNTS = ("reads", "hits", "stale", *OF_CACHE, "failures", "writes", "long transactions", "writers killed")

processes = multiprocessing.get_context("fork")


class Run:
    def __init__(self, tables):
        self.tables = tables
        self._supervisor = os.getpid()
        self._is_over = processes.RawValue("b")
        self.faults = processes.RawValue("q")  # Odd while one is under way.
        # Each worker has its own, so that one that is killed holds no lock.
        self._counts = processes.RawArray("q", (len(READERS) * THREADS + WRITERS) * len(COUNTS))

    def count(self, worker, name, more=1):
        self._counts[worker * len(COUNTS) + COUNTS.index(name)] += more

    def total(self, name):
        return sum(self._counts[COUNTS.index(name) :: len(COUNTS)])

    def hits(self):
        """An audited hit asks the database too."""
        return self.total("hits") + self.total("audits")

    def goes_on(self):
        return not self._is_over.value and os.path.exists(f"/proc/{self._supervisor}")

    def end(self):
        self._is_over.value = True

    @contextmanager
    def surviving_faults(self, worker, alias):
        """Only a fault of the servers excuses an error. The connection then starts anew."""
        connection = connections[alias]
        if connection.connection is None:
            connection.faults = self.faults.value
        try:
            yield
        except Exception as error:
            is_lost = isinstance(error, Error | connection.Database.Error)
            if not is_lost or (connection.faults == self.faults.value and connection.faults % 2 == 0):
                traceback.print_exc()
                self.count(worker, "failures")
            connection.close()
            time.sleep(0.05)


def values_in(connection, model):
    with connection.connection.cursor() as cursor:
        cursor.execute(f"SELECT value FROM {model._meta.db_table} ORDER BY id")
        return [value for (value,) in cursor.fetchall()]


@django_l2cache.cached("stress")
def value_in_range(model, alias, row):
    """A range depends on its whole table, so a write to another row has this revalidated."""
    return model.objects.using(alias).filter(id__range=(row, row)).get().value


def read_one(objects):
    """Return some rows' numbers, and the sum of their values."""
    row, kind = random.randrange(ROWS), random.random()
    if kind < 0.2:
        return [row], value_in_range(objects.model, objects.db, row)
    if kind < 0.5:
        return [row], objects.get(pk=row).value
    if kind < 0.9:
        rows = range(row % OWNERS, ROWS, OWNERS)
        return rows, sum(objects.filter(owner=rows[0]).values_list("value", flat=True))
    return range(ROWS), objects.aggregate(sum=models.Sum("value"))["sum"]


def read_round(run, worker, alias, queries):
    connection, model, kind = connections[alias], random.choice(run.tables), random.random()
    connection.ensure_connection()
    with transaction.atomic(alias) if kind < 0.2 else nullcontext():
        with connection.cursor() as cursor:
            if kind < 0.1:
                cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            cursor.execute("SELECT 1")
        answers, before, hits = [], values_in(connection, model), 0
        for _ in range(READS_PER_ROUND):
            queries.clear()
            answers.append(read_one(model.objects.using(alias)))
            hits += not queries
        after = values_in(connection, model)
    run.count(worker, "reads", len(answers))
    run.count(worker, "hits", hits)
    for rows, answer in answers:
        if not sum(before[row] for row in rows) <= answer <= sum(after[row] for row in rows):
            run.count(worker, "stale")


def read(run, worker, alias):
    queries, counters = [], current().namespace("stress").counters
    counted = {name: getattr(counters, name) for name in OF_CACHE}
    connections[alias].execute_wrappers.append(lambda execute, *args: queries.append(1) or execute(*args))
    while run.goes_on():
        with run.surviving_faults(worker, alias):
            read_round(run, worker, alias, queries)
        if worker % THREADS == 0:  # The threads of a process share its counters.
            for name in OF_CACHE:
                run.count(worker, name, (now := getattr(counters, name)) - counted[name])
                counted[name] = now


def keep_readers(run, first_worker, alias):
    with ThreadPoolExecutor(THREADS) as threads:
        for worker in range(first_worker, first_worker + THREADS):
            threads.submit(read, run, worker, alias)


def write_once(run, worker, own_rows):
    connection, model, kind = connections["default"], random.choice(run.tables), random.random()
    rows = random.sample(own_rows, random.choice([1, 1, 1, 3]))
    if kind < 0.3:
        with transaction.atomic() if kind < 0.15 else nullcontext():
            model.objects.filter(pk__in=rows).update(value=models.F("value") + 1)
        return
    connection.ensure_connection()
    with connection.connection.cursor() as cursor:  # As another program would: Django sees none of it.
        cursor.execute(f"BEGIN ISOLATION LEVEL {random.choice(['READ COMMITTED', 'REPEATABLE READ'])}")
        for row in rows:
            cursor.execute(f"UPDATE {model._meta.db_table} SET value = value + 1 WHERE id = {row}")
        if kind > 0.95:
            run.count(worker, "long transactions")
            time.sleep(random.uniform(0.2, 2))
        cursor.execute("ROLLBACK" if 0.9 < kind < 0.96 else "COMMIT")
        if random.random() < 0.03:  # Nearly a turn of the log's ring, so that cells are reused and contended.
            turn = f"FOR n IN 1..{random.randrange(4080, 4096)} LOOP PERFORM pg_current_xact_id(); COMMIT"
            cursor.execute(f"DO $$BEGIN {turn}; END LOOP; END$$")


def write(run, worker, own_rows):
    random.seed()
    for remaining in reversed(range(random.randrange(2, 20))):
        time.sleep(random.expovariate(WRITES_PER_SECOND))
        if not remaining:  # The signal has no handler, so it ends the process as abruptly as SIGKILL.
            signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-6, 0.002))
        with run.surviving_faults(worker, "default"):
            write_once(run, worker, own_rows)
            run.count(worker, "writes")
    signal.setitimer(signal.ITIMER_REAL, 0)


def keep_a_writer(run, worker, own_rows):
    while run.goes_on():
        writer = processes.Process(target=write, args=(run, worker, own_rows))
        writer.start()
        writer.join()
        if writer.exitcode:
            run.count(worker, "writers killed" if writer.exitcode == -signal.SIGALRM else "failures")


def restart(servers):
    servers.stop("primary")
    servers.start("primary")


def promote(servers):
    """The standby has missed a second of commits, whose ids are then given out again."""
    servers.stop("standby")
    time.sleep(1)
    servers.fail_over()


# Each scenario's store, its faults, and what it is.
SCENARIOS = {
    "control": ("file", [], "The file store, which sees no outside write. It must find stale reads."),
    "calm": ("database", [], "Outside writers, long transactions and killed writers."),
    "faults": (
        "database",
        [restart, promote],
        "Those, and the primary crashes or is replaced by its standby.",
    ),
}


def supervise(run, servers, faults, reads, calm):
    def await_hits():
        enough = run.hits() + 500
        wait_until(lambda: run.hits() >= enough or run.total("failures"))
        time.sleep(calm)

    await_hits()
    caused, upcoming = 0, cycle(faults)
    while (run.total("reads") < reads or caused < len(faults)) and not run.total("failures"):
        if faults:
            run.faults.value += 1
            next(upcoming)(servers)
            run.faults.value += 1
            caused += 1
        await_hits()
    wait_until(lambda: run.total("writes") >= 60 or run.total("failures"))
    return caused


def stress(name, servers, tables, reads, *, is_audited):
    """Run a scenario, print its figures, and tell whether it passed."""
    from tests.support.databases import install_triggers

    (store, faults, _), run, began = SCENARIOS[name], Run(tables), time.monotonic()
    with ExitStack() as stack:
        setting = {"NAMESPACES": {"stress": {"MODELS": ["benchmarks"], "TIMEOUT": None}}}
        setting |= {
            "VERSION_STORE": store,
            "VERSIONS_DIR": stack.enter_context(tempfile.TemporaryDirectory()),
            **({"AUDIT": 1} if is_audited else {}),
        }
        stack.enter_context(override_settings(L2CACHE=setting))
        install_triggers()
        servers.catch_up()
        connections.close_all()
        jobs = [(keep_readers, number * THREADS, alias) for number, alias in enumerate(READERS)]
        first_writer = len(READERS) * THREADS
        jobs += [(keep_a_writer, first_writer + n, range(n, ROWS, WRITERS)) for n in range(WRITERS)]
        for job, *arguments in jobs:
            worker = processes.Process(target=job, args=(run, *arguments))
            worker.start()
            stack.callback(worker.join)
            stack.callback(run.end)
        caused = supervise(run, servers, faults, reads or 5000, calm=10 if reads and faults else 1)
    counts = {name: run.total(name) for name in COUNTS}
    # An audited hit is never stale, so there the control must give mismatches instead.
    alarm = "mismatches" if is_audited else "stale"
    has_passed = (
        bool(counts[alarm]) if name == "control" else not counts["stale"] and not counts["mismatches"]
    )
    has_passed &= not counts["failures"]
    has_passed &= not reads or run.hits() > counts["reads"] / 2  # A short run is mostly warming up.
    figures = ", ".join(f"{count:,} {name}" for name, count in {**counts, "server faults": caused}.items())
    verdict = "passed" if has_passed else "FAILED"
    print(f"{name}: {verdict} in {time.monotonic() - began:.0f} s\n  {figures}", flush=True)
    return has_passed


def set_up(servers):
    """Configure Django for the servers, and return models whose tables are filled."""
    # Commits that are not waited for are seen by readers, and can then be lost.
    options = {"options": "-c synchronous_commit=off"}
    common = {"ENGINE": "django.db.backends.postgresql", "NAME": "postgres", "USER": "postgres"}
    databases = {
        alias: {**common, "HOST": "127.0.0.1", "PORT": servers.ports[server], "OPTIONS": options}
        for alias, server in (("default", "primary"), ("standby", "standby"))
    }
    apps = ["django_l2cache", "benchmarks"]
    settings.configure(DATABASES=databases, INSTALLED_APPS=apps, SECRET_KEY=os.urandom(32).hex())
    django.setup()
    logging.getLogger("django_l2cache").setLevel(logging.ERROR)  # Outages are expected here.

    def model(name, **fields):
        fields |= {"__module__": "benchmarks", "id": models.IntegerField(primary_key=True)}
        made = type(name, (models.Model,), fields)
        with connections["default"].schema_editor() as editor:
            editor.create_model(made)
        return made

    owner = model("Owner")
    owner.objects.bulk_create(map(owner, range(OWNERS)))
    tables = [
        model(f"Table{n}", owner=models.ForeignKey(owner, models.CASCADE), value=models.IntegerField())
        for n in range(TABLES)
    ]
    for table in tables:
        table.objects.bulk_create(table(id=row, owner_id=row % OWNERS, value=0) for row in range(ROWS))
    return tables


def main():
    listing = "\n".join(f"  {name:10}{scenario[2]}" for name, scenario in SCENARIOS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"scenarios:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("scenarios", nargs="*", metavar="scenario")
    parser.add_argument("--reads", type=int, help="go on, with further faults, until there are so many")
    parser.add_argument("--audit", action="store_true", help="audit every hit: none may raise a false alarm")
    arguments = parser.parse_args()
    names = arguments.scenarios or list(SCENARIOS)
    if unknown := set(names) - SCENARIOS.keys():
        parser.error(f"no scenario is named {', '.join(sorted(unknown))}; choose from {', '.join(SCENARIOS)}")
    with closing(PrimaryAndStandby(autovacuum=True, log=subprocess.DEVNULL)) as servers:
        tables = set_up(servers)
        results = [
            stress(name, servers, tables, arguments.reads, is_audited=arguments.audit) for name in names
        ]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
