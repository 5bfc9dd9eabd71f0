from contextlib import ExitStack
from unittest import mock

import pytest
from django.db import transaction

import django_l2cache
from django_l2cache import signals
from tests.support.figures import read_book
from tests.support.queries import hit, miss
from tests.testapp.models import Book

ALL = [getattr(signals, name) for name in signals.__all__]


@pytest.fixture
def listen():
    def connect(signal, receiver=None):
        calls = []
        receiver = receiver or (lambda signal, **details: calls.append(details))
        signal.connect(receiver, weak=False)
        connected.callback(signal.disconnect, receiver)
        return calls

    with ExitStack() as connected:
        yield connect


def test_hits_and_misses(listen):
    hits, misses = listen(signals.cache_hit), listen(signals.cache_miss)
    read_book()
    with django_l2cache.request_scope():
        read_book(times=2)
    [missed] = misses
    assert (missed["sender"], missed["namespace"], missed["key"].params) == (Book, "library", (1,))
    assert missed["duration"] > 0
    assert [(call["key"], call["local"]) for call in hits] == [(missed["key"], False), (missed["key"], True)]


def test_a_bypass_has_its_reason(listen):
    bypasses = listen(signals.cache_bypass)
    list(Book.objects.nocache())
    description = "the queryset is marked nocache()"
    assert bypasses == [
        {
            "sender": Book,
            "namespace": "library",
            "name": "testapp.Book",
            "reason": "nocache",
            "description": description,
        }
    ]


def test_an_invalidation_is_sent_once_at_commit_and_never_at_rollback(listen):
    invalidations = listen(signals.cache_invalidation)
    with transaction.atomic():
        Book.objects.update(pages=1)
        transaction.set_rollback(True)
    with transaction.atomic():
        Book.objects.update(pages=2)
        Book.objects.update(pages=3)
        assert invalidations == []
    expected = {"sender": None, "using": "default", "tables": {"testapp_book"}, "namespaces": {"library"}}
    assert invalidations == [expected]


def test_a_receiver_that_raises_is_logged_and_changes_no_result(listen, caplog):
    def fail(**details):
        raise RuntimeError("in a receiver")

    for signal in ALL:
        listen(signal, fail)
    Book.objects.update(title="New")
    assert miss(read_book) == hit(read_book) == "New"
    assert [str(record.exc_info[1]) for record in caplog.records] == ["in a receiver"] * 3


def test_nothing_is_sent_without_receivers(monkeypatch):
    send = mock.Mock()
    for signal in ALL:
        monkeypatch.setattr(signal, "send_robust", send)
    Book.objects.update(title="New")
    assert miss(read_book) == hit(read_book) == Book.objects.nocache().get(pk=1).title
    assert not send.called
