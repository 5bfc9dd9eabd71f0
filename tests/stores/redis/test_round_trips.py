"""What the ORM's reads and writes cost in round trips to Redis."""

import pytest
from django.db import transaction

import django_l2cache
from tests.support.queries import hit, miss, warm
from tests.testapp.models import Author, Book, Tag, Untracked

from .helpers import retitle, title

pytestmark = pytest.mark.store("redis")


@pytest.fixture
def costs(server, use, trips):
    """Return the trips that a function takes, once the connection is made."""

    def count(function, *args):
        trips.clear()
        function(*args)
        return len(trips)

    use(server)
    warm(Tag.objects.count)
    return count


def add_author():
    Author.objects.create(name="Di")


def page():
    with django_l2cache.request_scope():
        return [list(Book.objects.filter(pages__gt=pages).values_list("title")) for pages in range(50)]


@pytest.mark.parametrize("blocking", [False, True])
@pytest.mark.parametrize("read", [title, lambda: Book.objects.get(pk=1).title], ids=["filter", "get"])
def test_a_hit_takes_one_and_a_miss_two(server, use, costs, other_process, blocking, read):
    use(server, BLOCKING=blocking)
    assert (costs(miss, read), costs(hit, read)) == (2, 1)
    other_process.run(retitle, "Changed")
    assert (costs(miss, read), costs(hit, read)) == (2, 1)
    assert hit(read) == "Changed"


@pytest.mark.parametrize("blocking", [False, True])
def test_another_hosts_miss_makes_a_hit_of_one(server, use, costs, other_process, blocking):
    use(server, BLOCKING=blocking)
    for text in ("Not held", "Held but stale"):
        retitle(text)
        other_process.run(miss, title)
        assert costs(hit, title) == 1
        assert hit(title) == text


def test_a_hit_carries_no_rows_that_the_process_has(server, costs):
    Author.objects.bulk_create(Author(name=f"{number:0100}") for number in range(1000))
    assert len(warm(Author.objects.all())) == 1003
    before = server.client.info("stats")["total_net_output_bytes"]
    hit(Author.objects.all())
    assert server.client.info("stats")["total_net_output_bytes"] - before < 5000


def test_a_transaction_takes_two_however_much_it_writes(costs):
    @transaction.atomic
    def write():
        for number in range(100):
            Tag.objects.create(name=str(number)).books.add(1)
            Book.objects.filter(pk=number).update(pages=number)
        Author.objects.update(age=1)

    assert costs(write) == 2
    assert costs(retitle, "Changed") == 2
    assert miss(Tag.objects.count) == 102


def test_a_rollback_and_a_table_of_no_namespace_take_none(costs):
    @transaction.atomic
    def roll_back():
        retitle("Never")
        transaction.set_rollback(True)

    assert costs(roll_back) == 0
    assert costs(Untracked.objects.create) == 0
    assert costs(miss, Untracked.objects.all()) == 0


def test_a_request_validates_its_fifty_queries_in_one(server, use, costs, other_process):
    use(server, VALIDATE="request")
    first = miss(page)
    assert costs(hit, page) == 1
    other_process.run(add_author)
    assert costs(hit, page) == 1
    other_process.run(retitle, "Changed")
    assert miss(page) == hit(page) != first


def test_an_atomic_request_validates_its_lookups_in_one(server, use, costs):
    use(server, VALIDATE="request")

    @django_l2cache.request_scope()
    @transaction.atomic
    def view():
        return [Book.objects.get(pk=pk).title for pk in (1, 2, 3)]

    view()
    assert hit(view) == ["Alpha", "Beta", "Gamma"]
    assert costs(hit, view) == 1


def test_a_validated_request_sees_its_own_writes(server, use, costs):
    use(server, VALIDATE="request")
    warm(title)
    with django_l2cache.request_scope():
        assert hit(title) == "Alpha"
        retitle("Changed")
        assert miss(title) == "Changed"


def test_clear_and_invalidate_touch_no_entry(server, costs):
    for drop in (django_l2cache.clear, lambda: django_l2cache.invalidate(Book)):
        miss(page)
        server.client.config_resetstat()
        assert costs(drop) <= 2
        used = {name.removeprefix("cmdstat_") for name in server.client.info("commandstats")}
        assert used.isdisjoint({"keys", "scan", "del", "unlink", "flushdb"})
    miss(page)
