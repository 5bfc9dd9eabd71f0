import pytest

from tests.packages.zoo.models import Keeper, Pen
from tests.support.queries import hit, uncached

READS = {
    "get": lambda: Keeper.objects.get(pk=1),
    "list": lambda: next(iter(Keeper.objects.all())),
    "select_related": lambda: Keeper.objects.select_related("pen").get(pk=1),
    "reverse": lambda: Pen.objects.get().keeper_set.first(),
}


@pytest.fixture(autouse=True)
def renewer(pen):
    Keeper.objects.create(pk=1, name="Ann", duties=["feed"], pen=pen)


def history_of(renewer):
    """What the tracker says of the instance as loaded, and after changes."""
    loaded = renewer.tracker.changed()
    renewer.name = "Anna"
    renewer.duties.append("sweep")
    return loaded, renewer.tracker.changed(), renewer.tracker.previous("name")


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_every_hit_has_a_tracker_of_its_own(read):
    expected = ({}, {"name": "Ann", "duties": ["feed"]}, "Ann")
    assert history_of(uncached(read)) == history_of(read()) == expected
    assert history_of(hit(read)) == history_of(hit(read)) == expected


def test_saving_a_hit_resets_its_tracker_and_the_cache():
    read = READS["get"]
    read()
    renewer = hit(read)
    renewer.name = "Anna"
    renewer.save()
    assert renewer.tracker.changed() == {}
    read()
    assert hit(read).tracker.previous("name") == "Anna"


def test_a_deferred_field_is_tracked():
    def read():
        return Keeper.objects.defer("name").get(pk=1)

    read()
    for renewer in (hit(read), uncached(read)):
        renewer.name = "Anna"
        assert renewer.tracker.changed() == {"name": "Ann"}
