"""Data that reaches a body without a query of its own."""

import pytest
from django.db import DatabaseError, OperationalError, connection, transaction
from django.utils.functional import SimpleLazyObject

from django_l2cache import cached, request_scope
from tests.functions.test_cached import counting, reasons, rename, runs
from tests.functions.test_fragments import template
from tests.support.queries import hit
from tests.testapp.models import Author, Book, Seat, Tag

pytestmark = pytest.mark.usefixtures("library")


def book():
    return Book.objects.get(pk=1)


def test_an_instance_from_before_a_write_does_not_spoil_the_entry():
    function, old = counting(lambda each: each.title), book()
    rename()
    assert function(old) == "Alpha"
    assert (function(book()), function(book()), function.runs) == ("Renamed", "Renamed", 2)


@pytest.mark.parametrize("fetch", [Book.objects.select_related, Book.objects.prefetch_related])
def test_a_relation_that_an_argument_already_holds(fetch):
    function = counting(lambda each: each.author.name)
    assert function(fetch("author").get(pk=1)) == function(fetch("author").get(pk=1)) == "Ann"
    assert function.runs == 1
    Author.objects.update(name="Anna")
    assert function(fetch("author").get(pk=1)) == function(book()) == "Anna"


def test_a_list_that_an_argument_has_prefetched():
    function = counting(lambda each: [tag.name for tag in each.tags.all()])
    books = Book.objects.prefetch_related("tags")
    assert (function(books.get(pk=1)), function(books.get(pk=1)), function.runs) == (["new"], ["new"], 1)
    Tag.objects.update(name="other")
    assert function(books.get(pk=1)) == ["other"]


def test_an_instance_for_which_a_key_stands_is_still_a_dependency():
    function = counting(lambda each: each.title, key=lambda each: each.pk)
    assert function(book()) == function(book()) == "Alpha"
    rename()
    assert (function(book()), function.runs) == ("Renamed", 2)


def test_an_unsaved_instance_with_a_composite_key_runs_uncached():
    assert (counting(lambda seat: seat.name)(Seat(name="A1")), reasons()) == ("A1", {"inexact_argument"})


@pytest.mark.parametrize("use", ["{% for b in books %}{{ b.title }}{% endfor %}", "{{ books.0.title }}"])
def test_two_fragments_share_one_queryset(use):
    page = template('{{ books|length }}{% endl2cache %}{% l2cache "library" %}' + use)

    def render():
        return page.render({"books": Book.objects.filter(pages=100)})

    # The second fragment finds the queryset evaluated only if the first has run.
    assert render() == render() == hit(render) == "1Alpha"
    assert runs() == 3
    rename()
    assert render() == "1Renamed"


@pytest.mark.parametrize("fetch", [list, lambda books: books if books else None])
def test_depends_on_covers_new_members_and_prefetches(fetch):
    body = "{% for b in books %}{% for tag in b.tags.all %}{{ tag.name }}{% endfor %};{% endfor %}"
    page = template(body, '"library" depends_on=books')

    def render():
        books = Book.objects.filter(pages=100).order_by("pk").prefetch_related("tags")
        return page.render({"books": fetch(books)})

    assert (render(), render(), runs()) == ("new;", "new;", 1)
    Tag.objects.update(name="x")
    assert render() == "x;"
    Book.tags.through.objects.create(book_id=1, tag_id=2)
    assert render() == "xx;"
    Book.objects.create(author_id=1)
    assert render() == "xx;;"


def test_a_fallback_for_a_database_error_is_not_stored():
    def count():
        try:
            return Book.objects.count()
        except DatabaseError:
            return None

    def fail(*args):
        raise OperationalError

    function = counting(count)
    with connection.execute_wrapper(fail):
        assert function() is None
    assert function() == hit(function) == 3


def test_a_lazy_object_in_a_result_is_an_error():
    with pytest.raises(TypeError, match="still lazy"):
        counting(lambda: {"count": SimpleLazyObject(Book.objects.count)})()


def test_what_another_thread_loads_onto_a_shared_instance_hides_no_dependency(configure, other):
    configure(READ_ONLY=True)
    theirs = other.run(book)

    def body():
        mine = book()
        other.run(lambda: theirs.author)
        return mine.author.name

    function = counting(body)
    assert function() == hit(function) == "Ann"
    Author.objects.update(name="Anna")
    assert function() == "Anna"


def test_a_transaction_keeps_results_of_its_own_writes_to_itself(other):
    inner = counting(lambda: book().title)
    outer = counting(inner)
    with transaction.atomic():
        rename()
        assert (inner(), outer(), outer(), outer.runs, inner.runs) == ("Renamed", "Renamed", "Renamed", 1, 1)
        assert other.run(outer) == "Alpha"
        Book.objects.update(title="Again")
        assert outer() == "Again"
        transaction.set_rollback(True)
    assert hit(outer) == "Alpha"


@pytest.mark.store("redis")
def test_a_request_that_validates_once_leaves_nothing_old_for_the_next(configure, other_process):
    configure(VALIDATE="request")
    function = counting(lambda: book().title)
    book()
    with request_scope():
        hit(book)
        other_process.run(rename)
        assert function() == "Alpha"
    with request_scope():
        assert function() == "Renamed"


COUNTERS = {}
for counted in (Book, Tag):

    @cached("library")
    def count_rows(model=counted):
        return model.objects.count()

    COUNTERS[counted] = count_rows


def test_functions_that_a_loop_defines_share_nothing():
    assert (COUNTERS[Book](), COUNTERS[Tag]()) == (3, 2)
    assert (hit(COUNTERS[Book]), hit(COUNTERS[Tag])) == (3, 2)
