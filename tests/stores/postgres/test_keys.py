"""A query that is confined by a key survives writes to other rows, and no others."""

import random
import uuid
from contextlib import nullcontext

import pytest
from django.db import transaction
from django.db.models import Count, Exists, F, FilteredRelation, OuterRef, Q, Sum, Window
from django.db.models.functions import Rank

from django_l2cache import cached
from django_l2cache.stores.postgres.log import MAX_KEYS
from tests.stores.postgres.helpers import age, set_age
from tests.support.databases import execute
from tests.support.queries import counted, kept, miss, refreshed, state_of, uncached, warm
from tests.testapp.models import Author, Book, Place, Restaurant, Review, Tag, Ticket

pytestmark = pytest.mark.usefixtures("library")
BOOKS = Book.objects.order_by("pk")


def reads_of(author):
    books = BOOKS.filter(author=author)
    return [
        books,
        books.filter(pages__gt=0).values("pages").annotate(Count("pk")).order_by("pages"),
        books.filter(pages__range=(0, 9999)),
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


def test_a_prefetch_of_a_foreign_key_goes_by_the_keys_that_it_found(psql):
    with refreshed(BOOKS.prefetch_related("author")):
        psql(set_age(1))
    with kept(BOOKS.prefetch_related("author")):
        Author.objects.create(pk=77, name="New")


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


def reads_around(key):
    """Queries in which a key is compared with a value, whether or not that confines its table."""
    authors, own = Author.objects.order_by("pk"), BOOKS.filter(author=key)
    published = authors.annotate(own=FilteredRelation("books", condition=Q(books__publisher=key)))
    rank = Window(Rank(), order_by="pages")
    return [
        own,
        own.filter(publisher=None),
        own.filter(pages__range=(1, 2)),
        own.exclude(publisher=key),
        own.exclude(reviews__stars=1),
        own.filter(pk__in=Review.objects.values("book")),
        own.filter(pages__gt=F("author__age")),
        own.annotate(rank=rank),
        BOOKS.annotate(rank=rank).filter(rank=1, author=key),
        BOOKS.filter(~Q(author=key, publisher=key)),
        BOOKS.filter(Q(author=key) ^ Q(publisher=key)),
        BOOKS.filter(Q(publisher=key) | Q(publisher=None)),
        BOOKS.filter(publisher__in=[key, None], author__in=[key + 1, key]),
        BOOKS.filter(author__in=BOOKS.filter(pk=key).values("author")),
        BOOKS.filter(author__mentor=key),
        BOOKS.filter(pk__in=BOOKS[:2], author=key),
        BOOKS.extra(where=["NOT testapp_book.author_id = %s"], params=[key]),
        BOOKS.extra(where=['"testapp_book"."author_id" = %s IS NOT TRUE'], params=[key]),
        BOOKS.extra(where=['"testapp_book"."author_id" = %s + 1'], params=[key]),
        BOOKS.extra(select={"n": "SELECT sum(pages) + %s FROM testapp_book"}, select_params=[9]).filter(
            pk=key
        ),
        BOOKS.values("author").annotate(n=Sum("pages")).filter(Q(n=2) | Q(author=key)).order_by("author"),
        Book.objects.filter(publisher=key).order_by("author", "-pages", "pk").distinct("author"),
        own.order_by().difference(Book.objects.filter(pk=key)).order_by("pk"),
        lambda: own.aggregate(Sum("reviews__stars"), Count("pk")),
        lambda: BOOKS.aggregate(n=Sum("pages", filter=Q(author=key)), m=Count("pk")),
        lambda: own[:2].count(),
        lambda: own.exists(),
        authors.filter(pk=key).select_related("mentor__mentor"),
        authors.filter(mentor=key).annotate(Count("pupils")),
        authors.filter(pupils=key),
        authors.filter(books=key).annotate(Sum("books__pages")),
        authors.filter(books__publisher=key).filter(books__pages=1),
        authors.filter(pk=key, books=None),
        authors.exclude(books__publisher=key),
        published.annotate(n=Sum("own__pages")),
        published.filter(own__author=key).annotate(n=Sum("books__pages")),
        Review.objects.filter(book__author=key).select_related("book").order_by("pk"),
        Restaurant.objects.filter(pk=key),
        Place.objects.filter(pk=key).select_related("restaurant"),
    ]


def some_write(chance):
    key, other, number = (chance.randint(1, 3) for _ in range(3))
    maybe = chance.choice([other, "NULL"])
    return chance.choice(
        [
            f"UPDATE testapp_book SET pages = {number} WHERE id % 3 + 1 = {key}",
            f"UPDATE testapp_book SET author_id = {other} WHERE id = {key}",
            f"UPDATE testapp_book SET publisher_id = {chance.choice([1, 2, 'NULL'])} WHERE id = {key}",
            f"UPDATE testapp_author SET mentor_id = {maybe}, age = {number} WHERE id = {key}",
            f"INSERT INTO testapp_book VALUES ({key + 10}, '', {number}, 1, '{{}}', {other}) "
            "ON CONFLICT (id) DO UPDATE SET author_id = excluded.author_id",
            f"DELETE FROM testapp_book WHERE id = {key + 10}",
            f"INSERT INTO testapp_review (book_id, stars) VALUES ({key}, {number})",
            f"DELETE FROM testapp_review WHERE book_id = {key}",
            f"UPDATE testapp_place SET name = '{number}' WHERE id = {key}",
            f"UPDATE testapp_restaurant SET place_ptr_id = {other}, seats = {number}",
        ]
    )


def test_no_query_differs_from_the_database_after_random_writes(psql):
    chance, reads = random.Random(1), [*reads_around(1), *reads_around(2)]
    psql("DELETE FROM testapp_restaurant; DELETE FROM testapp_place")
    psql("INSERT INTO testapp_place SELECT n, '' FROM generate_series(1, 3) n")
    psql("INSERT INTO testapp_restaurant VALUES (1, 1)")
    hits = []

    def compare():
        for number, read in enumerate(reads):
            result, queries = counted(read)
            assert state_of(result) == state_of(uncached(read)), f"read {number}"
            hits.append(not queries)

    for turn in range(16):
        is_own = turn % 4 == 3
        with transaction.atomic() if is_own else nullcontext():
            (execute if is_own else psql)(some_write(chance))
            compare()
            if turn % 8 == 7:
                transaction.set_rollback(True)
    assert sum(hits) > len(hits) / 3
