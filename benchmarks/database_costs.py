"""
What the version store "database" costs PostgreSQL in memory and WAL, and a standby in time. It needs Linux.

    python -m benchmarks.database_costs

The servers are this program's own. The exit status is 1 if a target is missed.
"""

import statistics
import subprocess
import sys
from contextlib import closing
from io import StringIO
from pathlib import Path

from django.core.management import call_command
from django.db import connections, models
from django.test import override_settings
from django.test.utils import CaptureQueriesContext

from benchmarks.stress_database import set_up
from tests.support.standby import PrimaryAndStandby

SETTING = {"NAMESPACES": {"costs": {"MODELS": ["benchmarks"]}}, "VERSION_STORE": "database", "AUDIT": 0}
TABLES, FEW_SCHEMAS, MANY_SCHEMAS = 20, 3, 200
MEMORY = "SELECT sum(total_bytes) FROM pg_backend_memory_contexts"
missed = []


def report(label, figure, at_most=None):
    print(f"| {label} | {figure:,.0f} | {'' if at_most is None else f'{at_most:,.0f}'} |", flush=True)
    if at_most is not None and figure > at_most:
        missed.append(label)


def connect(alias="default"):
    wrapper = connections[alias]
    return wrapper.Database.connect(**wrapper.get_connection_params(), autocommit=True)


def install():
    call_command("l2cache", "install", "--database", "default", stdout=StringIO())


def declare_models(kind, field):
    """Return the tables of models with a primary and a foreign key of this kind. No table is created."""
    names = [f"{kind}{number}" for number in range(TABLES)]
    for name in names:
        parent = models.ForeignKey("self", models.DO_NOTHING, null=True)
        type(
            name,
            (models.Model,),
            {"__module__": "benchmarks", "id": field(primary_key=True), "parent": parent},
        )
    return [f"benchmarks_{name}" for name in names]


def create_tenants(count, tables, column_type):
    with connect() as psql:
        for number in range(count):
            psql.execute(f"CREATE SCHEMA IF NOT EXISTS tenant{number}")
            columns = f"(id {column_type} PRIMARY KEY, parent_id {column_type})"
            psql.execute(";".join(f"CREATE TABLE IF NOT EXISTS tenant{number}.{t} {columns}" for t in tables))
    return [f"tenant{number}.{table}" for number in range(count) for table in tables]


def memory_after_writing(tables, key):
    """Return the bytes that a connection keeps after an insert, an update and a delete in each table."""
    with connect() as psql:
        psql.prepare_threshold = None
        (before,) = psql.execute(MEMORY).fetchone()
        for table in tables:
            psql.execute(f"INSERT INTO {table} VALUES ({key}); UPDATE {table} SET parent_id = id")
            psql.execute(f"DELETE FROM {table}")
        return float(psql.execute(MEMORY).fetchone()[0] - before)


def wal_per_update(table, statements):
    """Return the median of several rounds, since a page's first change after a checkpoint is logged whole."""
    position, sizes = "SELECT pg_current_wal_insert_lsn() - '0/0'", []
    with connect() as psql:
        for _ in range(21):
            (before,) = psql.execute(position).fetchone()
            with psql.transaction():
                for number in range(statements):
                    psql.execute(f"UPDATE {table} SET value = value + 1 WHERE id = {number % 16}")
            sizes.append(float(psql.execute(position).fetchone()[0] - before) / statements)
    return statistics.median(sizes)


def time_on_standby(servers, model, busy_table, savepoints):
    """Return the microseconds of the standby's CPU for a read, while the primary has so many savepoints."""
    with connect() as long, connect() as psql, connections["standby"].cursor() as cursor:
        long.execute("BEGIN; SELECT pg_current_xact_id()")
        long.execute(f"SAVEPOINT s; INSERT INTO {busy_table} DEFAULT VALUES; RELEASE s;" * savepoints)
        psql.execute(f"SET synchronous_commit = on; INSERT INTO {busy_table} DEFAULT VALUES")
        servers.catch_up()
        schedule = Path(f"/proc/{cursor.execute('SELECT pg_backend_pid()').fetchone()[0]}/schedstat")
        rounds = []
        for _ in range(5):
            before = int(schedule.read_text().split()[0])
            for _ in range(40):
                model.objects.using("standby").get(pk=1)
            rounds.append((int(schedule.read_text().split()[0]) - before) / 40e3)
        with CaptureQueriesContext(connections["standby"]) as queries:
            model.objects.using("standby").get(pk=1)
        if queries:
            missed.append("The standby's reads are no hits.")
        long.execute("ROLLBACK")
    return min(rounds)


def measure_wal(table):
    plain = {count: wal_per_update(table, count) for count in (1, 60)}
    install()
    alone = wal_per_update(table, 1)
    report("WAL for a one-row update without triggers, bytes", plain[1])
    report("The same, for each of 60 in a transaction", plain[60])
    report("WAL for a one-row update, bytes", alone)
    for count in (10, 60, 1000):
        report(f"The same, for each of {count:,} in a transaction", wal_per_update(table, count), alone)


def measure_standby(servers, model):
    with connect() as psql:
        psql.execute("CREATE TABLE busy (n int)")
    least = time_on_standby(servers, model, "busy", 0)
    report("A standby's CPU for a hit, while the primary has a transaction open, µs", least)
    for count in (2000, 19_000):
        report(
            f"The same, with {count:,} savepoints", time_on_standby(servers, model, "busy", count), 2 * least
        )


def measure_memory(integers, uuids):
    for names, kind, key in ((integers, "bigint", "1"), (uuids, "uuid", "gen_random_uuid()")):
        tables = create_tenants(FEW_SCHEMAS, names, kind)
        plain = memory_after_writing(tables, key) / len(tables) / 1e3
        install()
        report(f"Memory for a written table with two {kind} keys, without triggers, kB", plain)
        report("The same, with triggers", memory_after_writing(tables, key) / len(tables) / 1e3, 350)
    tables = create_tenants(MANY_SCHEMAS, integers, "bigint")
    install()
    label = f"Memory after writing {MANY_SCHEMAS} schemas of {TABLES} tables, MB"
    report(label, memory_after_writing(tables, "1") / 1e6, 400)


def main():
    with closing(PrimaryAndStandby(log=subprocess.DEVNULL)) as servers:
        written, read, *_ = set_up(servers)
        integers = declare_models("integer", models.BigIntegerField)
        uuids = declare_models("uuid", models.UUIDField)
        print("| Cost | Measured | Target |\n|---|--:|--:|")
        with override_settings(L2CACHE=SETTING):
            measure_wal(written._meta.db_table)
            measure_standby(servers, read)
            servers.stop("standby")
            measure_memory(integers, uuids)
    return "Missed: " + "; ".join(missed) if missed else 0


if __name__ == "__main__":
    sys.exit(main())
