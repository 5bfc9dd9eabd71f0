"""
What the version store "database" costs its server: a catch-up, and a logged write. It needs Linux.

    python -m benchmarks.stress_database_capacity

The figures are CPU time, the least of several short rounds, so a busy machine changes them little.
"""

import subprocess
import time
from contextlib import closing
from pathlib import Path

from django.db import connection
from django.test import override_settings

import django_l2cache
from benchmarks.stress_database import set_up
from tests.support.standby import PrimaryAndStandby

ROUNDS = 5
BULK = 10_000
PAGE = 50


def measure(label, action, before=lambda: None, count=200):
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_backend_pid()")
        statistics = Path(f"/proc/{cursor.fetchone()[0]}/schedstat")

    def server_time():
        return int(statistics.read_text().split()[0]) / 1e9

    def one_round():
        client, server = 0.0, server_time()
        for _ in range(count):
            before()
            began = time.thread_time()
            action()
            client += time.thread_time() - began
        return server_time() - server, client

    server, client = (min(times) / count for times in zip(*(one_round() for _ in range(ROUNDS)), strict=True))
    print(f"| {label} | {server * 1e6:,.0f} | {client * 1e6:,.0f} | {1 / server:,.0f} |", flush=True)


def measure_writes(label, table, bulk):
    measure(f"One-row update(), {label}", lambda: table.objects.filter(pk=1).update(value=1))
    measure(f"{BULK:,}-row update(), {label}", lambda: bulk.objects.update(value=1), count=1)


def main():
    with closing(PrimaryAndStandby(log=subprocess.DEVNULL)) as servers:
        servers.stop("standby")
        table, written, bulk, _ = set_up(servers)
        from tests.support.databases import Outsider, install_triggers

        bulk.objects.bulk_create(bulk(id=-row, owner_id=0, value=0) for row in range(1, BULK))
        psql = Outsider()

        def get():
            return table.objects.get(pk=1)

        def write():
            psql(f"UPDATE {written._meta.db_table} SET value = 1 WHERE id = 1")

        def page():
            with django_l2cache.request_scope():
                for _ in range(PAGE):
                    get()

        def fill_log(rows):
            old = f"SELECT 'other' || n / 4096, n % 4096, 3 FROM generate_series(1, {rows}) AS n"
            psql(
                "ALTER TABLE django_l2cache_log DISABLE TRIGGER l2cache_screen",
                f"INSERT INTO django_l2cache_log {old} ON CONFLICT DO NOTHING",
                "ALTER TABLE django_l2cache_log ENABLE ALWAYS TRIGGER l2cache_screen",
            )

        print("| Work | Server's CPU, µs | Django's CPU, µs | A second on one core of the server |")
        print("|---|--:|--:|--:|")
        measure("get(pk), no cache", get)
        measure_writes("plain table", written, bulk)
        setting = {"NAMESPACES": {"stress": {"MODELS": ["benchmarks"]}}, "VERSION_STORE": "database"}
        with override_settings(L2CACHE=setting):
            install_triggers()
            measure_writes("logged", written, bulk)
            measure("Hit, nothing committed since the last", get)
            measure("Hit after a commit that is not logged", get, lambda: psql("SELECT pg_current_xact_id()"))
            for rows in (20_000, 200_000):
                fill_log(rows)
                measure(f"Hit after a logged write, {rows:,} rows in the log", get, write)
        with override_settings(L2CACHE={**setting, "VALIDATE": "request"}):
            measure(f'Request of {PAGE} hits after a logged write, `VALIDATE: "request"`', page, write)
        [(size,)] = psql(
            "SELECT pg_total_relation_size('django_l2cache_log') / count(*) FROM django_l2cache_log"
        )
        print(f"\nA row of the log takes about {size} bytes without its keys.")


if __name__ == "__main__":
    main()
