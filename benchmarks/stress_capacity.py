"""
What one worker that does nothing else asks of Redis, and what that costs the server.

    python -m benchmarks.stress_capacity
"""

import tempfile
import time
from contextlib import closing
from itertools import count

from django.db import connection
from django.test import override_settings

import django_l2cache
from benchmarks.stress import set_up
from django_l2cache.core import slots
from django_l2cache.runtime import current
from tests.support.redis_servers import Server

SECONDS = 5
ROWS = 1000
PAGE = 50
SENT = ("evalsha", "set", "del")  # The other commands in Redis's statistics are the scripts' own.


def measure(server, label, action):
    def cpu():
        used = server.client.info("cpu")
        return used["used_cpu_sys"] + used["used_cpu_user"]

    for number in range(ROWS):
        action(number)
    server.client.config_resetstat()
    done, cpu_before, began = 0, cpu(), time.monotonic()
    while (elapsed := time.monotonic() - began) < SECONDS:
        action(done % ROWS)
        done += 1
    cost, statistics = (cpu() - cpu_before) / done, server.client.info("commandstats")
    commands = sum(statistics.get(f"cmdstat_{name}", {"calls": 0})["calls"] for name in SENT)
    if commands < done:
        raise SystemExit(f"{label}: the cache was bypassed, so there is no figure.")
    print(f"| {label} | {done / elapsed:,.0f} | {commands / elapsed:,.0f} | {cost * 1e6:.0f} |")


def main():
    with tempfile.TemporaryDirectory() as directory, closing(Server()) as server:
        model, unseen = set_up(directory)[0], count()
        setting = {"NAMESPACES": {"stress": {"MODELS": ["benchmarks"]}}, **server.settings(TIMEOUT=10)}

        def page(number):
            with django_l2cache.request_scope():
                for row in range(PAGE):
                    model.objects.get(pk=row)

        print("| Work | Per second | Commands per second | Redis's CPU for each, µs |\n|---|--:|--:|--:|")
        with override_settings(L2CACHE=setting):  # A write through another store would stop the caching.
            with connection.schema_editor() as editor:
                editor.create_model(model)
            model.objects.bulk_create(model(row, 0) for row in range(ROWS))
            measure(server, "Hit", lambda row: model.objects.get(pk=row))
            measure(server, "Miss", lambda row: model.objects.filter(pk=row, value__lte=next(unseen)).count())
            measure(server, "Write", lambda row: model(row, 0).save())
        with override_settings(L2CACHE={**setting, "VALIDATE": "request"}):
            measure(server, f'Request of {PAGE} hits, `VALIDATE: "request"`', page)
            for first in range(0, slots.COUNT, ROWS):  # In one script they could outlast the timeout.
                current().version_store.change(range(first, min(first + ROWS, slots.COUNT)))
        size = server.client.memory_usage("l2:versions", samples=0)
        print(f"\nWith every slot in use, the versions take {size / 2**20:.0f} MiB.")


if __name__ == "__main__":
    main()
