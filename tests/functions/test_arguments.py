"""A result serves only callers whose arguments hold exactly the same."""

import dataclasses
import datetime
import threading
from decimal import Decimal

import pytest
from django.contrib.auth.models import AnonymousUser
from django.db.models import Prefetch, Value
from django.utils.decorators import method_decorator
from django.utils.functional import SimpleLazyObject

from django_l2cache import cached, stats
from tests.functions.test_cached import counting, reasons, rename
from tests.support.queries import hit, miss
from tests.testapp.models import Author, Book, Untracked

pytestmark = pytest.mark.usefixtures("library")


def book(**attributes):
    found = Book.objects.get(pk=1)
    vars(found).update(attributes)
    return found


class Box:
    def __init__(self, value):
        self.value = value

    def __repr__(self):
        return f"Box({self.value!r})"


class Forgetful(Box):
    def __getstate__(self):
        return {}


class Slotted:
    __slots__ = ("value",)
    __init__, __repr__ = Box.__init__, Box.__repr__


NOON = datetime.datetime(2026, 1, 1, 12, tzinfo=datetime.UTC)


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda each: each, lambda given: given),
        (lambda each: {"books": [each]}, lambda given: given["books"][0]),
        (lambda each: SimpleLazyObject(lambda: each), lambda given: given),
    ],
)
def test_what_is_loaded_onto_an_instance_is_followed_in_spite_of_a_key_function(wrap, unwrap):
    function = counting(lambda given: unwrap(given).author.name, key=lambda given: f"book {unwrap(given).pk}")

    def call():
        return function(wrap(Book.objects.select_related("author").get(pk=1)))

    assert (miss(call), hit(call), function.runs) == ("Ann", "Ann", 1)
    Author.objects.update(name="Anne")
    assert (miss(call), function.runs) == ("Anne", 2)


class Service:
    def __init__(self, book):
        self.book, self.lock = book, threading.Lock()


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda each: each, lambda given: given),
        (Service, lambda given: given.book),
        (lambda each: [{"book": each}], lambda given: given[0]["book"]),
    ],
)
def test_an_outdated_or_edited_instance_leaves_nothing_in_spite_of_a_key_function(wrap, unwrap):
    function, outdated = (
        counting(lambda given: unwrap(given).title, key=lambda given: unwrap(given).pk),
        book(),
    )
    rename()
    given = [outdated, book(title="Edited"), book(), book()]
    assert [function(wrap(each)) for each in given] == ["Alpha", "Edited", "Renamed", "Renamed"]
    assert function.runs == 3


def test_nor_does_an_edited_member_of_a_queryset():
    function, edited = (
        counting(lambda books: [*books][0].title, key=lambda books: 1),
        Book.objects.filter(pk=1),
    )
    [*edited][0].title = "Edited"
    assert (function(edited), function(Book.objects.filter(pk=1))) == ("Edited", "Alpha")


def test_nor_does_a_loaded_relation_that_is_in_no_namespace():
    function = counting(lambda each: each.extra.name, key=lambda each: each.pk)
    Untracked.objects.create(name="old")
    assert function(book(extra=Untracked.objects.get())) == "old"
    Untracked.objects.update(name="new")
    assert function(book(extra=Untracked.objects.get())) == "new"


def test_time_zones_of_one_name_are_told_apart():
    zones = [datetime.timezone(datetime.timedelta(hours=hours), "IST") for hours in (1, 2)]
    function = counting(lambda zone: NOON.astimezone(zone).hour)
    assert ([function(zone) for zone in zones * 2], function.runs) == ([13, 14, 13, 14], 2)


@pytest.mark.parametrize("name", ["title", "_private"])
def test_whatever_an_attribute_holds_counts(name):
    values = [5, 5.0, True, "5", Decimal("5"), Decimal("5.00"), [5], (5,), {5}, {5: 5}, None, range(5)]
    values += [NOON, NOON.astimezone(datetime.timezone(datetime.timedelta(hours=9)))]
    values += [kind(value) for kind in (Box, Forgetful, Slotted) for value in (1, 2)]
    function = counting(lambda each: repr(getattr(each, name)))
    for _ in range(2):
        assert [function(book(**{name: value})) for value in values] == list(map(repr, values))
    assert function.runs == len(values)


def test_an_attribute_that_only_the_later_caller_has_counts():
    function = counting(lambda each: getattr(each, "discount", 0))
    assert (function(book()), function(Book.objects.annotate(discount=Value(10)).get(pk=1))) == (0, 10)
    assert (hit(lambda: function(book())), function.runs) == (0, 2)


@pytest.mark.parametrize(
    "make",
    [threading.Lock, object, lambda: lambda: 1, lambda: SimpleLazyObject(int), lambda: Box(threading.Lock())],
)
def test_what_cannot_be_compared_is_counted_and_not_stored(make):
    function, instance = counting(lambda each: each.title), book(extra=make())
    assert (function(instance), function(instance), function.runs) == ("Alpha", "Alpha", 2)
    assert stats()["library"].bypasses == {"inexact_argument": 2}


def test_code_around_such_a_call_is_still_stored():
    inner = counting(lambda each: each.author.name)
    outer = counting(lambda: inner(book(extra=threading.Lock())))
    assert (outer(), hit(outer), outer.runs) == ("Ann", "Ann", 1)
    Author.objects.update(name="Anna")
    assert outer() == "Anna"


def test_other_arguments_are_compared_in_full_too():
    @dataclasses.dataclass
    class Form:
        name: str

    function = counting(lambda each: getattr(each, "country", None))
    for make in (lambda: Form("a"), AnonymousUser):
        located = make()
        located.country = "se"
        assert [function(each) for each in (make(), located, make(), located)] == [None, "se", None, "se"]
    assert function.runs == 4


def ann(*lookups):
    return Author.objects.prefetch_related(*lookups).get(pk=1)


def test_a_filtered_prefetch_counts():
    function = counting(lambda author: sorted(each.title for each in author.books.all()))
    short = Prefetch("books", Book.objects.filter(pages=100))
    for _ in range(2):
        assert (function(ann()), function(ann("books")), function(ann(short))) == (
            ["Alpha", "Beta"],
            ["Alpha", "Beta"],
            ["Alpha"],
        )
    assert function.runs == 3


def test_a_prefetchs_filter_counts_though_it_has_found_the_same_rows():
    function = counting(lambda author: author.books.filter(pages__gt=0).count())
    everything, short = (ann(Prefetch("books", Book.objects.filter(pages__lt=n))) for n in (999, 250))
    Book.objects.create(author_id=1, pages=500)
    assert (function(everything), function(short)) == (3, 2)


SIBLINGS = {
    "manager": ("books", lambda author: author.books.all()),
    "list": (Prefetch("books", to_attr="shelf"), lambda author: author.shelf),
}


@pytest.mark.parametrize("use", [len, lambda books: len([*books]), lambda books: books[0] and len(books)])
@pytest.mark.parametrize(("lookup", "books_of"), SIBLINGS.values(), ids=SIBLINGS)
def test_an_instance_that_holds_its_siblings_runs_uncached(lookup, books_of, use):
    function = counting(lambda each: use(books_of(each.author)))
    author = ann(lookup)
    books = books_of(author)
    assert (function(books[0]), function(books[0]), function.runs) == (2, 2, 2)
    assert reasons() == {"inexact_argument"}
    assert books_of(author) is books


@pytest.mark.parametrize(("lookup", "books_of"), SIBLINGS.values(), ids=SIBLINGS)
def test_a_result_that_holds_siblings_is_not_stored(lookup, books_of):
    function = counting(lambda each: each.author)
    fewer = Prefetch("books", Book.objects.filter(pk=1), getattr(lookup, "to_attr", None))
    firsts = [min(books_of(ann(each)), key=lambda book: book.pk) for each in (lookup, fewer)]
    assert [len(books_of(function(first))) for first in firsts] == [2, 1]
    assert reasons() == {"inexact_argument"}


def test_the_lower_levels_of_a_tree_are_no_siblings():
    Author.objects.filter(pk=2).update(mentor=1), Author.objects.filter(pk=3).update(mentor=2)
    function = counting(lambda root: [b.name for a in root.pupils.all() for b in a.pupils.all()])
    assert function(ann("pupils__pupils")) == function(ann("pupils__pupils")) == ["Cy"]
    assert function.runs == 1


def test_a_lazy_attribute_of_an_argument_is_no_error():
    function = counting(lambda author: list(author.books.order_by("pk")))
    author = ann()
    author.long_books = author.books.filter(pages__gt=100)
    assert function(author) == [Book(1), Book(2)]
    assert (author.long_books._result_cache, reasons()) == (None, {"uncopyable"})


def test_an_unevaluated_queryset_counts_as_its_query():
    function = counting(lambda each: each.others.count())
    counts = [function(book(others=Book.objects.filter(pages__gt=pages))) for pages in (0, 100, 0)]
    assert (counts, function.runs) == ([3, 2, 3], 2)


def test_dates_under_a_frozen_clock():
    freezegun = pytest.importorskip("freezegun")
    function = counting(lambda day: day.isoformat())
    days = [freezegun.api.FakeDate(2025, 1, 2), *(freezegun.api.FakeDatetime(2025, 1, 2, h) for h in (0, 1))]
    assert list(map(function, days * 2)) == [day.isoformat() for day in days * 2]
    assert function.runs == 3


def test_method_decorator_keys_on_what_self_holds():
    runs = []

    class Report:
        def __init__(self, author):
            self.author = author

        @method_decorator(cached("library"))
        def titles(self, pages):
            runs.append(pages)
            return sorted(each.title for each in Book.objects.filter(author=self.author, pages__gte=pages))

    assert Report(1).titles(0) == hit(lambda: Report(1).titles(pages=0)) == ["Alpha", "Beta"]
    assert (Report(2).titles(0), Report(1).titles(200), len(runs)) == (["Gamma"], ["Beta"], 3)
    rename()
    assert Report(1).titles(0) == ["Beta", "Renamed"]
