"""Queries of nearly one shape, read in turn: what is remembered of one must not answer another."""

import datetime as dt

import pytest
from django.db import connection
from django.db.models import (
    Case,
    Count,
    ExpressionWrapper,
    F,
    FloatField,
    IntegerField,
    Q,
    QuerySet,
    Sum,
    When,
)
from django.db.models.expressions import RawSQL
from django.utils import timezone, translation
from django.utils.functional import SimpleLazyObject

from django_l2cache import stats
from tests.support.queries import counted, evaluate, never_cached, state_of, uncached, warm
from tests.testapp.models import Author, Book, City, Country, Phrase, Review, Sample, Shelf, Tag

pytestmark = pytest.mark.usefixtures("library")


def outcome(read):
    def attempt():
        try:
            return read()
        except (Book.DoesNotExist, Book.MultipleObjectsReturned) as error:
            return type(error)

    return attempt


def assert_told_apart(*reads):
    expected = [state_of(uncached(read)) for read in reads]
    assert len(set(map(repr, expected))) > 1
    for _ in range(2):
        assert [state_of(counted(read)[0]) for read in reads] == expected
    assert stats()["library"].hits, "nothing was cached"


def test_a_related_managers_get_reuses_its_join_and_a_filtered_ones_does_not():
    first, second = Shelf.objects.create(), Shelf.objects.create()
    first.books.add(1, through_defaults={"position": 1})
    second.books.add(1, through_defaults={"position": 2})
    assert_told_apart(
        outcome(lambda: first.books.get(placement__position=2)),
        outcome(lambda: Book.objects.filter(shelves__id=first.pk).get(placement__position=2)),
    )


def test_one_filter_or_two_across_a_relation():
    books = Book.objects.order_by("pk")
    assert_told_apart(
        books.filter(reviews__stars=5, reviews__pk=2), books.filter(reviews__stars=5).filter(reviews__pk=2)
    )


def test_constants_of_annotations():
    books = Book.objects.order_by("pk")
    assert_told_apart(*(books.annotate(n=F("pages") + constant) for constant in (1, 2, 1.0, 2.5)))
    assert_told_apart(*(books.annotate(n=Count("reviews", filter=Q(reviews__stars=n))) for n in (1, 5)))
    assert_told_apart(*(books.annotate(n=Count("reviews")).filter(n=n) for n in (0, 1, 2)))


def test_values_that_change_the_sql():
    authors = Author.objects.order_by("pk")
    authors.filter(pk=1).update(mentor=2)
    assert_told_apart(*(authors.filter(mentor=value) for value in (2, None, 3)))
    assert_told_apart(*(authors.filter(mentor__isnull=value) for value in (True, False)))
    assert_told_apart(*(authors.filter(age__lt=value) for value in (40, 2**70, 60)))
    assert_told_apart(*(authors.filter(pk__in=value) for value in ([1, 2], [1, 1], [3, None], [2, 3])))
    assert_told_apart(*(authors.filter(name__contains=value) for value in ("n", "%", "_", "")))


def test_count_and_exists_of_slices():
    slices = [Book.objects.order_by("pk")[start:] for start in (0, 1, 3)]
    assert_told_apart(*(each.count for each in slices))
    assert_told_apart(*(each.exists for each in slices))


@pytest.mark.parametrize("read_only", [False, True])
def test_one_sql_with_other_output_fields(configure, read_only):
    configure(READ_ONLY=read_only)
    books = Book.objects.order_by("pk")
    fields = (IntegerField(), FloatField())
    assert_told_apart(*(books.annotate(n=ExpressionWrapper(F("pages") + 1, field)) for field in fields))
    fields = map(Sample._meta.get_field, ("text", "secret"))
    assert_told_apart(*(books.annotate(n=RawSQL("title", [], field)) for field in fields))


def test_a_constant_that_its_owner_changes_after_the_read():
    def matches(data):
        return Sample.objects.order_by("pk").annotate(n=Case(When(data=data, then=1), default=0))

    Sample.objects.bulk_create([Sample(data={"a": 1}), Sample(data={"a": 2})])
    wanted = {"a": 1}
    warm(matches(wanted))
    wanted["a"] = 2
    assert [sample.n for sample in warm(matches({"a": 1}))] == [1, 0]


@pytest.mark.vendor("postgresql")
def test_a_list_that_its_owner_changes_after_the_read():
    def lengths(numbers):
        return Tag.objects.values_list(RawSQL("cardinality(%s::int[])", [numbers]), flat=True)

    numbers = [1]
    warm(lengths(numbers))
    numbers.append(2)
    assert warm(lengths([1])) == [1, 1]


@pytest.mark.parametrize("condition", [Q(updated_at__year=2020), Q(updated_at__day=1)], ids=["year", "day"])
@pytest.mark.parametrize(
    "use",
    [
        lambda authors, condition: list(authors.filter(condition)),
        lambda authors, condition: list(authors.order_by(Case(When(condition, then=0), default=1), "-pk")),
        lambda authors, condition: list(authors.annotate(n=Case(When(condition, then=0), default=1))),
        lambda authors, condition: authors.aggregate(n=Sum("pk", filter=condition)),
    ],
    ids=["filter", "ordering", "annotation", "aggregate"],
)
def test_a_date_begins_in_the_current_time_zone(use, condition):
    def in_zone(hours):
        def read():
            with timezone.override(dt.timezone(dt.timedelta(hours=hours))):
                return use(Author.objects.order_by("pk"), condition)

        return read

    if "day" in str(condition) and not connection.features.has_zoneinfo_database:
        pytest.skip("needs the database's time zone tables")
    for pk, year in [(1, 2019), (2, 2020)]:
        Author.objects.filter(pk=pk).update(updated_at=dt.datetime(year, 12, 31, 20, tzinfo=dt.UTC))
    assert_told_apart(in_zone(0), in_zone(9))


@pytest.mark.parametrize(
    "read",
    [
        lambda: Phrase.objects.filter(text="a").values_list("pk"),
        lambda: Phrase.objects.order_by("text").values_list("pk"),
        lambda: Phrase.objects.order_by("pk").values_list("text"),
        lambda: Phrase.objects.aggregate(n=Sum("pk", filter=Q(text="a"))),
    ],
    ids=["filter", "ordering", "values", "aggregate"],
)
def test_a_field_that_chooses_its_column_each_time(read):
    Phrase.objects.bulk_create([Phrase(1, "a", "b"), Phrase(2, "b", "a")])
    assert_told_apart(*(translation.override(code)(lambda: evaluate(read)) for code in ("en", "de")))


def test_a_queryset_that_is_given_another_class():
    class Hiding(QuerySet):
        def _filter_or_exclude(self, negate, args, kwargs):
            return super()._filter_or_exclude(negate, args, {**kwargs, "pages__gt": 100})

    def read(kind):
        books = Book.objects.order_by("pk")
        books.__class__ = kind
        return books.filter(author=1)

    assert_told_apart(lambda: read(QuerySet), lambda: read(Hiding))


def test_a_lazy_instance_stands_for_its_key():
    """As request.user is."""

    def cities_of(code):
        country = Country.objects.create(pk=code)
        country.cities.create()
        return lambda: list(City.objects.filter(country=SimpleLazyObject(lambda: country)))

    assert_told_apart(cities_of("se"), cities_of("no"))


@pytest.mark.parametrize(
    "outer",
    [
        lambda fresh: Book.objects.filter(pk__in=fresh.values("book")),
        lambda fresh: Review.objects.filter(pk=9).union(fresh),
        lambda fresh: Review.objects.filter(pk=9) | fresh,
    ],
    ids=["subquery", "union", "or"],
)
def test_nocache_on_a_part_keeps_the_whole_from_the_cache(outer):
    assert len(warm(outer(Review.objects.filter(stars=5)))) == 1
    assert len(never_cached(outer(Review.objects.filter(stars=5).nocache()))) == 1
