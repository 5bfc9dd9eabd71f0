import pytest
from rest_framework.test import APIClient

from tests.support.queries import refreshed, warm
from tests.testapp.models import Author, Book, Publisher

pytestmark = pytest.mark.usefixtures("library")


def page(url):
    def read():
        response = APIClient().get(url)
        return response.status_code, response.json()

    return read


def send(method, url, **data):
    return getattr(APIClient(), method)(url, data, format="json").status_code


@pytest.mark.parametrize(
    ("query", "titles"),
    [
        ("limit=2", ["Alpha", "Beta"]),
        ("limit=2&offset=2", ["Gamma"]),
        ("limit=5&search=old", ["Beta"]),
        ("limit=5&ordering=-author__age,title", ["Gamma", "Alpha", "Beta"]),
    ],
)
def test_paged_searched_and_ordered_lists(query, titles):
    _, body = warm(page(f"/books/?{query}"))
    assert [book["title"] for book in body["results"]] == titles


def test_cursor_pagination_over_an_annotated_queryset():
    Publisher.objects.create(name="West")
    _, first = warm(page("/publishers/"))
    _, second = warm(page(first["next"]))
    counts = [(row["name"], row["book_count"]) for row in first["results"] + second["results"]]
    assert counts == [("North", 1), ("South", 1), ("West", 0)]


@pytest.mark.parametrize("change", [{"title": "Omega"}, {"tags": [2]}, {"author": 3}, {"data": {"a": 1}}])
def test_a_patch_shows_in_the_detail_and_the_list(change):
    with refreshed(page("/books/1/"), page("/books/")):
        assert send("patch", "/books/1/", **change) == 200


def test_a_write_to_a_nested_object_shows():
    with refreshed(page("/books/1/")):
        Author.objects.filter(pk=1).update(name="Anna")


def test_a_deleted_object_is_not_found():
    with refreshed(page("/books/1/")):
        assert send("delete", "/books/1/") == 204
    assert warm(page("/books/1/"))[0] == 404


def test_validators_see_new_rows():
    assert warm(lambda: send("post", "/books/", title="Delta", author=9, tags=[1])) == 400
    Author.objects.create(pk=9, name="Di")
    assert send("post", "/books/", title="Delta", author=9, tags=[1]) == 201
    assert warm(Book.objects.filter(author=9).count) == 1

    assert send("post", "/publishers/", name="West") == 201
    assert warm(lambda: send("post", "/publishers/", name="West")) == 400
