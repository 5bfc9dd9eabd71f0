"""Which models are cached, and in which namespace."""

import pytest
from django.contrib.auth.models import Group, User

from django_l2cache import clear, explain, stats
from tests.support.queries import hit, kept, miss, never_cached, refreshed, warm
from tests.testapp.models import Author, Book, Landmark, Place, Restaurant, Review, Tag

pytestmark = pytest.mark.usefixtures("library")


def namespace_of(model):
    return explain(model.objects.all()).namespace


def test_the_most_specific_match_wins(configure):
    configure(
        {"model": {"MODELS": ["TESTAPP.book"]}, "all": {"MODELS": ["*"]}, "app": {"MODELS": ["testapp"]}}
    )
    assert list(map(namespace_of, [Book, Author, User])) == ["model", "app", "all"]
    for model in (Book, Author, User):
        warm(model.objects.all())
    assert [each.misses for each in stats().values()] == [1, 1, 1]


def test_a_model_named_outright_beats_the_exclusion_of_its_app(configure):
    configure({"a": {"MODELS": ["*", "auth.Group"], "EXCLUDE": ["auth", "testapp.Review"]}})
    assert list(map(namespace_of, [Book, Review, User, Group])) == ["a", None, None, "a"]
    assert never_cached(Review.objects.count) == 3


def test_proxies_link_tables_and_parents_come_along(configure):
    configure({"a": {"MODELS": ["testapp.Restaurant", "testapp.Book", "testapp.Tag"]}})
    assert list(map(namespace_of, [Place, Landmark, Book.tags.through, Author])) == ["a", "a", "a", None]
    with refreshed(Restaurant.objects.all(), Landmark.objects.all()):
        Restaurant.objects.create(name="Diner")
    assert warm(Tag.objects.filter(books=1).values_list("name", flat=True)) == ["new"]


def test_a_model_of_another_app_is_cached(configure):
    configure({"people": {"MODELS": ["auth"]}})
    user = User.objects.create(username="ann")
    with refreshed(user.groups.all()):
        user.groups.create(name="staff")
    with refreshed(lambda: User.objects.get_by_natural_key("ann")):
        user.first_name = "Ann"
        user.save()


def test_a_model_of_no_namespace_is_read_and_written_as_before(configure):
    configure({"a": {"MODELS": ["testapp.Book"]}})
    with kept(Book.objects.all()):
        Author.objects.update(age=1)
    assert never_cached(lambda: Author.objects.cache().get(pk=1)).age == 1


def test_without_namespaces_nothing_is_cached(configure):
    configure({})
    Book.objects.filter(pk=1).delete()
    assert never_cached(Book.objects.count) == 2
    assert stats() == {}


@pytest.mark.store("file")  # Redis keeps a copy of what the chain evicts.
def test_cache_refs_share_one_capacity_and_one_clear(configure):
    configure(
        {
            "reviews": {"MODELS": ["testapp.Review"], "CACHE_REF": "authors"},
            "authors": {"MODELS": ["testapp.Author"], "CACHE_REF": "books"},
            "books": {"MODELS": ["testapp.Book"], "SIZE": 2},
            "tags": {"MODELS": ["testapp.Tag"]},
        }
    )
    for model in (Book, Author, Review):
        warm(model.objects.count)
    assert (hit(Author.objects.count), miss(Book.objects.count)) == (3, 3)
    assert {name: each.misses for name, each in stats().items()} == {
        "reviews": 1,
        "authors": 1,
        "books": 2,
        "tags": 0,
    }
    with kept(Tag.objects.count):
        clear("reviews")
    assert miss(Book.objects.count) == 3


def test_a_join_into_another_namespace_follows_its_writes(configure):
    configure({"books": {"MODELS": ["testapp.Book"]}, "authors": {"MODELS": ["testapp.Author"]}})
    with refreshed(Book.objects.filter(author__age=30)), kept(Book.objects.all()):
        Author.objects.update(age=31)


def test_a_join_into_a_table_of_no_namespace_is_not_cached(configure):
    configure({"books": {"MODELS": ["testapp.Book"]}})
    assert never_cached(Book.objects.filter(author__age=30).count) == 2
    assert stats()["books"].bypasses == {"untracked_table": 2}
    assert "testapp_author" in explain(Book.objects.select_related("author")).description
