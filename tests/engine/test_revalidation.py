"""Cached code outlives a write that changes none of the rows which it read, and no other."""

from decimal import Decimal

import pytest
from django.db import connection, transaction
from django.http import HttpResponse

import django_l2cache
from django_l2cache import cached, cached_view
from django_l2cache.core import dependencies
from django_l2cache.core.frozen import digest_of_rows
from django_l2cache.runtime import current
from tests.support.databases import around_commit
from tests.support.queries import after_next_query, counted, hit
from tests.testapp.models import Author, Book, Tag

pytestmark = pytest.mark.usefixtures("library")

runs = []


@pytest.fixture(autouse=True)
def no_runs():
    runs.clear()


def short_titles():
    return list(Book.objects.filter(pages__lt=250).order_by("pk").values_list("title", flat=True))


def young_names():
    return list(Author.objects.filter(age__lt=40).values_list("name", flat=True))


@cached("library")
def shelf():
    runs.append("shelf")
    return short_titles() + young_names()


def retitle(pk, title):
    Book.objects.filter(pk=pk).update(title=title)


def revalidations():
    return django_l2cache.stats()["library"].revalidations


def test_a_write_to_other_rows_costs_one_query_and_no_run(other_process):
    assert shelf() == ["Alpha", "Beta", "Ann"]
    other_process.run(retitle, 3, "Long")
    assert counted(shelf) == (["Alpha", "Beta", "Ann"], 1)
    assert hit(shelf) == ["Alpha", "Beta", "Ann"]
    assert (len(runs), revalidations()) == (1, 1)


def test_a_write_to_its_rows_has_it_run_again_and_asks_each_query_once():
    shelf()
    retitle(2, "New")
    assert counted(shelf) == (["Alpha", "New", "Ann"], 1)
    assert (len(runs), revalidations()) == (2, 0)


def test_a_renewed_entry_still_follows_later_writes():
    shelf()
    retitle(3, "Long")
    shelf()
    Author.objects.filter(pk=2).update(age=20, name="Ann")
    assert counted(shelf) == (["Alpha", "Beta", "Ann", "Ann"], 1)


def test_results_share_the_queries_that_are_asked_again():
    @cached("library")
    def numbered(number):
        runs.append(number)
        return number, short_titles()

    before = [numbered(number) for number in range(5)]
    retitle(3, "Long")
    assert counted(lambda: [numbered(number) for number in range(5)]) == (before, 1)
    assert len(runs) == 5


def test_no_query_is_sent_that_the_code_would_not_send_now():
    @cached("library")
    def tags_if_alpha():
        return Tag.objects.filter(name__gt="").count() if "Alpha" in short_titles() else None

    assert tags_if_alpha() == 2
    retitle(1, "Other")
    Tag.objects.create(name="third")
    assert counted(tags_if_alpha) == (None, 1)


def test_the_queries_of_an_inner_hit_are_asked_too():
    outer = cached("library")(lambda: (runs.append("outer"), shelf())[1])
    shelf(), outer()
    retitle(3, "Long")
    assert counted(outer) == (["Alpha", "Beta", "Ann"], 1) and runs == ["shelf", "outer"]
    retitle(1, "New")
    assert counted(outer) == (["New", "Beta", "Ann"], 1)


def test_the_expiry_stays():
    def entry():
        cache = current().caches["library"]
        return next(cache.peek(key) for key in cache.keys() if not key.model)  # noqa: SIM118

    shelf()
    before = entry()
    retitle(3, "Long")
    shelf()
    assert entry() is not before and entry().dependencies.expires == before.dependencies.expires


@pytest.mark.parametrize("drop", [django_l2cache.clear, django_l2cache.invalidate])
def test_clearing_everything_is_not_undone(drop):
    shelf()
    drop()
    assert counted(shelf) == (["Alpha", "Beta", "Ann"], 2) and len(runs) == 2


def test_a_declared_dependency_is_not_revalidated():
    declared = cached("library", depends_on=[Book])(lambda: (runs.append(1), short_titles())[1])
    declared()
    retitle(3, "Long")
    assert counted(declared) == (["Alpha", "Beta"], 1) and len(runs) == 2


def test_a_result_of_too_many_queries_is_not_revalidated(monkeypatch):
    monkeypatch.setattr(dependencies, "MAX_QUERIES", 1)
    shelf()
    retitle(3, "Long")
    assert counted(shelf) == (["Alpha", "Beta", "Ann"], 1) and len(runs) == 2


def test_a_parameter_that_the_code_changes_later_is_asked_as_it_was():
    @cached("library")
    def with_genre():
        wanted = {"genres": ["verse"]}
        titles = list(Book.objects.filter(data=wanted).values_list("title", flat=True))
        wanted["genres"] = ["prose"]
        return titles

    assert with_genre() == ["Alpha"]
    Book.objects.filter(pk=1).update(data={"genres": ["prose"]})
    assert counted(with_genre) == ([], 1)


def test_a_write_between_two_of_the_queries_outdates_the_renewed_entry(other):
    shelf()
    retitle(3, "Long")
    with after_next_query(lambda: other.run(retitle, 1, "Overtaken")):
        assert shelf() == ["Alpha", "Beta", "Ann"]  # The write had not been committed when the call began.
    assert counted(shelf) == (["Overtaken", "Beta", "Ann"], 1)


def test_a_write_that_is_being_committed_is_not_missed(other):
    shelf()
    retitle(3, "Long")
    seen = []
    with around_commit(after=lambda: seen.append(other.run(shelf))), transaction.atomic():
        retitle(1, "Committed")
    assert seen == [["Committed", "Beta", "Ann"]]


def test_a_transactions_own_write_renews_nothing_for_others(other):
    shelf()
    retitle(1, "New")
    with transaction.atomic():
        retitle(1, "Alpha")
        assert shelf() == ["Alpha", "Beta", "Ann"]
        transaction.set_rollback(True)
    assert other.run(shelf) == shelf() == ["New", "Beta", "Ann"]
    assert revalidations() == 0


@pytest.mark.parametrize(
    ("rows", "others"),
    [
        ([(1,)], [(True,)]),
        ([(1,)], [(1.0,)]),
        ([(Decimal("1.0"),)], [(Decimal("1.00"),)]),
        ([(1,), (2,)], [(2,), (1,)]),
        ([(memoryview(b"a"),)], [(memoryview(b"b"),)]),
    ],
)
def test_a_digest_tells_apart_what_code_could(rows, others):
    assert digest_of_rows(rows) != digest_of_rows(others)


def test_a_digest_does_not_go_by_identity():
    text = "a" * 50
    assert digest_of_rows([(text, text)]) == digest_of_rows([(text, "".join(text))])


class RouterOfRequests:
    """As a router that reads a thread-local, it fails outside the middleware that sets that."""

    is_set_up = False

    def db_for_read(self, model, **hints):
        if model is Book and not self.is_set_up:
            raise LookupError("no request")


def test_a_page_whose_queries_cannot_be_asked_from_outside_is_made_again(settings, rf, caplog):
    router = RouterOfRequests()
    settings.DATABASE_ROUTERS = [router]

    @cached_view("library")
    def page(request):
        router.is_set_up = True
        titles = short_titles()
        router.is_set_up = False
        return HttpResponse(" ".join(titles))

    def get():
        return page(rf.get("/")).content

    get(), get()
    assert hit(get) == b"Alpha Beta"
    retitle(1, "New")
    assert get() == get() == hit(get) == b"New Beta"
    assert not caplog.records


@pytest.mark.store("database")
def test_a_write_that_only_the_database_has_seen_is_not_missed(other):
    shelf()
    other.run(retitle, 3, "Long")
    with transaction.atomic():
        Tag.objects.count()
        with connection.connection.cursor() as cursor:
            cursor.execute("UPDATE testapp_author SET name = 'Own' WHERE id = 1")
        assert counted(shelf) == (["Alpha", "Beta", "Own"], 2)
