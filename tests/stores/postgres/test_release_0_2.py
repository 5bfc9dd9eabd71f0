"""Release 0.2 and this one on the same database, as in a rolling deploy."""

import io
import json
import os
import subprocess
import sys
import tarfile
from contextlib import ExitStack

import pytest
from django.conf import settings
from django.db import connections

import django_l2cache
from django_l2cache.stores.postgres import installing
from tests.demo_site import CHECKOUT
from tests.stores.postgres.helpers import counter, install_as, log_in_as, set_counter
from tests.support.database_store import uninstall
from tests.support.queries import kept, miss, never_cached, refreshed, warm
from tests.testapp.models import Counter

RELEASE = "5dc1d7a"
SERVE = """
import io, json, logging, sys, django
from django.conf import settings
from tests import settings as usual

given = {name: getattr(usual, name) for name in dir(usual) if name.isupper()}
settings.configure(**given | json.loads(sys.argv[2]))
django.setup()
import django_l2cache
from django.core.management import call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext
from tests.testapp.models import Counter

assert django_l2cache.__file__.startswith(sys.argv[1])
for line in sys.stdin:
    with CaptureQueriesContext(connection) as queries:
        result = eval(line)
    print(json.dumps([result, len(queries)]), flush=True)
"""
READ = "Counter.objects.get(pk={}).value".format
INSTALL = "call_command('l2cache', 'install', stdout=io.StringIO())"
value = counter("primary")


@pytest.fixture
def start_release(dba, tmp_path):
    """Start a process of 0.2. It evaluates expressions, and gives each one's value and number of queries."""
    command = ["git", "archive", RELEASE, "django_l2cache", "tests"]
    exported = subprocess.run(command, cwd=CHECKOUT, capture_output=True, check=False)
    if exported.returncode:
        pytest.skip("needs the project's git history")
    with tarfile.open(fileobj=io.BytesIO(exported.stdout)) as archive:
        archive.extractall(tmp_path, filter="data")
    l2cache = settings.L2CACHE

    def start(role, alias="primary"):
        given = connections[alias].settings_dict
        database = {**{key: given[key] for key in ("ENGINE", "NAME", "HOST", "PORT")}, "USER": role}
        overrides = json.dumps({"DATABASES": {"default": database}, "L2CACHE": l2cache})
        old = processes.enter_context(
            subprocess.Popen(
                [sys.executable, "-c", SERVE, tmp_path, overrides],
                cwd=tmp_path,
                env={**os.environ, "PYTHONPATH": str(tmp_path)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        )

        def evaluate(expression):
            print(expression, file=old.stdin, flush=True)
            return json.loads(old.stdout.readline())

        return evaluate

    with ExitStack() as processes:
        yield start


def hear_each_other(old, number):
    with refreshed(value), kept(counter("primary", 2)):
        old(f"Counter.objects.filter(pk=1).update(value={number})")
    for invalidate in ("django_l2cache.clear()", "django_l2cache.invalidate(Counter)"):
        warm(value)
        old(invalidate)
        assert miss(value) == number
    old(READ(1)), old(READ(2))
    Counter.objects.using("primary").filter(pk=1).update(value=number + 1)
    assert [old(READ(1)), old(READ(2))] == [[number + 1, 1], [0, 0]]
    for invalidate in (django_l2cache.clear, lambda: django_l2cache.invalidate(Counter)):
        assert old(READ(1)) == [number + 1, 0]
        invalidate()
        assert old(READ(1)) == [number + 1, 1]


def test_they_hear_each_other_whichever_installed_last(start_release, dba):
    owner, site = start_release("keeper"), start_release("site")
    hear_each_other(site, 10)
    owner(INSTALL)
    hear_each_other(owner, 20)
    # The function that 0.2 has put back reads the log with its caller's rights, which the site lacks.
    assert [site(READ(1)), site(READ(1))] == [[21, 1], [21, 1]]
    warm(value)
    site("django_l2cache.clear()")
    assert miss(value) == 21
    install_as("keeper")
    hear_each_other(site, 30)


def test_this_release_steps_aside_until_it_has_installed_and_is_heard_meanwhile(start_release):
    log_in_as("keeper")
    uninstall("primary")
    log_in_as("site")
    start_release("keeper")(INSTALL)
    old = start_release("site")
    assert (never_cached(value), old(READ(1)), old(READ(1))[1]) == (0, [0, 1], 0)
    django_l2cache.clear()
    assert old(READ(1)) == [0, 1]
    install_as("keeper")
    hear_each_other(old, 10)


def test_it_steps_aside_from_tables_with_the_light_trigger(start_release, dba, monkeypatch):
    monkeypatch.setattr(installing, "MANY_SCHEMAS", 1)
    install_as("keeper")
    old = start_release("keeper")
    assert [old(READ(1)), old(READ(1))] == [[0, 1], [0, 1]]
    old(INSTALL), old(READ(1))
    with refreshed(value):
        dba(set_counter(1))
    assert [old(READ(1)), old(READ(1))] == [[1, 1], [1, 0]]


def test_on_a_standby(start_release, servers, dba, new_outsider):
    long = new_outsider("primary")
    long("BEGIN", set_counter(1))
    dba(set_counter(1, key=2))
    servers.catch_up()
    old = start_release("site", "standby")
    assert [old(READ(1)), old(READ(1))] == [[0, 1], [0, 0]]
    long("COMMIT")
    servers.catch_up()
    assert old(READ(1)) == [1, 1]


def test_with_log_schema(start_release, configure, dba):
    old = start_release("keeper")
    old(READ(1))
    configure(LOG_SCHEMA="cache")
    dba("CREATE SCHEMA cache AUTHORIZATION keeper")
    install_as("keeper")
    with refreshed(value):
        old("Counter.objects.filter(pk=1).update(value=1)")
    assert [old(READ(1)), old(READ(1))] == [[1, 1], [1, 1]]
    old("django_l2cache.clear()")
    assert miss(value) == 1
    old(INSTALL)  # The triggers write the former log again.
    old("django_l2cache.clear()"), old(READ(1))
    assert (never_cached(value), old(READ(1))) == (1, [1, 0])
    django_l2cache.clear()
    assert old(READ(1)) == [1, 1]
