"""Each of these packages brings its own fields, querysets or Query. Its reads must be cached, and right."""

import pytest
from django.contrib.auth.models import Permission, User
from django.contrib.contenttypes.models import ContentType
from django.db.models import Max
from django.utils import translation
from django_cte import CTE, with_cte
from django_multitenant.utils import set_current_tenant, unset_current_tenant
from djmoney.money import Money
from guardian.shortcuts import assign_perm, get_objects_for_user

from django_l2cache import explain
from tests.packages.zoo.models import Branch, Crate, Kiosk, Leaflet, Loan, Pen, Region, Sale, Souvenir
from tests.support.queries import hit, refreshed, warm

pytestmark = pytest.mark.usefixtures("database")


def names(read):
    return warm(lambda: [each.name for each in read()])


def test_parler():
    leaflet = Leaflet.objects.language("en").create(title="Bears")
    leaflet.set_current_language("de")
    leaflet.title = "Bären"
    leaflet.save()

    def titles():
        return [each.title for each in Leaflet.objects.translated()]

    for language, title in [("en", "Bears"), ("de", "Bären")] * 2:
        assert warm(translation.override(language)(titles)) == [title]
    with refreshed(translation.override("de")(titles)):
        leaflet.title = "Eisbären"
        leaflet.save()


def test_mptt():
    europe = Region.objects.create(name="Europe")
    Region.objects.create(name="Alps", parent=europe)

    def descendants():
        return Region.objects.get(name="Europe").get_descendants()

    assert names(descendants) == ["Alps"]
    Region.objects.create(name="Tatra", parent=Region.objects.get(name="Europe"))
    assert names(descendants) == ["Alps", "Tatra"]


def test_multitenant():
    north, south = Branch.objects.create(), Branch.objects.create()
    for branch, name in [(north, "ices"), (south, "maps")]:
        Sale.objects.create(branch=branch, kiosk=Kiosk.objects.create(branch=branch, name=name))
    try:
        for branch, name in [(north, "ices"), (south, "maps")] * 2:
            set_current_tenant(branch)
            assert names(Kiosk.objects.all) == [name]
            assert warm(lambda: list(Sale.objects.values_list("kiosk__name", flat=True))) == [name]
        Kiosk.objects.update(name="hats")
        assert names(Kiosk.objects.all) == ["hats"]
    finally:
        unset_current_tenant()


def test_safedelete():
    owl, _ = Loan.objects.create(name="owl"), Loan.objects.create(name="yak")
    assert names(lambda: Loan.objects.order_by("name")) == ["owl", "yak"]
    with refreshed(Loan.objects.count):
        owl.delete()
    assert names(Loan.objects.all) == ["yak"]
    assert names(Loan.deleted_objects.all) == ["owl"]
    assert warm(lambda: Loan.all_objects.get(name="owl").pk) == owl.pk


def test_money():
    Souvenir.objects.create(name="mug", price=Money(5, "EUR"))
    Souvenir.objects.create(name="cap", price=Money(5, "USD"))
    assert names(lambda: Souvenir.objects.filter(price=Money(5, "EUR"))) == ["mug"]
    assert names(lambda: Souvenir.objects.filter(price=Money(5, "USD"))) == ["cap"]
    with refreshed(lambda: Souvenir.objects.get(name="mug").price):
        Souvenir.objects.filter(name="mug").update(price=Money(6, "EUR"))


def test_guardian(pen):
    kind = ContentType.objects.get_for_model(Pen)
    Permission.objects.get_or_create(content_type=kind, codename="view_pen")
    ann, bob = User.objects.create(username="ann"), User.objects.create(username="bob")
    assign_perm("view_pen", ann, pen)
    assert names(lambda: get_objects_for_user(ann, "zoo.view_pen")) == ["North"]
    assert names(lambda: get_objects_for_user(bob, "zoo.view_pen")) == []
    with refreshed(lambda: bob.has_perm("view_pen", pen)):
        assign_perm("view_pen", bob, pen)
    assert names(lambda: get_objects_for_user(bob, "zoo.view_pen")) == ["North"]


def test_taggit():
    mug = Souvenir.objects.create(name="mug", price=Money(5, "EUR"))
    mug.tags.add("blue")
    assert names(mug.tags.all) == ["blue"]
    assert names(lambda: Souvenir.objects.filter(tags__name="red")) == []
    mug.tags.set(["red"])
    assert names(mug.tags.all) == ["red"]
    assert names(lambda: Souvenir.objects.filter(tags__name="red")) == ["mug"]


def test_cte(pen):
    def newest():
        last = CTE(Pen.objects.values("name").annotate(last=Max("id")))
        return with_cte(last, select=last.join(Pen, id=last.col.last)).order_by("name")

    assert names(newest) == ["North"]
    Pen.objects.create(name="South")
    assert names(newest) == ["North", "South"]


def test_queryable_properties():
    Crate.objects.create(side=3)
    crates = Crate.objects.select_properties("area").filter(area__gt=4)
    assert warm(lambda: [crate.area for crate in crates.all()]) == [9]
    assert hit(lambda: explain(crates)).cached
    with refreshed(lambda: Crate.objects.get().side):
        Crate.objects.update(side=4)
