from contextlib import nullcontext

import pghistory
import pgtrigger
import pytest
from django.apps import apps
from django.db import transaction
from pghistory.models import Context, Events

from django_l2cache.engine.catalog import notices
from django_l2cache.runtime import current
from tests.db.extended.models import Invoice, Order, Place
from tests.support.queries import hit, kept, refreshed

pytestmark = pytest.mark.usefixtures("django_db_setup")


@pytest.mark.parametrize("scope", [nullcontext, transaction.atomic])
def test_a_tracked_write_invalidates_its_history_and_no_more(scope):
    first, second = Order.objects.create(size=1), Order.objects.create(size=2)
    others = (Place.objects.count, lambda: Order.objects.get(pk=first.pk))
    history = (Context.objects.count, apps.get_model("extended", "OrderEvent").objects.count)
    with kept(*others), refreshed(*history), pghistory.context(user=7), scope():
        second.size = 3
        second.save()
        assert hit(Place.objects.count) == Place.objects.nocache().count()
    assert notices(current()) == []


def test_ignoring_a_trigger_costs_no_hits():
    order = Order.objects.create(size=1)
    with (
        pghistory.context(user=7),
        kept(Place.objects.count),
        refreshed(Order.objects.count),
        transaction.atomic(),
        pgtrigger.ignore("extended.Order:keep"),
    ):
        Order.objects.get(pk=order.pk).delete()


def test_the_other_kinds_of_trigger_cost_no_hits():
    invoice = Invoice.objects.create(title="first")
    events = apps.get_model("extended", "InvoiceEvent").objects.count
    with kept(Order.objects.count), refreshed(events), pghistory.context(user=7):
        Invoice.objects.update(state="paid")
    with kept(Order.objects.count), refreshed(events, Invoice.objects.filter(is_active=True).count):
        invoice.delete()
    assert Invoice.objects.count() == 1


def test_the_model_that_joins_all_histories_is_never_stale():
    before = Events.objects.count()
    assert Events.objects.count() == before
    Order.objects.create(size=1)
    assert Events.objects.count() == before + 1
