"""Querysets and pages that were evaluated before the cached code that uses them."""

import copy
import pickle

import pytest
from django.core.paginator import Paginator
from django.db import transaction
from django.db.models import Prefetch, prefetch_related_objects

from django_l2cache import cached
from tests.functions.test_cached import counting, reasons, rename, runs
from tests.functions.test_fragments import template
from tests.support.queries import hit
from tests.testapp.models import Author, Book, Profile, Tag

pytestmark = pytest.mark.usefixtures("library")

TITLES = "{% for book in books %}{{ book.title }}{% endfor %}"


def using(body):
    """Cache a function of one value, which its key ignores."""
    return counting(body, key=lambda value: None)


def evaluated(queryset):
    list(queryset)
    return queryset


def books(**filters):
    return evaluated(Book.objects.filter(**filters).order_by("pk"))


@pytest.mark.parametrize(
    "use",
    [
        len,
        bool,
        list,
        lambda found: found[:1],
        lambda found: found.count(),
        lambda found: found.exists(),
        lambda found: found.first(),
        lambda found: found.contains(Book(1)),
        lambda found: len({"held": found}["held"]),
    ],
)
def test_each_use_of_an_evaluated_queryset_is_a_dependency(use):
    function = using(use)
    before = function(books(author__name="Ann"))
    assert (function(books(author__name="Ann")), function.runs) == (before, 1)
    Author.objects.update(name="Anna")
    assert function(books(author__name="Ann")) == use(books(author__name="Ann")) != before


def test_a_queryset_that_is_only_returned_counts():
    function = using(lambda found: found)
    assert len(function(books())) == len(function(books())) == 3
    Book.objects.filter(pk=3).delete()
    assert (len(function(books())), function.runs) == (2, 2)


@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_write_between_the_evaluation_and_the_body_leaves_nothing_stale(in_transaction):
    function, old = using(lambda found: found[0].title), books()
    rename()
    assert (transaction.atomic(function) if in_transaction else function)(old) == "Alpha"
    assert function(books()) == "Renamed"


def test_a_write_that_was_rolled_back_leaves_nothing():
    with transaction.atomic():
        rename()
        undone = books()
        transaction.set_rollback(True)
    function = using(lambda found: found[0].title)
    assert (function(undone), function(books())) == ("Renamed", "Alpha")


@pytest.mark.parametrize(
    "load",
    [
        lambda found: [each.author for each in found],
        lambda found: prefetch_related_objects(list(found), "author"),
    ],
)
def test_what_is_loaded_onto_its_instances_later_counts(load):
    function = using(lambda found: found[0].author.name)

    def call():
        load(found := books())
        return function(found)

    assert (call(), hit(call), function.runs) == ("Ann", "Ann", 1)
    Author.objects.update(name="Anna")
    assert call() == "Anna"


def test_that_a_related_row_is_missing_counts():
    function = using(lambda found: hasattr(found[0], "profile"))

    def call():
        hasattr((found := evaluated(Author.objects.filter(pk=2)))[0], "profile")
        return function(found)

    assert (call(), call(), function.runs) == (False, False, 1)
    Profile.objects.create(author_id=2)
    assert call() is True


@pytest.mark.parametrize("to_attr", [None, "found"])
def test_a_prefetch_counts_with_the_tables_of_its_filter(to_attr):
    function = using(lambda authors: len(authors[0].found if to_attr else authors[0].books.all()))

    def call():
        lookup = Prefetch("books", Book.objects.filter(tags__name="new"), to_attr)
        return function(evaluated(Author.objects.filter(pk=1).prefetch_related(lookup)))

    assert (call(), hit(call), function.runs) == (1, 1, 1)
    Tag.objects.update(name="new")
    assert call() == 2


def marked(found):
    found[0].is_in_basket = True
    return found


@pytest.mark.parametrize(
    "make",
    [
        lambda: pickle.loads(pickle.dumps(books())),
        lambda: evaluated(Book.objects.nocache()),
        lambda: evaluated(Book.objects.raw("SELECT * FROM testapp_book")),
        lambda: marked(books()),
        lambda: Paginator(list(books()), 10).page(1),
    ],
)
def test_what_has_an_unknown_origin_is_not_stored(make):
    function = using(lambda found: len(found))
    assert (function(make()), function(make()), function.runs) == (3, 3, 2)
    assert "unknown_origin" in reasons()


def test_depends_on_vouches_for_it():
    page = template(TITLES, '"library" depends_on=books')

    def render():
        return page.render({"books": pickle.loads(pickle.dumps(books(pk=1)))})

    assert (render(), render(), runs()) == ("Alpha", "Alpha", 1)
    rename()
    assert render() == "Renamed"


def test_code_that_has_evaluated_it_itself_knows_its_origin():
    inner = using(lambda found: found[0].is_in_basket)
    outer = counting(lambda: inner(marked(books())))
    assert (outer(), hit(outer), outer.runs) == (True, True, 1)


def test_a_queryset_in_a_cached_result_has_that_results_origin():
    authors = cached("library")(lambda: list(Author.objects.filter(pk=1).prefetch_related("books")))
    function = using(lambda author: len(author.books.all()))
    authors()
    assert (function(hit(authors)[0]), function(authors()[0]), function.runs) == (2, 2, 1)
    Book.objects.create(author_id=1)
    authors()
    assert function(hit(authors)[0]) == 3


def test_pickles_and_copies_need_nothing_of_this_package():
    page = Paginator(books(), 2).page(1)
    assert b"django_l2cache" not in pickle.dumps([page, evaluated(Author.objects.prefetch_related("books"))])
    assert list(copy.deepcopy(page)) == [Book(1), Book(2)]


@pytest.mark.parametrize("prepare", [len, list, repr])
@pytest.mark.parametrize("option", ["", "depends_on=books"])
def test_a_page_counts_with_the_tables_of_its_filter(prepare, option):
    fragment = template(TITLES, f'"library" books.number {option}')

    def render():
        prepare(page := Paginator(Book.objects.filter(author__age__lt=60).order_by("pk"), 5).page(1))
        return fragment.render({"books": page})

    assert (render(), render(), runs()) == ("AlphaBetaGamma", "AlphaBetaGamma", 1)
    Author.objects.filter(pk=2).update(age=60)
    assert render() == "AlphaBeta"


@pytest.mark.parametrize("use", [lambda page: page.has_next(), lambda page: page.paginator.count > 3])
def test_a_paginators_count_is_a_dependency(use):
    function = using(use)

    def call():
        return function(Paginator(Book.objects.order_by("pk"), 3).page(1))

    assert (call(), call(), function.runs) == (False, False, 1)
    Book.objects.create(author_id=1)
    assert call() is True


@pytest.mark.parametrize("pages", [0, 100])
def test_a_slice_is_as_old_as_the_count_that_ended_it(pages):
    function = using(len)

    def first_page():
        return Paginator(Book.objects.filter(pages=pages).order_by("pk"), 9).page(1).object_list

    old = first_page()
    Book.objects.create(author_id=1, pages=pages)
    assert function(old) + 1 == function(first_page())


@pytest.mark.parametrize(
    "use", [len, lambda found: found.count(), lambda found: found.exists(), lambda found: found.first()]
)
def test_a_query_that_sends_no_sql_counts(use):
    function = using(lambda keys: use(Book.objects.filter(author__in=Author.objects.filter(pk__in=keys))))
    assert (bool(function([])), bool(function([])), function.runs) == (False, False, 1)
    Author.objects.update(age=1)
    assert function([1])
