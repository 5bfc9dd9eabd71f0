"""iterator() and aiterator() stream from the database, except inside cached code."""

import pytest
from asgiref.sync import async_to_sync

from django_l2cache import cached, stats
from django_l2cache.orm import streaming
from tests.support.queries import counted, hit, miss, never_cached
from tests.testapp.models import Author, Book

pytestmark = pytest.mark.usefixtures("library")


def streamed(queryset):
    return list(queryset.iterator(chunk_size=2))


@async_to_sync
async def streamed_async(queryset):
    return [result async for result in queryset.aiterator(chunk_size=2)]


both_ways = pytest.mark.parametrize("stream", [streamed, streamed_async], ids=["sync", "async"])


@both_ways
def test_a_stream_asks_the_database_and_says_why(stream):
    assert never_cached(lambda: stream(Book.objects.order_by("pk").values_list("pk", flat=True))) == [1, 2, 3]
    assert stats()["library"].bypasses == {"always_fresh": 2}


@both_ways
def test_cached_code_depends_on_what_it_has_streamed_and_prefetched(stream):
    @cached("library")
    def shelves():
        authors = stream(Author.objects.order_by("pk").prefetch_related("books"))
        return [(author.name, sorted(book.title for book in author.books.all())) for author in authors][:2]

    assert miss(shelves) == hit(shelves) == [("Ann", ["Alpha", "Beta"]), ("Bob", ["Gamma"])]
    Author.objects.filter(pk=1).update(name="Amy")
    assert miss(shelves)[0][0] == "Amy"
    Book.objects.filter(pk=3).update(title="Delta")
    assert miss(shelves)[1] == hit(shelves)[1] == ("Bob", ["Delta"])


@both_ways
@pytest.mark.parametrize(("most", "queries"), [(2, 1), (3, 0)])
def test_a_long_stream_is_not_loaded_at_once(stream, most, queries, monkeypatch):
    monkeypatch.setattr(streaming, "MAX_RECORDED_ROWS", most)

    @cached("library")
    def pages():
        return sum(book.pages for book in stream(Book.objects.all()))

    assert miss(pages) == 600
    assert counted(pages) == (600, queries)
