"""
Hosts that each have a version file of their own come, go and are killed, all on one database.
Some of them only read.

    python -m benchmarks.stress_hosts                     one change of hosts
    python -m benchmarks.stress_hosts --reads 1000000     as many as it takes to make so many reads

A read is stale if it is older than a write that was committed before the read began. An update is lost if
get() and save() put an older value back. The control has no lease table, and must find both.
"""

import argparse
import fcntl
import logging
import multiprocessing
import os
import random
import secrets
import signal
import sys
import tempfile
import time
from contextlib import ExitStack, nullcontext
from itertools import count

import django
from django.conf import settings
from django.core.management import call_command
from django.db import connection, models, transaction
from django.test import override_settings

from django_l2cache import bypass
from django_l2cache.stores.leases.table import TABLE

TABLES, ROWS = 16, 4
WORKERS = 2  # On each host.
SECONDS_BETWEEN_WRITES = 0.05  # For each worker.
COUNTS = ("reads", "hits", "stale", "writes", "lost updates")
RESUMES_WITHIN = 60

processes = multiprocessing.get_context("fork")


class Run:
    """What the workers share. They take no lock that a killed one could keep."""

    def __init__(self, tables, directory):
        self.tables, self.directory = tables, directory
        self.committed = processes.RawArray("q", TABLES * ROWS)  # The least value that each row can have.
        self.counts = []  # One array for each worker.
        self.failures = 0

    def total(self, name):
        return sum(counts[COUNTS.index(name)] for counts in self.counts)


class Host:
    def __init__(self, run, *, writes=True):
        self._run, self._writes, self._is_leaving = run, writes, processes.RawValue("b")
        directory = tempfile.mkdtemp(dir=run.directory)
        run.counts += [processes.RawArray("q", len(COUNTS)) for _ in range(WORKERS)]
        self._workers = [
            processes.Process(target=self._work, args=(directory, counts), daemon=True)
            for counts in run.counts[-WORKERS:]
        ]
        for worker in self._workers:
            worker.start()

    def end(self, *, kill):
        self._is_leaving.value = not kill
        for worker in self._workers:
            if kill:
                worker.kill()
            worker.join()
            self._run.failures += worker.exitcode not in (0, -signal.SIGKILL)
        self._workers = []

    def _work(self, directory, counts):
        namespaces = {"stress": {"MODELS": ["benchmarks"], "TIMEOUT": None}}
        # The audit would drop stale entries before they are counted.
        override_settings(L2CACHE={"NAMESPACES": namespaces, "VERSIONS_DIR": directory, "AUDIT": 0}).enable()
        run, queries, supervisor, write_at = self._run, [], os.getppid(), 0.0
        connection.execute_wrappers.append(lambda execute, *args: queries.append(args[0]) or execute(*args))
        with open(f"{run.directory}/row-locks", "w") as locks:
            while not self._is_leaving.value and os.getppid() == supervisor:
                place = random.randrange(TABLES * ROWS)
                queries.clear()
                if self._writes and time.monotonic() >= write_at:
                    fcntl.lockf(locks, fcntl.LOCK_EX, 1, place)
                    found = {"writes": True, "lost updates": add_one(run, place)}
                    fcntl.lockf(locks, fcntl.LOCK_UN, 1, place)
                    write_at = time.monotonic() + random.expovariate(1 / SECONDS_BETWEEN_WRITES)
                else:
                    found = {"reads": True, "stale": is_stale(run, place)}
                    found["hits"] = not any(sql.startswith("SELECT") for sql in queries)
                for name, is_so in found.items():
                    counts[COUNTS.index(name)] += is_so


def is_stale(run, place):
    objects, row, least = run.tables[place // ROWS].objects, place % ROWS, run.committed[place]
    with transaction.atomic() if random.random() < 0.02 else nullcontext():
        if random.random() < 0.7:
            return objects.get(pk=row).value < least
        return list(objects.order_by("pk").values_list("value", flat=True))[row] < least


def add_one(run, place):
    """Tell whether the addition has undone an earlier one."""
    objects, row = run.tables[place // ROWS].objects, place % ROWS
    with bypass():
        before = objects.get(pk=row).value
    instance = objects.get(pk=row)
    instance.value += 1
    with transaction.atomic() if random.random() < 0.5 else nullcontext():
        instance.save()
    run.committed[place] = instance.value
    return instance.value <= before


def await_hits(run):
    """Return the seconds until the host that is left has had a thousand hits."""
    began, enough = time.monotonic(), run.total("hits") + 1000
    while run.total("hits") < enough:
        if time.monotonic() - began > RESUMES_WITHIN:
            sys.exit("FAILED: a host that is alone has no hits")
        time.sleep(0.1)
    return time.monotonic() - began


def stress(tables, directory, reads, *, is_control):
    run, pauses = Run(tables, directory), []
    hosts = [Host(run)]
    try:
        await_hits(run)
        for change in count():
            time.sleep(random.uniform(0.5, 3))
            hosts += [Host(run, writes=change % 3 != 2) for _ in range(1 + (change % 4 == 3))]
            time.sleep(random.uniform(2, 4))
            random.shuffle(hosts)
            while hosts[1:]:
                hosts.pop().end(kill=change % 3 != 1)
            pauses.append(await_hits(run))
            if run.total("reads") >= reads:
                break
    finally:
        for host in hosts:
            host.end(kill=False)
    found = [run.total("stale"), run.total("lost updates")]
    has_passed = not run.failures and (all(found) if is_control else not any(found))
    figures = ", ".join(f"{run.total(name):,} {name}" for name in COUNTS)
    print(
        f"{'control' if is_control else 'hosts'}: {'passed' if has_passed else 'FAILED'}\n  {figures}, "
        f"{len(pauses)} changes of hosts, hits back after {max(pauses):.0f} s at most",
        flush=True,
    )
    return has_passed


def set_up(vendor, directory, stack):
    name = f"l2stress_{secrets.token_hex(4)}"
    database = {
        "postgresql": {"NAME": name, "OPTIONS": {"options": "-c synchronous_commit=off"}},
        "mysql": {"NAME": name, "USER": os.environ.get("MYSQL_USER", "root")},
        "sqlite3": {"NAME": f"{directory}/db", "OPTIONS": {"init_command": "PRAGMA journal_mode=WAL"}},
    }[vendor]
    settings.configure(
        DATABASES={"default": {"ENGINE": f"django.db.backends.{vendor}", **database}},
        INSTALLED_APPS=["django_l2cache", "benchmarks"],
        BASE_DIR=directory,
    )
    django.setup()
    logging.getLogger("django_l2cache").addFilter(lambda record: "version store" not in record.getMessage())

    def on_server(sql):
        connection.close()
        with connection._nodb_cursor() as cursor:
            cursor.execute(sql)

    if vendor != "sqlite3":
        on_server(f"CREATE DATABASE {name}")
        stack.callback(on_server, f"DROP DATABASE {name}")
    call_command("migrate", verbosity=0)
    tables = []
    for number in range(TABLES):
        fields = {"id": models.IntegerField(primary_key=True), "value": models.IntegerField()}
        tables.append(
            model := type(f"Table{number}", (models.Model,), {"__module__": "benchmarks", **fields})
        )
        with connection.schema_editor() as editor:
            editor.create_model(model)
        model.objects.bulk_create(model(row, 0) for row in range(ROWS))
    connection.close()
    return tables


def remove_leases():
    if connection.vendor == "sqlite":
        os.unlink(beside := f"{connection.settings_dict['NAME']}-l2cache")
        os.mkdir(beside)
    else:
        with connection.cursor() as cursor:
            cursor.execute(f"DROP TABLE {TABLE}")
        connection.close()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--database", choices=["postgresql", "mysql", "sqlite3"], default="postgresql")
    parser.add_argument("--reads", type=int, default=0, help="go on until there are so many")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        directory = stack.enter_context(tempfile.TemporaryDirectory())
        tables = set_up(arguments.database, directory, stack)
        has_passed = stress(tables, directory, arguments.reads, is_control=False)
        remove_leases()
        return 0 if stress(tables, directory, 0, is_control=True) and has_passed else 1


if __name__ == "__main__":
    sys.exit(main())
