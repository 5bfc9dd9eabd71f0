"""Processes that are stopped, that end without atexit, or that run under gevent."""

import multiprocessing
import os
import signal
import subprocess
import sys

import pytest
from django.db import connections

from django_l2cache.monitoring.figures import read_totals
from django_l2cache.stores.base import StoreError
from django_l2cache.stores.file import directory
from django_l2cache.stores.file.store import MappedStore
from django_l2cache.utils.interrupts import interrupt_behind
from tests.support.figures import own_figures, read_book
from tests.support.threads import PATIENCE

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="needs fork and signals"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]
forking = multiprocessing.get_context("fork")

UNDER_GEVENT = """
from gevent import monkey; monkey.patch_all()
import django, gevent
django.setup()
from django.db import connection
from tests.support.queries import warm
from tests.testapp.models import Book

def switch(execute, *arguments):
    gevent.sleep(0.001)
    result = execute(*arguments)
    gevent.sleep(0.001)
    return result

def work():
    for attempt in range(1, 15):
        try:
            with connection.execute_wrapper(switch), gevent.Timeout(attempt / 2000):
                while True:
                    Book.objects.update(pages=Book.objects.get(pk=1).pages + 1)
        except gevent.Timeout:
            connection.close()
    connection.close()

gevent.joinall([gevent.spawn(work) for _ in range(3)], raise_error=True)
before = warm(lambda: Book.objects.get(pk=1).pages)
Book.objects.update(pages=before + 1)
print(warm(lambda: Book.objects.get(pk=1).pages) == before + 1)
"""


def test_a_stopped_holder_of_the_lock_is_left_behind_on_the_old_file(tmp_path, monkeypatch):
    monkeypatch.setattr(directory, "LOCK_PATIENCE", 0.05)
    store = MappedStore(tmp_path)
    before = store.read([1])[1]

    def stop_then_write():
        store.locked(os.kill, os.getpid(), signal.SIGSTOP)
        store.change([2])

    (child := forking.Process(target=stop_then_write)).start()
    try:
        os.waitpid(child.pid, os.WUNTRACED)
        store.change([1])
        newest, meanwhile = store.read([1])
        assert not newest <= before <= meanwhile
    finally:
        os.kill(child.pid, signal.SIGCONT)
        child.join(PATIENCE)
    assert store.read([2])[0] > meanwhile


def test_a_write_by_a_signal_handler_inside_the_lock_does_not_hang(tmp_path):
    store = MappedStore(tmp_path)
    with pytest.raises(StoreError, match="in use by this thread"):
        store.locked(store.change, [1])
    assert store.change([1])


def test_forked_children_report_their_figures(library, configure, monkeypatch):
    own_figures(configure, monkeypatch)
    connections.close_all()
    for _ in range(2):
        (child := forking.Process(target=read_book, kwargs={"times": 5})).start()
        child.join(PATIENCE)
    assert read_totals().namespaces["library"].requests == 10


@pytest.mark.vendor("sqlite")
@pytest.mark.store("file")
def test_gevents_timeouts_leave_the_cache_working(library):
    environment = {**os.environ, "DJANGO_SETTINGS_MODULE": "tests.settings"}
    printed = subprocess.check_output([sys.executable, "-c", UNDER_GEVENT], env=environment, timeout=120)
    assert printed.split() == [b"True"]


def caught(function):
    try:
        function()
    except Exception as error:
        return error
    raise AssertionError("it did not raise")


def test_a_handlers_exception_is_told_from_a_fault():
    def expire(*arguments):
        raise TimeoutError

    def convert():
        try:
            signal.raise_signal(signal.SIGUSR1)
        except TimeoutError:
            raise ConnectionError from None

    before = signal.signal(signal.SIGUSR1, expire)
    try:
        assert type(interrupt_behind(caught(lambda: signal.raise_signal(signal.SIGUSR1)))) is TimeoutError
        assert type(interrupt_behind(caught(convert))) is TimeoutError
        assert interrupt_behind(caught(expire)) is None
        try:
            signal.raise_signal(signal.SIGUSR1)
        except TimeoutError:  # The task cleans up, and meets a fault of the cache.
            assert interrupt_behind(caught(lambda: 1 / 0)) is None
    finally:
        signal.signal(signal.SIGUSR1, before)
