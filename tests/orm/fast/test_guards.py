"""What a memoized call must not skip, share or hold on to."""

import gc
import sys
import warnings
import weakref
from unittest import mock

import django
import pytest
from django.db import connection, models
from django.db.models import Case, Count, F, Prefetch, Q, When, prefetch_related_objects
from django.db.models.query import BaseIterable
from django.db.models.sql import Query
from django.db.models.sql.compiler import SQLCompiler
from django.utils.functional import SimpleLazyObject

from django_l2cache import invalidate, runtime
from django_l2cache.engine import queries as engine_queries
from django_l2cache.orm import patches
from django_l2cache.orm.fast import rows
from django_l2cache.orm.fast.changes import memory
from django_l2cache.utils import clock
from django_l2cache.utils.patches import is_tested_django
from tests.orm.fast.calls import prototype_of
from tests.support.queries import counted, hit, miss, warm
from tests.testapp.models import Author, Book, Review, Sample

pytestmark = [
    pytest.mark.usefixtures("library"),
    pytest.mark.skipif(not is_tested_django(), reason="the fast paths are off on this version of Django"),
]


def test_an_annotation_named_pk_goes_through_its_setter():
    books = Book.objects.annotate(pk=F("pages")).order_by("pages")
    assert [book.id for book in warm(books)] == [100, 200, 300]


def test_a_bypass_holds_inside_an_iterable_that_never_runs_its_own_query():
    class Delegating(BaseIterable):
        def __iter__(self):
            author = Author(pk=1)
            author.refresh_from_db()
            yield author.name

    def read():
        authors = Author.objects.all()
        authors._iterable_class = Delegating
        return list(authors)

    assert [counted(read) for _ in range(3)] == [(["Ann"], 1)] * 3


@pytest.mark.skipif(django.VERSION < (6, 1), reason="needs Django 6.1")
def test_a_warning_from_compiling_comes_each_time():
    for _ in range(3):
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert list(Sample.objects.filter(data=None)) == []
        assert caught


def test_shared_instances_never_carry_another_callers_prefetch(configure):
    configure(READ_ONLY=True)
    Review.objects.all().delete()
    Review.objects.bulk_create([Review(book_id=1, stars=1), Review(book_id=1, stars=5)])
    mine = list(Review.objects.prefetch_related("book"))
    list(Review.objects.prefetch_related(Prefetch("book__reviews", Review.objects.filter(stars=1))))
    assert sorted(review.stars for review in mine[0].book.reviews.all()) == [1, 5]


@pytest.mark.parametrize(
    "read", [lambda: Book.objects.get(pk=1), lambda: list(Book.objects.all()), lambda: Book.objects.count()]
)
def test_a_patch_of_execute_sql_sees_each_miss_and_no_hit(read, monkeypatch):
    expected, seen, execute_sql = warm(read), [], SQLCompiler.execute_sql

    def noting(compiler, *args, **kwargs):
        seen.append(compiler.query.model)
        return execute_sql(compiler, *args, **kwargs)

    monkeypatch.setattr(SQLCompiler, "execute_sql", noting)
    for _ in range(3):
        invalidate()
        assert miss(read) == hit(read) == expected
    assert seen == [Book] * 3


def test_a_patch_of_get_from_before_the_caches_own_still_runs(monkeypatch):
    seen, django_get = [], models.QuerySet.get.__wrapped__

    def noting(queryset, **conditions):
        seen.append(conditions)
        return django_get(queryset, **conditions)

    monkeypatch.setattr(models.QuerySet, "get", patches.serve_get(noting))
    assert miss(lambda: Book.objects.get(pk=1)) == hit(lambda: Book.objects.get(pk=1))
    assert seen == [{"pk": 1}] * 2


def test_hits_share_no_mutable_value():
    Book.objects.filter(pk=1).update(data={"sizes": [1]})
    for read in (lambda: Book.objects.get(pk=1).data, lambda: Book.objects.values("data").get(pk=1)["data"]):
        for _ in range(2):
            read()["sizes"].append(2)
        assert hit(read) == {"sizes": [1]}


def live_queries():
    gc.collect()
    return sum(type(each) is Query for each in gc.get_objects())


@pytest.mark.parametrize(("cases", "most"), [(1, 50), (10, 10), (100, 0)])
def test_what_is_memoized_is_bounded_by_its_weight(cases, most, monkeypatch):
    def read(n):
        rank = Case(*[When(pk=n + place, then=place) for place in range(cases)])
        return Book.objects.annotate(rank=rank)

    read(0)
    monkeypatch.setattr(memory, "limit", lambda: 400_000)
    monkeypatch.setattr(memory, "has_room_for", lambda nbytes: nbytes <= 100_000)
    before = live_queries()
    for n in range(1, 2 * most + 4):
        read(n), read(n)
    assert live_queries() - before <= most


@pytest.mark.parametrize(
    "read",
    [
        lambda author: list(Book.objects.filter(author=SimpleLazyObject(lambda: author))),
        lambda author: list(Book.objects.filter(author__in={author})),
        lambda author: list(Book.objects.filter(author__in={1: author}.keys())),
        lambda author: len(author.books.all()),
        lambda author: prefetch_related_objects([author], "books"),
        lambda author: list(Book.objects.annotate(own=Case(When(author=author, then=1)))),
        lambda author: list(Book.objects.annotate(own=Case(When(pk__in=author.books.all(), then=1)))),
        lambda author: Book.objects.aggregate(own=Count("pk", filter=Q(author=author))),
    ],
)
def test_what_is_memoized_keeps_no_instance_alive(read):
    held = [Author.objects.get(pk=1)]
    reference = weakref.ref(held[0])
    expected = miss(lambda: read(held.pop()))
    gc.collect()
    assert reference() is None
    assert hit(lambda: read(Author.objects.get(pk=1))) == expected


@pytest.mark.parametrize("method", ["clone", "chain"])
def test_a_query_that_another_thread_makes_real_is_not_shared_with_its_copy(method):
    shared = Book.objects.all()
    code = getattr(type(shared._query), method).__code__

    def switch_threads(frame, event, function):
        if event == "c_call" and frame.f_code is code and function.__name__ == "__new__":
            vars(shared.query)

    sys.setprofile(switch_threads)
    try:
        copy = getattr(shared._query, method)()
    finally:
        sys.setprofile(None)
    copy.add_q(Q(pk=1))
    assert type(shared._query) is Query and len(warm(shared)) == 3


def test_an_annotations_name_stays_a_name():
    name = "a\\n%s{}é"
    fill = rows._filler(((name, 0), ("'\"", 1)))
    assert vars(fill([(1, 2)], Book, "default", None)[0]).items() >= {name: 1, "'\"": 2}.items()


def test_connecting_is_no_part_of_the_time_that_a_hit_saves(monkeypatch):
    Book.objects.count()
    connection.close()
    if connection.connection is not None:
        pytest.skip("needs a database that can be closed")
    now, connect = [clock.monotonic() - 50], connection.connect
    monkeypatch.setattr(engine_queries, "monotonic", lambda: now[0])
    monkeypatch.setattr(connection, "connect", lambda: (now.insert(0, now[0] + 50), connect()))
    assert warm(lambda: Author.objects.get(pk=1)).name == "Ann"
    assert len(now) == 2 and runtime.current().namespaces["library"].counters.seconds_saved == 0


def test_a_mocked_feature_makes_it_forget_and_the_end_of_a_connection_does_not():
    def prototype():
        return prototype_of(Book.objects.filter(pk=1))

    first, features = prototype(), type(connection.features)(connection)
    del features.connection  # As its finalizer does.
    assert prototype() is first
    features.connection = connection
    with mock.patch.object(features, "supports_over_clause", False):
        assert (mocked := prototype()) is not first
    assert prototype() is not mocked
