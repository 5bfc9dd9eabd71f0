"""Other hosts on the suite's database, and ways to move a lease's time on without waiting."""

import time
from functools import partial
from unittest import mock

from django.db import connection, connections
from django.test import override_settings

from django_l2cache.runtime import current
from django_l2cache.stores.leases import access, lease, writing
from django_l2cache.stores.leases.table import LeaseTable
from tests.testapp.models import Book


class Host:
    def __init__(self, process, defaults, **options):
        self._process = process
        self.run(_become, {**defaults, **options})

    def run(self, function, *args):
        return self._process.run_with_its_settings(partial(function, *args))


def _become(configuration):
    connections.close_all()
    lease._last_names.clear()  # It is to be a new process, not one whose settings have changed.
    access.SHORT_PATIENCE = 2  # On a busy machine, a reader would otherwise go on without its lease.
    override_settings(L2CACHE=configuration).enable()


def title():
    return Book.objects.get(pk=1).title


def rename(title="Renamed"):
    Book.objects.filter(pk=1).update(title=title)


def waits_of(function, *args):
    """Run a function, and return the seconds for which it would have waited for other stores."""
    waits = []

    def skip(seconds):
        waits.append(seconds)
        own_lease().writing._writes_from -= seconds

    with mock.patch.object(writing, "sleep", skip):
        function(*args)
    return waits


def own_lease():
    return current().leases.of(connection)


def let_a_second_pass():
    current().leases.look_again()


def on_the_table(sql):
    return own_lease().holder.access.use(None, lambda table: table._run(sql))


def let_all_rows_lapse():
    """As if no process had done anything for a while."""
    time.sleep(0.002)  # The table's times are in milliseconds.
    own_lease().holder.access.use(None, LeaseTable.end_leases)
    time.sleep(0.002)
    let_a_second_pass()
