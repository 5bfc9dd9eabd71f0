"""A fast path that the audit finds wrong turns itself off, and the caller gets Django's answer."""

from decimal import Decimal

import pytest
from django.db.models import Count, Q

from django_l2cache import stats
from django_l2cache.orm.fast import arguments, changes, rows, verification
from django_l2cache.utils.patches import is_tested_django
from tests.orm.fast.calls import prototype_of
from tests.orm.fast.test_fast_paths import READS
from tests.support.queries import state_of, uncached
from tests.testapp.models import Book

pytestmark = pytest.mark.skipif(not is_tested_django(), reason="the fast paths are off")


@pytest.fixture(autouse=True)
def audited(library, configure, monkeypatch):
    configure(AUDIT=1)
    monkeypatch.setattr(verification, "IS_ON", False)
    monkeypatch.setattr(changes, "is_allowed", True)  # So that it is put back.
    yield
    verification.audits_of_calls.clear()


def assert_turned_off():
    assert stats()["library"].mismatches == 1
    assert prototype_of(Book.objects.all()) is None


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_a_right_fast_path_stays_on(read, caplog):
    assert [state_of(read(1)) for _ in range(3)] == [state_of(uncached(lambda: read(1)))] * 3
    assert stats()["library"].audits and not stats()["library"].mismatches
    assert prototype_of(Book.objects.all()) is not None and not caplog.records


@pytest.mark.parametrize("read", [lambda: Book.objects.get(pk=1), lambda: Book.objects.order_by("pk")[0]])
def test_wrong_objects(read, monkeypatch):
    read()
    monkeypatch.setattr(rows.RowLayout, "_convert", lambda self, rows, connection: [(9, *rows[0][1:])])
    assert read().pk == 1
    assert_turned_off()


def test_wrong_sql(monkeypatch):
    def cheaper_than(price):
        return Book.objects.aggregate(count=Count("pk", filter=Q(price__lt=Decimal(price))))["count"]

    monkeypatch.setitem(arguments.FORMS, Decimal, type)
    assert [cheaper_than(0), cheaper_than(1000)] == [0, 3]
    assert_turned_off()


def test_a_wrong_call(monkeypatch):
    def cheaper_than(price):
        return len(Book.objects.filter(price__lt=Decimal(price)))

    monkeypatch.setitem(arguments.FORMS, Decimal, type)
    assert [cheaper_than(0), cheaper_than(0), cheaper_than(1000)] == [0, 0, 3]
    assert_turned_off()
