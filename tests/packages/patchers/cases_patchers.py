"""django-zeal and strawberry-django both replace methods of QuerySet itself."""

import pytest
import strawberry
import strawberry_django
from django.db.models.sql import Query
from django.db.models.sql.compiler import SQLCompiler
from strawberry_django.optimizer import DjangoOptimizerExtension
from strawberry_django.queryset import get_queryset_config
from zeal import NPlusOneError, zeal_context

from tests.orm.fast.calls import calls_of
from tests.orm.fast.test_fast_paths import READS
from tests.support.queries import hit, refreshed, warm
from tests.testapp.models import Author, Book

pytestmark = pytest.mark.usefixtures("library")


@strawberry_django.type(Book, fields=["title"])
class BookType:
    pass


@strawberry_django.type(Author, fields=["name"])
class AuthorType:
    books: list[BookType]


@strawberry.type
class Root:
    authors: list[AuthorType] = strawberry_django.field()


schema = strawberry.Schema(Root, extensions=[DjangoOptimizerExtension])


def graphql():
    result = schema.execute_sync("{ authors { name books { title } } }")
    assert not result.errors
    return result.data


@pytest.mark.parametrize("read", READS.values(), ids=READS)
@pytest.mark.parametrize("step", [(Query, "clone"), (SQLCompiler, "as_sql")], ids=["builds", "compiles"])
def test_a_repeat_builds_and_compiles_nothing(read, step, monkeypatch):
    expected = read(1)
    with calls_of(*step, monkeypatch) as calls:
        assert hit(lambda: read(1)) == expected
    assert not calls


def test_a_graphql_query_follows_a_write():
    with refreshed(graphql):
        Book.objects.filter(pk=1).update(title="Omega")


def test_strawberrys_mark_passes_to_each_clone():
    for _ in range(2):
        books = Book.objects.all()
        get_queryset_config(books).optimized = True
        assert get_queryset_config(books.filter(pk=1).order_by("title")).optimized


@pytest.mark.parametrize(
    "read",
    [
        lambda: [book.author.name for book in Book.objects.all()],
        lambda: [list(author.books.all()) for author in Author.objects.all()],
        lambda: [Book.objects.get(pk=pk) for pk in (1, 2, 3)],
    ],
)
def test_zeal_reports_a_loop_of_hits(read):
    warm(read)
    with pytest.raises(NPlusOneError), zeal_context():
        read()


def test_zeal_passes_a_prefetch_of_hits():
    def read():
        return [len(author.books.all()) for author in Author.objects.prefetch_related("books").order_by("pk")]

    warm(read)
    with zeal_context():
        assert hit(read) == [2, 1, 0]
