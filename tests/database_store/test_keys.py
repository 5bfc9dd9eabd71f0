"""A query that is confined by a key survives writes to other rows, and no others."""

import uuid

import pytest
from django.db import transaction
from django.db.models import Count, Exists, OuterRef, Q, Sum

from django_l2cache import cached
from django_l2cache.versions.database.log import MAX_KEYS
from tests.database_store.helpers import age, set_age
from tests.support.queries import kept, miss, refreshed, warm
from tests.testapp.models import Author, Book, Review, Tag, Ticket

pytestmark = pytest.mark.usefixtures("library")
BOOKS = Book.objects.order_by("pk")


def reads_of(author):
    books = BOOKS.filter(author=author)
    return [
        books,
        books.filter(pages__gt=0).values("pages").annotate(Count("pk")).order_by("pages"),
        lambda: books.aggregate(Sum("pages")),
        BOOKS.filter(author__in=[author, 77]).select_related("publisher"),
        lambda: list(Author(author).books.order_by("pk")),
        lambda: [
            list(each.books.all()) for each in Author.objects.filter(pk=author).prefetch_related("books")
        ],
    ]


@pytest.mark.parametrize(
    "write",
    [
        lambda: Book.objects.create(title="New", author_id=1),
        lambda: Book.objects.filter(title="Alpha").update(pages=1),
        lambda: Book.objects.filter(pk=2).delete(),
        transaction.atomic(lambda: [Book.objects.filter(pk=key).update(pages=7) for key in (1, 2)]),
    ],
)
def test_one_authors_books_change_and_the_others_stay(write):
    with refreshed(*reads_of(1)), kept(*reads_of(2), *reads_of(3), BOOKS.filter(pk=3)):
        write()


def test_a_row_that_moves_changes_both_lists(psql):
    with refreshed(*reads_of(1), *reads_of(3)), kept(*reads_of(2)):
        psql("UPDATE testapp_book SET author_id = 3 WHERE id = 1")


def test_a_key_that_was_null_or_is_negative_or_huge(psql):
    with refreshed(BOOKS.filter(publisher=2)), kept(BOOKS.filter(publisher=1)):
        psql("UPDATE testapp_book SET publisher_id = 2 WHERE id = 3")
    for key in (-5, -(2**63), 2**63 - 1):
        with refreshed(Tag.objects.filter(pk=key)), kept(Tag.objects.filter(pk=1)):
            Tag.objects.create(pk=key)


@pytest.mark.parametrize("number", [1, 2**128 - 1, 0x8F0E_1234_FFFF_0000_8000_0001_DEAD_BEEF])
def test_uuid_keys_which_the_log_does_not_give_away(psql, number):
    key, other = uuid.UUID(int=number), Ticket.objects.create(pk=uuid.UUID(int=12345))
    with refreshed(Ticket.objects.filter(pk=key)), kept(Ticket.objects.filter(pk=other.pk)):
        psql(f"INSERT INTO testapp_ticket VALUES ('{key}', 'secret')")
    [(keys,)] = psql(
        "SELECT keys FROM django_l2cache_log WHERE relation = 'testapp_ticket' ORDER BY xid DESC LIMIT 1"
    )
    assert keys == [[number % 65521]]


def test_many_to_many_goes_by_its_link_table():
    with refreshed(Book(1).tags.order_by("pk")), kept(Book(2).tags.order_by("pk")):
        Book(1).tags.add(2)
    with refreshed(Book(2).tags.order_by("pk")):
        Tag.objects.filter(pk=2).update(name="older")


def test_a_function_depends_on_the_keys_that_it_read(psql):
    @cached("library")
    def pages(author):
        return sum(book.pages for book in BOOKS.filter(author=author))

    with refreshed(lambda: pages(1)), kept(lambda: pages(2)):
        psql("UPDATE testapp_book SET pages = 1 WHERE id = 1")


OTHERS = Book.objects.filter(pages=1)


@pytest.mark.parametrize(
    "read",
    [
        BOOKS.filter(Q(author=2) | Q(pages=1)),
        BOOKS.exclude(author=2),
        BOOKS.filter(author=2).annotate(has_leaflet=Exists(OTHERS)),
        BOOKS.filter(author=2).annotate(thinner=Exists(OTHERS.filter(pages__lt=OuterRef("pages")))),
        Book.objects.filter(author=2).union(OTHERS).order_by("pk"),
        BOOKS.filter(pk=2, author__books__pages=1),
        Review.objects.filter(pk=1).select_related("book"),
        Author.objects.filter(pk=1).annotate(Sum("books__pages")),
        Author.objects.annotate(n=Sum("books__pages", filter=Q(books__author=2) | Q(books=1))).order_by("pk"),
    ],
    ids=range(9),
)
def test_what_only_looks_confined(psql, read):
    with refreshed(read):
        psql("UPDATE testapp_book SET pages = 1 WHERE id = 1")


@pytest.mark.parametrize("statements", [1, MAX_KEYS])
def test_a_transaction_with_too_many_keys_counts_for_the_table(psql, statements):
    rows = MAX_KEYS // statements
    each = f"INSERT INTO testapp_author (name, age) SELECT '', 0 FROM generate_series(1, {rows})"
    warm(age(2))
    with refreshed(age(1)):
        psql(f"DO $$BEGIN FOR n IN 1..{statements} LOOP {each}; END LOOP; {set_age(1)}; END$$")
    assert miss(age(2)) == 50
