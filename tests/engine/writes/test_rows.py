"""A write to known rows leaves lookups of other rows by primary key cached. Any other drops the table."""

from contextlib import nullcontext
from uuid import UUID

import pytest
from django.db import connection, transaction
from django.db.models import Count, F, Max, Q, Subquery

from tests.support.databases import execute
from tests.support.queries import hit, kept, miss, refreshed, warm
from tests.testapp.models import Author, Book, Counter, Country, Profile, Restaurant, Review, Ticket

pytestmark = pytest.mark.usefixtures("library")


def author(pk):
    return lambda: Author.objects.get(pk=pk)


def only(pk):
    return Author.objects.filter(pk=pk)


@pytest.mark.parametrize("scope", [nullcontext, transaction.atomic])
@pytest.mark.parametrize(
    "write",
    [
        lambda: Author(3, "Saved").save(),
        lambda: Author(3, "Saved").save(update_fields=["name"]),
        lambda: only(3).update(age=F("age") + 1),
        lambda: Author.objects.filter(pk__in=[3, 9], age__gt=0).update(age=1),
        lambda: Author.objects.bulk_update([Author(3, "Saved")], ["name"]),
        lambda: execute("UPDATE testapp_author SET age = %s WHERE id = %s", params=[1, 3]),
    ],
)
def test_saving_one_row_keeps_the_others(scope, write):
    others = [
        author(1),
        only(2),
        Author.objects.values("name").filter(id=1),
        lambda: Book(author_id=2).author,
    ]
    with refreshed(author(3), Author.objects.order_by("pk")), kept(*others), scope():
        write()


def test_deleting_one_row_keeps_the_others():
    with refreshed(Review.objects.filter(pk=1), Review.objects.count), kept(lambda: Review.objects.get(pk=2)):
        Review.objects.get(pk=1).delete()


def test_a_new_row_keeps_lookups_that_found_theirs():
    with refreshed(only(9), only(9).exists, only(9).count), kept(author(1)):
        Author.objects.create(pk=9)


def test_a_transaction_keeps_hitting_rows_that_it_has_not_written():
    warm(author(1))
    with transaction.atomic():
        only(3).update(age=1)
        assert Author.objects.get(pk=3).age == 1
    assert hit(author(1)).age == 30


def test_uuid_keys():
    first, second = (Ticket.objects.create(pk=UUID(int=n)) for n in (10, 11))
    spellings = [first.pk, str(first.pk), first.pk.hex.upper()]
    with (
        refreshed(*(Ticket.objects.filter(pk=pk) for pk in spellings)),
        kept(Ticket.objects.filter(pk=second.pk)),
    ):
        first.name = "Saved"
        first.save()


def test_inherited_keys():
    first, second = Restaurant.objects.create(), Restaurant.objects.create()
    with refreshed(lambda: Restaurant.objects.get(pk=first.pk)):
        first.name = "Saved"
        first.save()
    assert warm(lambda: Restaurant.objects.get(pk=second.pk)).name == ""


def test_text_keys_that_the_database_may_take_for_equal():
    Country.objects.create(pk="se")
    with refreshed(lambda: Country.objects.get(pk="se")):
        Country.objects.filter(pk="SE " if connection.vendor == "mysql" else "se").update(name="Sweden")


@pytest.mark.parametrize(
    "write",
    [
        lambda: Author.objects.filter(Q(pk=3) | Q(name="Ann")).update(age=1),
        lambda: Author.objects.filter(Q(pk=3) ^ Q(name="Ann")).update(age=1),
        lambda: Author.objects.exclude(pk=3).update(age=1),
        lambda: Author.objects.exclude(pk__in=[2, 3]).update(age=1),
        lambda: Author.objects.filter(pk__lt=3).update(age=1),
        lambda: Author.objects.filter(pk=F("age") - 29).update(age=1),
        lambda: Author.objects.filter(pk__in=[3, F("age") - 29]).update(age=1),
        lambda: Author.objects.filter(books__id=2).update(age=1),
        lambda: Author.objects.filter(pk__in=Book.objects.filter(pk=2).values("author")).update(age=1),
        lambda: only(3).extra(where=["1 = 0) OR (1 = 1"]).update(age=1),
        lambda: Author.objects.filter(pk__in=range(1, 900)).update(age=1),
    ],
)
def test_a_write_that_names_other_keys_but_reaches_this_row(write):
    with refreshed(author(1)):
        write()


@pytest.mark.parametrize(
    ("condition", "params"),
    [
        ("id = %s OR id = %s", [3, 1]),
        ("id = %s - 2", [3]),
        ("2 + id = %s", [3]),
        ("NOT id = %s", [3]),
        ("(id = %s) = false", [3]),
        ("id = %s IS NOT TRUE", [3]),
        ("id = %s", ["1"]),
        ("id = %s", [" 01"]),
        ("id = %s", [1.0]),
        ("id IN (%s, 1)", [3]),
        ("name <> '%%s' AND id = %s AND age <> %s", [1, 3]),
        ("age BETWEEN 0 AND 99 AND id = %s", [1]),
        ("CASE WHEN age > 0 AND id = %s AND age > 1 THEN 0 ELSE 1 END = 1", [3]),
        ("EXISTS (SELECT 1 FROM testapp_book WHERE id = %s)", [3]),
    ],
)
def test_a_raw_condition_that_reaches_this_row(condition, params):
    with refreshed(author(1)):
        execute(f"UPDATE testapp_author SET age = 1 WHERE {condition}", params=params)


def test_a_placeholder_in_a_comment_still_takes_a_parameter():
    if connection.vendor == "sqlite":
        pytest.skip("SQLite takes no parameter there")
    with refreshed(author(1)):
        execute("UPDATE testapp_author SET age = 1 /* %s */ WHERE id = %s", params=[3, 1])


def test_a_row_that_takes_over_a_key():
    Counter.objects.bulk_create([Counter(1, "first"), Counter(2, "second")])
    with refreshed(lambda: Counter.objects.get(pk=1)):
        Counter.objects.filter(pk=1).update(id=3)
        Counter.objects.filter(pk=2).update(id=1)


@pytest.mark.vendor("sqlite")
def test_an_update_that_replaces_another_row():
    Counter.objects.bulk_create([Counter(1, "first"), Counter(2, "second")])
    with refreshed(lambda: Counter.objects.get(pk=1)):
        execute("UPDATE OR REPLACE testapp_counter SET id = 1 WHERE id = %s", params=[2])


@pytest.mark.parametrize(
    "read",
    [
        lambda: Author.objects.select_related("mentor").get(pk=1),
        lambda: only(1).filter(mentor__age=70).exists(),
        lambda: only(1).annotate(top=Subquery(Author.objects.order_by("-age").values("age")[:1])).get(),
        lambda: only(1).annotate(n=Count("mentor", filter=Q(mentor__age=70))).get(),
        lambda: list(Author.objects.filter(Q(pk=1) | Q(age=70))),
        lambda: list(Author.objects.exclude(pk=1)),
        lambda: list(Author.objects.filter(pupils__pk=1)),
        lambda: list(only(1).union(only(3))),
        lambda: Author.objects.aggregate(top=Max("age", filter=~Q(pk=1))),
    ],
)
def test_a_read_that_names_one_key_but_depends_on_another_row(read):
    only(1).update(mentor=3)
    with refreshed(read):
        only(3).update(age=1)


def test_a_lookup_with_a_join_follows_both_tables():
    def joined():
        return Author.objects.select_related("profile").get(pk=2)

    with refreshed(joined):
        Profile.objects.create(author_id=2)
    with refreshed(joined):
        only(2).update(age=1)


def test_a_lookup_with_a_further_condition_follows_its_row():
    for age in (1, 30):
        with refreshed(only(1).filter(age=30), only(1).filter(age=30).exists):
            only(1).update(age=age)


def test_a_transaction_that_writes_very_many_rows_one_by_one_drops_the_table():
    Counter.objects.bulk_create(Counter(pk) for pk in range(1, 1202))
    unwritten = Counter.objects.filter(pk=1201)
    warm(unwritten)
    reads = [Counter.objects.filter(pk=pk) for pk in (1, 600, 1200)]
    with refreshed(*reads), transaction.atomic():
        for pk in range(1, 1201):
            execute("UPDATE testapp_counter SET value = 1 WHERE id = %s", params=[pk])
    assert miss(unwritten)[0].value == 0
