"""Seeded chains of queryset calls, built with several values, against the same without the cache."""

import os
import pickle
import random
from decimal import Decimal

import pytest
from django.db import DatabaseError
from django.db.models import Count, Exists, F, Max, OuterRef, Q, Sum, Value
from django.db.models.functions import Upper

from django_l2cache import bypass, stats
from tests.support.queries import evaluate, state_of
from tests.testapp.models import Author, Book, Publisher, Review, Tag

CHAINS = int(os.environ.get("L2CACHE_TEST_CHAINS", 150))

STARTS = [
    lambda n: Book.objects.all(),
    lambda n: Book.objects.all(),
    lambda n: Book.objects.using("twin"),
    lambda n: Author(pk=n).books.all(),
    lambda n: Tag(pk=n).books.all(),
]
STEPS = [
    lambda books, n: books.filter(pk=n),
    lambda books, n: books.filter(pk=str(n)),
    lambda books, n: books.filter(pk__lt=n * 2**62),
    lambda books, n: books.filter(pages__gte=n * 100, price__lt=Decimal(9 + n)),
    lambda books, n: books.filter(Q(title__gt="ABG"[n - 1], pages__lte=n * 150)),
    lambda books, n: books.filter(author=Author(pk=n)),
    lambda books, n: books.filter(publisher=[None, 1, Publisher(pk=2)][n - 1]),
    lambda books, n: books.filter(publisher__isnull=n == 1),
    lambda books, n: books.filter(publisher__name__gt="AOZ"[n - 1]),
    lambda books, n: books.filter(reviews__stars__gte=n * 2 - 1),
    lambda books, n: books.filter(reviews__stars__lt=6, reviews__id=n),
    lambda books, n: books.filter(tags__id=n),
    lambda books, n: books.filter(pk__in=range(n)),
    lambda books, n: books.filter(Q(pk=n) | Q(reviews__stars=n)),
    lambda books, n: books.filter(Exists(Review.objects.filter(book=OuterRef("pk"), stars=n))),
    lambda books, n: books.filter(author__in=Author.objects.filter(age__gt=n * 20)),
    lambda books, n: books.filter(n__gte=n),
    lambda books, n: books.exclude(reviews__stars=n),
    lambda books, n: books.annotate(n=Count("reviews")),
    lambda books, n: books.annotate(n=F("pages") - n * 100),
    lambda books, n: books.annotate(n=F("author__age")),
    lambda books, n: books.annotate(k=Value(n), loud=Upper("title")),
    lambda books, n: books.alias(n=Sum("reviews__stars")),
    lambda books, n: books.order_by("-pages"),
    lambda books, n: books.order_by(["author__name", "title", "-price"][n - 1], "pk"),
    lambda books, n: books.order_by(),
    lambda books, n: books.reverse(),
    lambda books, n: books.distinct(),
    lambda books, n: books.all(),
    lambda books, n: books.cache(timeout=n * 60),
    lambda books, n: books.select_related("author__profile"),
    lambda books, n: books.select_related("publisher"),
    lambda books, n: books.select_related(None),
    lambda books, n: books.prefetch_related("tags"),
    lambda books, n: books.only("title", "author"),
    lambda books, n: books.defer("data"),
    lambda books, n: books.defer(None),
    lambda books, n: books.values(),
    lambda books, n: books.values("author"),
    lambda books, n: books.values("n", "title"),
    lambda books, n: books.values_list("price", "data", "publisher__name"),
    lambda books, n: books.values_list("pages", flat=True),
    lambda books, n: books.values_list("pages", "pk", "pages", named=n == 1),
    lambda books, n: books[n - 1 : 2],
    lambda books, n: books[:n],
    lambda books, n: books | Book.objects.filter(pk=n),
    lambda books, n: books & Book.objects.filter(reviews__stars__gt=n),
    lambda books, n: books.union(books.filter(pk=n), all=True),
    lambda books, n: Book.objects.filter(pk__in=books.values("pk")),
]
ENDS = [
    lambda books, n: list(books),
    lambda books, n: list(books),
    lambda books, n: books.count(),
    lambda books, n: books.exists(),
    lambda books, n: books.first(),
    lambda books, n: books.last(),
    lambda books, n: books[n - 1],
    lambda books, n: books.latest("pages"),
    lambda books, n: books.in_bulk([n]),
    lambda books, n: pickle.loads(pickle.dumps(books)).count(),
    lambda books, n: books.get(),
    lambda books, n: books.get(pk=n),
    lambda books, n: books.get(reviews__id=n),
    lambda books, n: books.aggregate(Max("price"), total=Sum("pages", filter=Q(pk__gt=n), default=0)),
    lambda books, n: books.aggregate(Sum("n")),
    lambda books, n: str(books.query),
    lambda books, n: (books.count(), list(books.all()), books.filter(tags__id=n).exists(), str(books.query)),
]


def outcome(start, steps, end, numbers):
    try:
        books = start(numbers[0])
        for step, n in zip(steps, numbers[1:], strict=False):
            books = step(books, n)
        return state_of(evaluate(lambda: end(books, numbers[-1])))
    except DatabaseError as error:
        return type(error)
    except Exception as error:
        return type(error), str(error)


@pytest.mark.usefixtures("library")
def test_random_chains_agree_with_the_database():
    for seed in range(CHAINS):
        choices = random.Random(seed)
        chain = choices.choice(STARTS), choices.choices(STEPS, k=choices.randint(1, 4)), choices.choice(ENDS)
        rounds = [choices.choices([1, 2, 3], k=6) for _ in range(3)]
        for numbers in [*rounds, rounds[0]]:
            with bypass():
                expected = outcome(*chain, numbers)
            assert outcome(*chain, numbers) == expected, f"seed {seed}, values {numbers}"
    assert stats()["library"].hits > CHAINS / 2
