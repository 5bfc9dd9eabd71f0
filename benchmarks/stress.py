"""
Reader and writer processes share one cache, while writers are killed and Redis is killed, paused and failed
over. A read is stale if it is older than a write that was committed before the read began.

    python benchmarks/stress.py                          every scenario, briefly
    python benchmarks/stress.py host --reads 1000000     one scenario, for that many reads
    python benchmarks/stress.py host --audit             with every hit audited

The exit status is 1 after a stale or failed read, a failed or lost write, a false alarm of the audit, or if
hits do not return.
"""

import argparse
import logging
import multiprocessing
import os
import random
import re
import signal
import sqlite3
import sys
import tempfile
import time
import traceback
from contextlib import ExitStack, closing, nullcontext
from itertools import cycle
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parent.parent)

import django  # noqa: E402
from django.conf import settings  # noqa: E402
from django.db import connection, models, transaction  # noqa: E402
from django.test import override_settings  # noqa: E402

import django_l2cache  # noqa: E402
from django_l2cache.runtime import current  # noqa: E402
from tests.support import redis_servers  # noqa: E402
from tests.support.redis_servers import eventually  # noqa: E402

# A killed writer's mark keeps its table out of the cache for some seconds, so there are many tables.
TABLES, ROWS = 32, 4
READERS, WRITERS = 2, 2
WRITES_PER_SECOND = 10  # For each writer.
WRITES_PER_LIFE = 10  # On average.
REDIS_TIMEOUT = 1
COUNTS = (
    "reads",
    "hits",
    "revalidations",
    "audits",
    "mismatches",
    "stale",
    "failed reads",
    "writes",
    "failed writes",
    "lost writes",
    "writers killed",
)

processes = multiprocessing.get_context("fork")


class Run:
    """What the processes of a scenario share. Each number in it has one writer, so it needs no lock."""

    def __init__(self, tables, *, is_blind):
        self.tables = tables
        self.is_blind = is_blind
        self._supervisor = os.getpid()
        self._is_over = processes.RawValue("b")
        self._counts = processes.RawArray("q", (READERS + WRITERS) * len(COUNTS))
        self.committed = processes.RawArray("q", TABLES * ROWS)  # The least value that each row can have.

    def count(self, worker, name, more=1):
        self._counts[worker * len(COUNTS) + COUNTS.index(name)] += more

    def total(self, name):
        return sum(self._counts[COUNTS.index(name) :: len(COUNTS)])

    def goes_on(self):
        return not self._is_over.value and os.getppid() == self._supervisor

    def has_failed(self):
        return any(map(self.total, ("failed reads", "failed writes", "lost writes")))

    def end(self):
        self._is_over.value = True


@django_l2cache.cached("stress")
def values_in_two_tables(model, other, row):
    """A range depends on its whole table, so a write to another row has this revalidated."""
    return [each.objects.filter(id__range=(row, row)).get().value for each in (model, other)]


def read(run, worker):
    queries = []

    def note_query(execute, sql, *args):
        if sql.startswith("SELECT"):
            queries.append(sql)
        return execute(sql, *args)

    connection.execute_wrappers.append(note_query)
    counters = current().namespace("stress").counters
    while run.goes_on():
        table, row, kind = random.randrange(TABLES), random.randrange(ROWS), random.random()
        objects, least = run.tables[table].objects, run.committed[table * ROWS : (table + 1) * ROWS]
        other = (table + 1) % TABLES
        least_in_other = run.committed[other * ROWS + row]
        queries.clear()
        before = {name: getattr(counters, name) for name in ("revalidations", "audits", "mismatches")}
        try:
            with transaction.atomic() if random.random() < 0.05 else nullcontext():
                if kind < 0.2:
                    value, other_value = values_in_two_tables(run.tables[table], run.tables[other], row)
                    is_stale = value < least[row] or other_value < least_in_other
                elif kind < 0.6:
                    is_stale = objects.get(pk=row).value < least[row]
                elif kind < 0.9:
                    values = objects.order_by("pk").values_list("value", flat=True)
                    is_stale = any(value < bound for value, bound in zip(values, least, strict=True))
                else:
                    is_stale = objects.aggregate(sum=models.Sum("value"))["sum"] < sum(least)
        except Exception:
            traceback.print_exc()
            run.count(worker, "failed reads")
            return
        run.count(worker, "reads")
        if is_stale:
            run.count(worker, "stale")
        for name, count in before.items():
            run.count(worker, name, getattr(counters, name) - count)
        if not queries or counters.audits > before["audits"]:
            run.count(worker, "hits")


def keep_a_writer(run, worker):
    """Start one writer after another, and after each compare its rows with what it was told."""
    own_rows = range(worker - READERS, ROWS, WRITERS)
    while run.goes_on() and not run.has_failed():
        writer = processes.Process(target=write, args=(run, worker, own_rows))
        writer.start()
        writer.join()
        if writer.exitcode:
            run.count(worker, "writers killed" if writer.exitcode == -signal.SIGALRM else "failed writes")
        with closing(connect()) as database:
            for table, model in enumerate(run.tables):
                values = dict(database.execute(f"SELECT id, value FROM {model._meta.db_table}"))
                for row in own_rows:
                    if values[row] < run.committed[table * ROWS + row]:
                        run.count(worker, "lost writes")
                    # It is higher if the writer died after COMMIT.
                    run.committed[table * ROWS + row] = values[row]


def write(run, worker, own_rows):
    duration = 0.0
    for remaining in reversed(range(random.randrange(2, 2 * WRITES_PER_LIFE))):
        time.sleep(random.expovariate(WRITES_PER_SECOND))
        table, row = random.randrange(TABLES), random.choice(own_rows)
        model, value = run.tables[table], run.committed[table * ROWS + row] + 1
        if not remaining:  # The signal has no handler, so it ends the process as abruptly as SIGKILL.
            signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-6, duration))
        began = time.monotonic()
        if run.is_blind:
            with closing(connect()) as database, database:
                database.execute(f"UPDATE {model._meta.db_table} SET value = ? WHERE id = ?", (value, row))
        else:
            with transaction.atomic() if random.random() < 0.5 else nullcontext():
                if random.random() < 0.5:
                    model(row, value).save()
                else:
                    model.objects.filter(id__range=(row, row)).update(value=value)
        duration = time.monotonic() - began
        run.committed[table * ROWS + row] = value
        run.count(worker, "writes")
    signal.setitimer(signal.ITIMER_REAL, 0)


def connect():
    return sqlite3.connect(settings.DATABASES["default"]["NAME"], timeout=60)


def host(stack):
    """One host: versions in a file."""
    return {"VERSIONS_DIR": stack.enter_context(tempfile.TemporaryDirectory())}, []


def control(stack):
    """One host, and writers that go round Django. It must find stale reads, or the others prove nothing."""
    return host(stack)


def standalone(stack):
    """One Redis, which is killed and comes back with old data, and is paused."""
    server = stack.enter_context(closing(redis_servers.Server()))

    def kill():
        server.client.save()
        time.sleep(1)
        server.kill()
        time.sleep(1)
        server.start()

    def pause():
        server.pause()
        time.sleep(2.5 * REDIS_TIMEOUT)
        server.resume()

    return server.settings(TIMEOUT=REDIS_TIMEOUT), [kill, pause]


def sentinel(stack):
    """Sentinel promotes the replica: when the master is killed, when it is paused, and on request."""
    group = stack.enter_context(redis_servers.Watched()).start(down_after=2)

    def fail_over(stop, revive):
        eventually(lambda: redis_servers.is_in_sync(group.replica), "the replica is in sync")
        master = group.master
        stop(master)
        eventually(lambda: group.master is not master, "Sentinel promotes the replica")
        revive(master)

    server = redis_servers.Server
    return group.settings(TIMEOUT=REDIS_TIMEOUT), [
        lambda: fail_over(server.kill, server.start),
        lambda: fail_over(server.pause, server.resume),
        lambda: fail_over(lambda master: group.fail_over(), lambda master: None),
    ]


def cluster(stack):
    """The node of a cluster that holds the versions is killed, and its replica takes over."""
    group = stack.enter_context(redis_servers.Cluster()).start()
    pair = [group.owner("l2:versions")]
    pair.append(group.add_replica(pair[0]))

    def fail_over():
        master, replica = pair
        eventually(lambda: redis_servers.is_in_sync(replica), "the replica is in sync")
        master.kill()
        time.sleep(1)
        replica.command("CLUSTER", "FAILOVER", "TAKEOVER")
        time.sleep(1)
        master.start()
        pair.reverse()

    return group.settings(TIMEOUT=REDIS_TIMEOUT), [fail_over]


SCENARIOS = {scenario.__name__: scenario for scenario in (control, host, standalone, sentinel, cluster)}
BRIEF_READS = {control: 1000, host: 30_000}
BRIEF_FAULTS = {standalone: 2, sentinel: 1, cluster: 1}


def supervise(run, faults, reads, least_faults, calm):
    """Cause faults, with calm periods in between. Return how many there were."""

    def await_hits():
        time.sleep(1.5 * REDIS_TIMEOUT if faults else 0)  # Until then, hits may be from before the fault.
        enough = run.total("hits") + 1000
        eventually(lambda: run.total("hits") >= enough or run.has_failed(), "hits return")
        time.sleep(calm)

    await_hits()
    caused, upcoming = 0, cycle(faults)
    while (run.total("reads") < reads or caused < least_faults) and not run.has_failed():
        if faults:
            next(upcoming)()
            caused += 1
        await_hits()
    writes = 2 * WRITERS * WRITES_PER_LIFE
    eventually(lambda: run.total("writes") >= writes or run.has_failed(), "writes are made")
    return caused


def stress(scenario, tables, reads, *, has_leases, is_audited):
    """Run a scenario, print its figures, and tell whether it passed."""
    with closing(connect()) as database, database:
        for table in (model._meta.db_table for model in tables):
            database.execute(f"CREATE TABLE IF NOT EXISTS {table} (id integer PRIMARY KEY, value integer)")
            database.executemany(f"REPLACE INTO {table} VALUES (?, 0)", [(row,) for row in range(ROWS)])
    run, began = Run(tables, is_blind=scenario is control), time.monotonic()
    with ExitStack() as stack:
        # The last scenario's store must not count as a rival.
        leases = Path(f"{settings.DATABASES['default']['NAME']}-l2cache")
        if has_leases:
            leases.unlink(missing_ok=True)
        else:
            leases.mkdir(exist_ok=True)  # Where the file cannot be made, there are none.
        store, faults = scenario(stack)
        namespaces = {"stress": {"MODELS": ["benchmarks"], "TIMEOUT": None}}
        store |= {"AUDIT": 1} if is_audited else {}
        stack.enter_context(override_settings(L2CACHE={"NAMESPACES": namespaces, **store}))
        for number in range(READERS + WRITERS):
            worker = processes.Process(target=read if number < READERS else keep_a_writer, args=(run, number))
            worker.start()
            stack.callback(worker.join)
            stack.callback(run.end)
        if reads:
            caused = supervise(run, faults, reads, len(faults), calm=10 if faults else 1)
        else:
            caused = supervise(
                run, faults, BRIEF_READS.get(scenario, 0), BRIEF_FAULTS.get(scenario, 0), calm=1
            )
    counts = {name: run.total(name) for name in COUNTS}
    # An audited hit is never stale, so there the control must give mismatches instead.
    alarm = "mismatches" if is_audited else "stale"
    has_passed = bool(counts[alarm]) if run.is_blind else not counts["stale"] and not counts["mismatches"]
    has_passed &= not run.has_failed()
    figures = ", ".join(f"{count:,} {name}" for name, count in {**counts, "Redis faults": caused}.items())
    verdict = "passed" if has_passed else "FAILED"
    print(f"{scenario.__name__}: {verdict} in {time.monotonic() - began:.0f} s\n  {figures}", flush=True)
    return has_passed


def set_up(directory):
    options = {"init_command": "PRAGMA synchronous=OFF", "timeout": 60}
    database = {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{directory}/db", "OPTIONS": options}
    apps = ["django_l2cache", "benchmarks"]
    settings.configure(DATABASES={"default": database}, INSTALLED_APPS=apps, SECRET_KEY=os.urandom(32).hex())
    django.setup()
    # Outages are expected here, and that a restarted Redis is another store. Mismatches are counted.
    expected = re.compile("Redis|other version store|was wrong")
    logging.getLogger("django_l2cache").addFilter(lambda record: not expected.search(record.getMessage()))
    with closing(connect()) as first:
        first.execute("PRAGMA journal_mode=WAL")
    return [
        type(
            f"Table{number}",
            (models.Model,),
            {
                "__module__": "benchmarks",
                "id": models.AutoField(primary_key=True),
                "value": models.IntegerField(),
            },
        )
        for number in range(TABLES)
    ]


def main():
    listing = "\n".join(f"  {name:12}{scenario.__doc__}" for name, scenario in SCENARIOS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"scenarios:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("scenarios", nargs="*", metavar="scenario")
    parser.add_argument("--reads", type=int, help="go on, with further faults, until there are so many")
    parser.add_argument(
        "--no-leases",
        action="store_true",
        help="test the store alone: leases pause caching after a failover, which could hide its faults",
    )
    parser.add_argument("--audit", action="store_true", help="audit every hit: none may raise a false alarm")
    arguments = parser.parse_args()
    names = arguments.scenarios or list(SCENARIOS)
    if unknown := set(names) - SCENARIOS.keys():
        parser.error(f"no scenario is named {', '.join(sorted(unknown))}; choose from {', '.join(SCENARIOS)}")
    if set(names) - {"control", "host"} and not redis_servers.EXECUTABLE:
        parser.error("the scenarios with Redis need redis-server on the PATH")
    with tempfile.TemporaryDirectory() as directory:
        tables = set_up(directory)
        results = [
            stress(
                SCENARIOS[name],
                tables,
                arguments.reads,
                has_leases=not arguments.no_leases,
                is_audited=arguments.audit,
            )
            for name in names
        ]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
