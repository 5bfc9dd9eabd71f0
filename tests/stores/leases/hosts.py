"""Other hosts on the suite's database, and ways to move a lease's time on without waiting."""

from functools import partial
from unittest import mock

from django.db import connection, connections
from django.test import override_settings

from django_l2cache.runtime import current
from django_l2cache.stores.leases import lease
from django_l2cache.stores.leases.table import LIFE, TABLE
from tests.testapp.models import Book


class Host:
    def __init__(self, process, defaults, **options):
        self._process = process
        self.run(_become, {**defaults, **options})

    def run(self, function, *args):
        return self._process.run_with_its_settings(partial(function, *args))


def _become(configuration):
    connections.close_all()
    lease._registered.clear()  # It is to be a new process, not one whose settings have changed.
    override_settings(L2CACHE=configuration).enable()


def title():
    return Book.objects.get(pk=1).title


def rename(title="Renamed"):
    Book.objects.filter(pk=1).update(title=title)


def waits_of(function, *args):
    """Run a function, and return the seconds for which it would have waited for other stores."""
    with mock.patch.object(lease, "sleep") as sleep:
        function(*args)
    return [call.args[0] for call in sleep.call_args_list]


def let_a_second_pass():
    current().leases.look_again()


def on_the_table(sql):
    return current().leases.of(connection).access.use(None, lambda table: table._run(sql, []))


def let_all_rows_lapse():
    """As if no process had done anything for a while."""
    times = ", ".join(f"{column} = {column} - {2 * LIFE}" for column in ("since", "expires", "settled"))
    on_the_table(f"UPDATE {TABLE} SET {times}")
    let_a_second_pass()
