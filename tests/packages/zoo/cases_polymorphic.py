import pytest

from tests.packages.zoo.models import Animal, Bird, Parrot, Pen, Snake, Visit
from tests.support.queries import refreshed, warm

EVERYONE = Animal.objects.order_by("pk")


@pytest.fixture(autouse=True)
def animals(pen):
    Animal.objects.create(pk=1, name="Mole", pen=pen)
    Bird.objects.create(pk=2, name="Owl", wingspan=90, pen=pen)
    Parrot.objects.create(pk=3, name="Macaw", wingspan=100, words=12, pen=pen)
    Snake.objects.create(pk=4, name="Boa", length=300, pen=pen)
    Visit.objects.create(pk=1, animal_id=3)


READS = {
    "all": (EVERYONE, [Animal, Bird, Parrot, Snake]),
    "non_polymorphic": (EVERYONE.non_polymorphic(), [Animal] * 4),
    "instance_of": (EVERYONE.instance_of(Bird), [Bird, Parrot]),
    "not_instance_of": (EVERYONE.not_instance_of(Bird), [Animal, Snake]),
    "field of a child": (EVERYONE.filter(Bird___wingspan__gt=95), [Parrot]),
    "deferred": (EVERYONE.defer("name"), [Animal, Bird, Parrot, Snake]),
    "get": (lambda: [Animal.objects.get(pk=3), Bird.objects.get(pk=3)], [Parrot, Parrot]),
    "foreign key": (lambda: [Visit.objects.get(pk=1).animal], [Parrot]),
    "parent link": (lambda: [Parrot.objects.get(pk=3).bird_ptr], [Bird]),
    "reverse": (lambda: Pen.objects.get().animals.order_by("pk"), [Animal, Bird, Parrot, Snake]),
    "prefetch": (
        lambda: sorted(Pen.objects.prefetch_related("animals").get().animals.all(), key=lambda a: a.pk),
        [Animal, Bird, Parrot, Snake],
    ),
}


@pytest.mark.parametrize(("read", "classes"), READS.values(), ids=READS)
def test_instances_have_their_real_class(read, classes):
    assert [type(animal) for animal in warm(read)] == classes


def test_polymorphic_and_plain_reads_of_the_same_sql_do_not_mix():
    assert type(warm(lambda: Animal.objects.non_polymorphic().get(pk=4))) is Animal
    assert type(warm(lambda: Animal.objects.get(pk=4))) is Snake


def test_a_write_to_a_grandchild_shows_through_the_base():
    with refreshed(EVERYONE, lambda: Animal.objects.get(pk=3)):
        Parrot.objects.filter(pk=3).update(words=13)


def test_a_write_to_the_base_shows_through_a_grandchild():
    with refreshed(Parrot.objects.all(), lambda: Parrot.objects.get(pk=3)):
        Animal.objects.filter(pk=3).update(name="Kea")


def test_a_deleted_child_is_gone():
    with refreshed(EVERYONE, Bird.objects.count):
        Animal.objects.get(pk=2).delete()
