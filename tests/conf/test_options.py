"""What each option does to real queries."""

import gc
import time
from datetime import timedelta

import pytest
from django.db import connection, transaction
from django.db.models import Func

from django_l2cache import request_scope, stats
from tests.support.databases import execute_unseen
from tests.support.own_caches import PATH, ListStore
from tests.support.queries import counted, hit, kept, miss, never_cached, refreshed, warm
from tests.testapp.models import Author, Book, Review, Sample, Tag

pytestmark = pytest.mark.usefixtures("library")

BRIEF = 0.05
# Redis keeps a copy of what a chain has evicted, and hears nothing of tables in no namespace.
one_host = pytest.mark.store("file")


def title(pk):
    return lambda: Book.objects.get(pk=pk).title


def test_disabled_reads_from_the_database(configure):
    configure(ENABLED=False)
    with request_scope():
        assert never_cached(title(1)) == "Alpha"


def rename_book():
    Book.objects.filter(pk=1).update(title="Renamed")


@pytest.mark.parametrize(
    "options",
    [{"ENABLED": False}, pytest.param({"namespaces": {"tags": {"MODELS": ["testapp.Tag"]}}}, marks=one_host)],
)
def test_writes_invalidate_for_processes_with_other_settings(configure, other_process, options):
    configure(**options)
    other_process.run(int)
    configure()
    with refreshed(title(1)):
        other_process.run_with_its_settings(rename_book)


def test_statement_scope_turns_the_first_level_off(configure):
    configure(LOCAL_CACHE_SCOPE="Statement")
    with request_scope():
        with transaction.atomic():
            assert never_cached(title(1)) == "Alpha"
        assert hit(title(1)) == hit(title(1)) == "Alpha"
    assert stats()["library"].local_hits == 0


@one_host
@pytest.mark.parametrize(("eviction", "stays", "goes"), [("LRU", 1, 2), ("FIFO", 2, 1), ("WEAK", 1, 2)])
def test_eviction_and_size(configure, eviction, stays, goes):
    configure(EVICTION=eviction, SIZE=2)
    for pk in (1, 2, 1, 3):
        title(pk)()
    assert (stats()["library"].size, stats()["library"].evictions) == (2, 1)
    assert hit(title(stays)) != miss(title(goes))


def test_soft_holds_more_than_its_size(configure, monkeypatch):
    monkeypatch.setattr("django_l2cache.caches.memory.memory_is_short", lambda: False)
    configure(EVICTION="SOFT", SIZE=1)
    with kept(title(1), title(2), title(3)):
        assert stats()["library"].size == 3


def test_size_zero_has_only_a_first_level_but_may_be_joined(configure):
    configure({"books": {"MODELS": ["testapp.Book"]}, "authors": {"MODELS": ["testapp.Author"], "SIZE": 0}})
    assert never_cached(Author.objects.count) == 3
    with request_scope():
        assert warm(Author.objects.count) == 3
    with refreshed(Book.objects.filter(author__age=30)):
        Author.objects.update(age=31)


def test_max_bytes_bounds_the_cache(configure):
    configure(MAX_BYTES=100_000)
    Sample.objects.bulk_create(Sample(pk=pk, text="x" * 20_000) for pk in range(1, 11))
    for pk in range(1, 11):
        Sample.objects.get(pk=pk)
    figures = stats()["library"]
    assert 50_000 < figures.bytes <= 100_000
    assert figures.evictions == 10 - figures.size >= 5
    assert hit(lambda: Sample.objects.get(pk=10)).text == "x" * 20_000


@pytest.mark.parametrize("limit", ["MAX_ENTRY_BYTES", "MAX_BYTES"])
def test_a_result_over_the_limit_is_returned_and_evicts_nothing(configure, limit):
    configure(**{limit: 50_000})
    Sample.objects.create(text="x" * 60_000)
    with kept(title(1)):
        assert never_cached(Sample.objects.get).text == "x" * 60_000


@pytest.mark.parametrize("options", [{"TIMEOUT": timedelta(seconds=BRIEF)}, {"FLUSH_INTERVAL": BRIEF}])
def test_age_limits_bound_the_harm_of_a_write_outside_django(configure, options):
    configure(**options)
    with request_scope():
        assert miss(title(1)) == "Alpha"
        execute_unseen("UPDATE testapp_book SET title = 'Unseen'")
        time.sleep(BRIEF * 1.5)
        assert miss(title(1)) == "Unseen"


@pytest.mark.parametrize(
    "options", [{"TIMEOUT": None}, {"TIMEOUT": timedelta(hours=1), "FLUSH_INTERVAL": 3600}]
)
def test_within_its_age_limits_an_entry_is_served(configure, options):
    configure(**options)
    warm(title(1))
    execute_unseen("UPDATE testapp_book SET title = 'Unseen'")
    assert hit(title(1)) == "Alpha"


def test_a_timeout_of_zero_stores_nothing(configure):
    configure(TIMEOUT=0)
    assert never_cached(title(1)) == "Alpha"


def test_read_only_shares_instances_and_still_follows_writes(configure):
    configure(READ_ONLY=True)
    with refreshed(Book.objects.all(), title(1)):
        assert hit(Book.objects.all())[0] is hit(Book.objects.all())[0]
        Book.objects.update(title="Renamed")


def test_read_only_does_not_share_the_list(configure):
    configure(READ_ONLY=True)
    warm(Book.objects.order_by("pk"))
    books = Book.objects.order_by("pk")
    assert len(books) == 3
    books._result_cache.reverse()
    assert [book.pk for book in hit(Book.objects.order_by("pk"))] == [1, 2, 3]


def test_read_only_instances_do_not_keep_an_outdated_prefetch(configure):
    configure(READ_ONLY=True)

    def stars():
        books = Book.objects.filter(pk=1).prefetch_related("reviews")
        return sorted(review.stars for book in books for review in book.reviews.all())

    with refreshed(stars):
        Review.objects.update(stars=2)
    assert hit(stars) == [2, 2]


def test_read_only_instances_do_not_keep_an_outdated_relation(configure):
    configure(READ_ONLY=True)
    with refreshed(lambda: Book.objects.get(pk=1).author.name):
        Author.objects.update(name="Renamed")


def test_read_only_instances_do_not_keep_an_outdated_deferred_field(configure):
    configure(READ_ONLY=True)
    for expected in ("Alpha", "Alpha", "Renamed"):
        if expected == "Renamed":
            rename_book()
        assert Book.objects.only("pages").get(pk=1).title == expected


def test_without_use_cache_only_marked_querysets_are_cached(configure):
    configure(USE_CACHE=False)
    assert warm(lambda: Book.objects.cache().get(pk=1).title) == never_cached(title(1)) == "Alpha"
    with refreshed(Book.objects.cache().filter(pages=100)):
        rename_book()
    assert stats()["library"].bypasses["not_opted_in"] == 2


def test_flush_scope_namespace_drops_the_whole_cache_with_its_refs(configure):
    configure(
        {
            "books": {"MODELS": ["testapp.Book"], "FLUSH_SCOPE": "namespace"},
            "reviews": {"MODELS": ["testapp.Review"], "CACHE_REF": "books"},
            "tags": {"MODELS": ["testapp.Tag"]},
        }
    )
    with kept(title(1)):
        Tag.objects.create(name="elsewhere")
    with kept(Tag.objects.all()):
        Review.objects.create(book_id=3)
    assert miss(title(1)) == "Alpha"


def test_an_own_store_and_decorator_get_their_options_and_the_entries(configure):
    stores, journal = [], []

    class Store(ListStore):
        def __init__(self, id, label):
            super().__init__(id, label)
            stores.append(self)

    configure(TYPE=Store, DECORATORS=[f"{PATH}.Journal"], OPTIONS={"label": "mine", "journal": journal})
    assert warm(title(1)) == "Alpha"
    assert (stores[-1].id, stores[-1].label, stores[-1].size()) == ("library", "mine", 1)
    assert [key.model for key in journal] == ["testapp.Book"]
    with refreshed(title(1)):
        rename_book()


@one_host
def test_an_own_eviction_policy_decides(configure):
    configure(EVICTION=f"{PATH}.KeepOldest", SIZE=1)
    with kept(title(1)):
        assert never_cached(title(2)) == "Beta"


@pytest.mark.parametrize("method", ["get", "put", "remove", "clear"])
@pytest.mark.parametrize("flush_scope", ["auto", "namespace"])
def test_a_store_that_raises_changes_no_result(configure, method, flush_scope):
    configure(DECORATORS=[f"{PATH}.Broken"], OPTIONS={"method": method}, FLUSH_SCOPE=flush_scope)
    assert [title(1)(), title(1)()] == ["Alpha", "Alpha"]
    with transaction.atomic():
        assert Author.objects.count() == 3
        rename_book()
    assert title(1)() == "Renamed"


def test_deterministic_functions_makes_a_function_cacheable(configure):
    name = {"postgresql": "quote_literal", "mysql": "quote", "sqlite": "printf"}[connection.vendor]
    titles = Book.objects.filter(pk=1).values_list(Func("title", function=name), flat=True)
    [shown] = never_cached(titles)
    configure(DETERMINISTIC_FUNCTIONS=[name.upper()])
    assert warm(titles) == [shown] and shown.strip("'") == "Alpha"


@pytest.mark.parametrize("validate", ["query", "request"])
def test_a_request_sees_its_own_writes_and_earlier_commits(configure, other, validate):
    configure(VALIDATE=validate)
    warm(title(1))
    other.run(rename_book)
    with request_scope():
        assert [counted(title(1)) for _ in range(2)] == [("Renamed", 1), ("Renamed", 0)]
        Book.objects.update(title="Mine")
        assert miss(title(1)) == "Mine"


@one_host
def test_weak_holds_an_old_entry_while_its_instance_lives(configure):
    configure(EVICTION="WEAK", SIZE=1)
    held = Book.objects.get(pk=1)
    title(2)(), title(3)()
    gc.collect()
    assert (hit(title(1)), miss(title(2))) == (held.title, "Beta")
