"""Each way to read is cached, equals the database's answer, and follows writes."""

import asyncio
import copy
import pickle
from io import StringIO

import pytest
from asgiref.sync import async_to_sync
from django.contrib.contenttypes.prefetch import GenericPrefetch
from django.core.exceptions import SynchronousOnlyOperation
from django.core.management import call_command
from django.core.paginator import Paginator
from django.db import connection, models
from django.db.migrations.state import ModelState
from django.db.models import Avg, Count, F, Max, Prefetch, Q, Sum, Window
from django.db.models.functions import Rank, Upper
from django.db.models.query import ModelIterable
from django.db.models.signals import post_init
from django.template import Context, Template

from django_l2cache import CachedQuerySetMixin, stats
from tests.support.queries import counted, hit, miss, never_cached, refreshed, state_of, uncached, warm
from tests.testapp.models import (
    Article,
    ArticleQuerySet,
    Author,
    Book,
    Note,
    Profile,
    Restaurant,
    Review,
    Seat,
    Tag,
    Untracked,
)

pytestmark = pytest.mark.usefixtures("library")


def books():
    return Book.objects.order_by("pk")


def change_books():
    Book.objects.filter(pk=1).update(title="Omega", pages=900)


async def collect(queryset):
    return [each async for each in queryset]


def awaited(make):
    async def run():
        return await make()

    return async_to_sync(run)


READS = {
    "iteration": lambda: list(books()),
    "len": lambda: len(books().filter(title="Alpha")),
    "bool": lambda: bool(books().filter(title="Alpha")),
    "repr": lambda: repr(books().values_list("title")),
    "index": lambda: books()[0],
    "slice": lambda: books().reverse()[1:3],
    "slice with a step": lambda: books()[::2],
    "get": lambda: Book.objects.get(pk=1),
    "get by Q": lambda: Book.objects.get(Q(pk=1) | Q(pk=9)),
    "get of values": lambda: Book.objects.values("title").get(pk=1),
    "first": lambda: Book.objects.first(),
    "last": lambda: Book.objects.order_by("pages").last(),
    "earliest": lambda: Book.objects.earliest("pages"),
    "latest": lambda: Book.objects.latest("pages"),
    "count": lambda: Book.objects.filter(pages__gt=150).count(),
    "count of a slice": lambda: books().filter(pages__gt=150)[1:].count(),
    "count of distinct": lambda: Book.objects.filter(pages__lt=150).values("author").distinct().count(),
    "exists": lambda: Book.objects.filter(title="Alpha").exists(),
    "contains": lambda: Book.objects.filter(title="Alpha").contains(Book(pk=1)),
    "aggregate": lambda: Book.objects.aggregate(Sum("pages"), Avg("price"), top=Max("title")),
    "aggregate of annotation": lambda: Author.objects.annotate(n=Sum("books__pages")).aggregate(Max("n")),
    "values": lambda: books().values(),
    "values with an expression": lambda: books().values("pk", loud=Upper("title")),
    "values_list": lambda: books().values_list("title", "data", "price"),
    "values_list flat": lambda: books().values_list("title", flat=True),
    "values_list named": lambda: books().values_list("title", "pk", named=True),
    "values_list with a repeat": lambda: books().values_list("title", "pk", "title"),
    "in_bulk": lambda: Book.objects.in_bulk([1, 2]),
    "in_bulk of all": lambda: Book.objects.in_bulk(),
    "only": lambda: books().only("title"),
    "defer": lambda: books().defer("data", "pages"),
    "annotate": lambda: books().annotate(n=Count("reviews"), double=F("pages") * 2),
    "alias": lambda: books().alias(double=F("pages") * 2).filter(double__gt=1000),
    "group by": lambda: Book.objects.values("author").annotate(n=Sum("pages")).order_by("author"),
    "window": lambda: books().annotate(place=Window(Rank(), order_by="pages")).filter(place=1),
    "extra": lambda: books().extra(select={"more": "pages + %s"}, select_params=[1]),
    "or": lambda: books().filter(pk=1) | books().filter(pk=2),
    "union": lambda: Book.objects.filter(pk=1).union(Book.objects.filter(pk=3)).order_by("pk"),
    "difference": lambda: Book.objects.difference(Book.objects.filter(title="Alpha")).count(),
    "select_related": lambda: books().select_related("author__profile", "publisher"),
    "select_related in reverse": lambda: Author.objects.select_related("profile").filter(books__pages=100),
    "prefetch_related": lambda: books().prefetch_related("tags", "reviews", "author__books"),
    "Prefetch": lambda: Author.objects.order_by("pk").prefetch_related(
        Prefetch("books", books()[:1], to_attr="top")
    ),
    "foreign key": lambda: Review(book_id=1).book,
    "reverse foreign key": lambda: Author(pk=1).books.order_by("pk"),
    "many to many": lambda: Tag(pk=1).books.all(),
    "paginator": lambda: list(Paginator(books(), 2).page(1)),
    "template": lambda: Template("{% for b in all %}{{ b.title }}{% endfor %}").render(
        Context({"all": books()})
    ),
    "async for": awaited(lambda: collect(books().prefetch_related("tags"))),
    "aget": awaited(lambda: Book.objects.aget(pk=1)),
    "afirst": awaited(lambda: Book.objects.afirst()),
    "alast": awaited(lambda: Book.objects.order_by("pages").alast()),
    "aearliest": awaited(lambda: Book.objects.aearliest("pages")),
    "alatest": awaited(lambda: Book.objects.alatest("pages")),
    "acount": awaited(lambda: Book.objects.filter(pages=100).acount()),
    "aexists": awaited(lambda: Book.objects.filter(pages=100).aexists()),
    "acontains": awaited(lambda: Book.objects.filter(pages=100).acontains(Book(pk=1))),
    "aaggregate": awaited(lambda: Book.objects.aaggregate(Sum("pages"))),
    "ain_bulk": awaited(lambda: Book.objects.ain_bulk([1, 3])),
}


@pytest.mark.parametrize("read", READS)
def test_a_read_is_cached_until_a_write(read):
    with refreshed(READS[read]):
        change_books()


def test_reads_that_differ_share_no_answer():
    for _ in range(2):
        cached = {name: state_of(counted(read)[0]) for name, read in READS.items()}
    assert cached == {name: state_of(uncached(read)) for name, read in READS.items()}
    assert cached == {name: state_of(hit(read)) for name, read in READS.items()}


def test_get_raises_from_the_cache_as_from_the_database():
    def failure(**filters):
        try:
            return Book.objects.get(**filters)
        except (Book.DoesNotExist, Book.MultipleObjectsReturned) as error:
            return type(error), str(error)

    assert warm(lambda: failure(pk=9)) == (Book.DoesNotExist, "Book matching query does not exist.")
    assert warm(lambda: failure(author=1))[0] is Book.MultipleObjectsReturned


@pytest.mark.parametrize("value", ["x", [1], {}, object()])
def test_a_bad_primary_key_raises_djangos_own_error(value):
    warm(lambda: Book.objects.get(pk=1))
    with pytest.raises((TypeError, ValueError), match="Field 'id' expected a number"):
        Book.objects.get(pk=value)


@pytest.mark.parametrize("value", [None, 2**70, -(2**70)])
def test_an_impossible_primary_key_finds_nothing(value):
    warm(lambda: Book.objects.get(pk=1))
    with pytest.raises(Book.DoesNotExist):
        Book.objects.get(pk=value)


def test_a_query_that_can_match_nothing_asks_nothing():
    for nothing in (Book.objects.none(), Book.objects.filter(pk__in=[])):
        assert hit(nothing) == []
        assert hit(nothing.count) == 0
        assert hit(nothing.exists) is False
        assert nothing.aggregate(Sum("pages"), n=Count("pk")) == {"pages__sum": None, "n": 0}


def test_a_read_in_async_code_is_refused_even_when_cached():
    async def read():
        return Book.objects.get(pk=1)

    warm(lambda: Book.objects.get(pk=1))
    with pytest.raises(SynchronousOnlyOperation):
        asyncio.run(read())


ALWAYS_FRESH = {
    "iterator": lambda: list(books().iterator()),
    "aiterator": awaited(lambda: collect(books().aiterator())),
    "raw": lambda: list(Book.objects.raw("SELECT * FROM testapp_book")),
    "explain": lambda: books().explain(),
    "refresh_from_db": lambda: Book(pk=1).refresh_from_db() or True,
}


@pytest.mark.parametrize("read", ALWAYS_FRESH)
def test_some_reads_always_ask_the_database(read):
    warm(books())
    warm(lambda: Book.objects.get(pk=1))
    assert never_cached(ALWAYS_FRESH[read])


@pytest.mark.parametrize(
    "manager", ["objects", "everything", "hand_built", "_base_manager", "_default_manager"]
)
def test_every_kind_of_manager_is_cached_and_keeps_its_filter(manager):
    Article.everything.bulk_create([Article(1, "Shown"), Article(2, "Hidden", live=False)])
    hides = manager in ("objects", "_default_manager")
    manager = getattr(Article, manager)
    warm(lambda: Article.everything.get(pk=2))
    with refreshed(manager.order_by("pk"), lambda: manager.get(pk=1)):
        Article.everything.update(title="Renamed")
    assert warm(manager.count) == (1 if hides else 2)
    assert isinstance(manager.all(), CachedQuerySetMixin)
    if hides:
        with pytest.raises(Article.DoesNotExist):
            manager.get(pk=2)


def test_own_queryset_methods_chain_with_ours():
    Article.objects.create(title="Shown", author_id=1)
    assert type(Article.everything.cache()) is ArticleQuerySet
    assert warm(Article.objects.cache().titled("Shown").count) == 1
    assert never_cached(Author(pk=1).articles.titled("Shown").nocache().count) == 1
    assert never_cached(Author(pk=1).articles.nocache().count) == 1


def test_related_objects_that_are_known_stay_the_same_objects():
    for _ in range(3):
        author = Author.objects.get(pk=1)
        assert [book.author is author for book in author.books.all()] == [True, True]
        assert author.profile.author is author
    assert stats()["library"].misses == 3


def test_a_missing_reverse_one_to_one_appears_once_created():
    with refreshed(lambda: hasattr(Author.objects.get(pk=2), "profile")):
        Profile.objects.create(author_id=2)


def test_generic_relations():
    note = Note.objects.create(subject=Book.objects.get(pk=1), text="Fine")
    prefetch = GenericPrefetch("subject", [Book.objects.only("title")])
    reads = [lambda: Note.objects.get().subject, Note.objects.prefetch_related(prefetch)]
    with refreshed(*reads):
        change_books()
    with refreshed(Book(pk=1).notes.all(), books().prefetch_related("notes")):
        note.delete()


def test_composite_and_inherited_primary_keys():
    Seat.objects.bulk_create([Seat(line=1, number=2, name="a"), Seat(line=2, number=1, name="b")])
    pk = Restaurant.objects.create(name="Diner").pk
    with refreshed(
        lambda: Seat.objects.get(pk=(1, 2)), Seat.objects.order_by("pk").values_list("pk", "name")
    ):
        Seat(line=1, number=2, name="c").save()
    assert warm(lambda: Seat.objects.get(pk=(2, 1))).name == "b"
    assert warm(lambda: Restaurant.objects.get(pk=pk)).name == "Diner"


def test_an_own_iterable_runs_on_every_read():
    class Numbered(ModelIterable):
        def __iter__(self):
            for place, book in enumerate(super().__iter__()):
                book.place = place
                yield book

    numbered = books()
    numbered._iterable_class = Numbered
    warm(books())
    assert [book.place for book in warm(numbered)] == [0, 1, 2]
    assert not hasattr(hit(books())[0], "place")


def test_a_receiver_connected_after_warming_sees_each_instance():
    seen = []

    def receiver(instance, **kwargs):
        seen.append(instance.pk)

    warm(books())
    post_init.connect(receiver, Book)
    try:
        hit(books())
    finally:
        post_init.disconnect(receiver, Book)
    assert seen[:3] == [1, 2, 3]


@pytest.mark.skipif(not hasattr(models, "FETCH_PEERS"), reason="needs Django 6.1")
def test_fetch_modes_apply_to_cached_rows():
    from django.core.exceptions import FieldFetchBlocked

    warm(books())
    peers = hit(books().fetch_mode(models.FETCH_PEERS))
    assert counted(lambda: [book.author.name for book in peers]) == (["Ann", "Ann", "Bob"], 1)
    blocked = getattr(models, "FETCH_RAISE", None) or models.RAISE
    warm(lambda: Book.objects.get(pk=1))
    with pytest.raises(FieldFetchBlocked):
        assert hit(lambda: Book.objects.fetch_mode(blocked).get(pk=1)).author


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_querysets_and_instances_pickle_and_copy(duplicate):
    def titles(books):
        return [book.title for book in books]

    expected = titles(warm(books()))
    assert titles(hit(lambda: duplicate(books()))) == titles(duplicate(hit(books()))) == expected
    assert titles(miss(duplicate(books().nocache()))) == expected
    assert duplicate(Article.everything.cache(timeout=5)).titled("None").count() == 0


def test_a_pickled_query_is_cached_again():
    restored = Book.objects.all()
    restored.query = pickle.loads(pickle.dumps(books().filter(pages__lt=250).query))
    with refreshed(restored):
        change_books()


def test_migrations_see_no_change():
    call_command("makemigrations", "auth", "django_l2cache", check=True, dry_run=True, stdout=StringIO())
    for model in (Article, Book):
        state = ModelState.from_model(model)
        assert "l2cache" not in repr([state.bases, [each.deconstruct() for _, each in state.managers]])


def test_a_model_of_no_namespace_counts_nowhere():
    Untracked.objects.create(name="Plain")
    assert never_cached(Untracked.objects.get).name == "Plain"
    assert stats()["library"].requests == 0


def test_a_hit_leaves_no_trace_in_the_query_log(settings):
    warm(books())
    settings.DEBUG = True
    connection.queries_log.clear()
    assert len(hit(books())) == 3
    assert connection.queries == []
