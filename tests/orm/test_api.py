"""cache, nocache, flush_cache, invalidate, clear, bypass, request_scope, stats and explain."""

import asyncio
import time
from datetime import timedelta

import pytest
from asgiref.sync import async_to_sync
from django.db import transaction
from django.db.models import Prefetch
from django.db.models.functions import Now

import django_l2cache
from django_l2cache import CacheKey, bypass, clear, explain, invalidate, request_scope, stats
from django_l2cache.core.reasons import Bypass, Reason
from django_l2cache.runtime import current
from tests.support.databases import execute_unseen
from tests.support.queries import counted, hit, kept, miss, never_cached, refreshed, warm
from tests.testapp.models import Author, Book, Landmark, Place, Restaurant, Review, Tag, Untracked

pytestmark = pytest.mark.usefixtures("library")


def title():
    return Book.objects.get(pk=1).title


def rename_unseen():
    execute_unseen("UPDATE testapp_book SET title = 'Unseen'")


def figures(*names):
    return tuple(getattr(stats()["library"], name) for name in names)


def test_the_public_names():
    assert set(django_l2cache.__all__) == {
        *("CacheKey", "CachedQuerySetMixin", "bypass", "cached", "clear", "explain", "invalidate"),
        *("request_scope", "stats", "cache", "nocache", "flush_cache", "cached_view"),
    }
    assert all(getattr(django_l2cache, name) for name in django_l2cache.__all__)


def test_nocache_neither_reads_nor_stores():
    assert never_cached(lambda: Book.objects.nocache().get(pk=1).title) == "Alpha"
    assert miss(title) == "Alpha"
    rename_unseen()
    assert Book.objects.nocache().filter(pk=1).values_list("title", flat=True).get() == "Unseen"
    assert hit(title) == "Alpha"


def test_the_last_mark_wins_and_leaves_the_original_alone():
    original = Book.objects.order_by("pk")
    assert warm(original.nocache().cache()) == never_cached(original.cache().nocache()) == hit(original)


@pytest.mark.parametrize("lookup", ["reviews", "author__profile", Prefetch("tags", Tag.objects.all())])
def test_marks_reach_prefetches(configure, lookup):
    books = Book.objects.prefetch_related(lookup)
    _, queries = counted(books)
    assert queries > 1
    assert counted(books.nocache())[1] == queries
    configure(USE_CACHE=False)
    assert len(warm(books.cache())) == 3


def test_a_prefetchs_own_mark_wins():
    books = Book.objects.cache().prefetch_related(Prefetch("reviews", Review.objects.nocache()))
    assert [counted(books)[1] for _ in range(2)] == [2, 1]


@pytest.mark.parametrize("timeout", [0.02, timedelta(seconds=0.02)])
def test_a_reader_with_a_short_timeout_takes_no_older_entry(timeout):
    warm(title)
    rename_unseen()
    time.sleep(0.03)
    assert miss(lambda: Book.objects.cache(timeout=timeout).get(pk=1).title) == "Unseen"


@pytest.mark.parametrize("timeout", [3600, None])
def test_a_long_timeout_outlasts_the_namespaces(configure, timeout):
    configure(TIMEOUT=0.01)
    books = Book.objects.cache(timeout=timeout)
    warm(books)
    time.sleep(0.02)
    assert len(hit(books)) == len(miss(Book.objects.all())) == 3


@pytest.mark.parametrize("timeout", [-1, "60", True, float("nan")])
def test_a_bad_timeout_is_refused_at_once(timeout):
    with pytest.raises((TypeError, ValueError), match="timeout"):
        Book.objects.cache(timeout=timeout)


@pytest.mark.parametrize("evaluate", [list, lambda tags: tags.count(), lambda tags: tags.get(pk=1)])
def test_flush_cache_clears_both_levels_when_evaluated(evaluate):
    with request_scope(), refreshed(title):
        rename_unseen()
        flushing = Tag.objects.flush_cache()
        assert hit(title) == "Alpha"
        assert miss(lambda: evaluate(flushing))


@pytest.mark.parametrize("target", [Book, "testapp_book", "testapp.Book", "TESTAPP_BOOK"])
def test_invalidate_takes_a_model_a_table_or_a_label(target):
    with refreshed(title, Author.objects.filter(books__title="Alpha")), kept(Author.objects.all()):
        rename_unseen()
        invalidate(target)


@pytest.mark.parametrize("model", [Restaurant, Landmark])
def test_invalidate_covers_every_table_of_a_model(model):
    Restaurant.objects.create(name="Diner")
    with refreshed(Place.objects.all(), Restaurant.objects.all()):
        execute_unseen("UPDATE testapp_place SET name = 'Unseen'")
        invalidate(model)


def test_invalidate_covers_one_database_or_all():
    elsewhere = Author.objects.using("other")
    with refreshed(elsewhere), kept(Author.objects.all()):
        execute_unseen("INSERT INTO testapp_author (name, age) VALUES ('Unseen', 1)", using="other")
        invalidate(Author, using="other")
    invalidate(Author)
    assert (len(miss(elsewhere)), len(miss(Author.objects.all()))) == (1, 3)


@pytest.mark.parametrize("target", [42, None, Book.objects, "testapp.Bok"])
def test_invalidate_refuses_what_is_no_model_or_table(target):
    with pytest.raises((TypeError, ValueError, LookupError), match="model"):
        invalidate(target)


def test_clear_takes_one_namespace_or_all(configure):
    configure({"books": {"MODELS": ["testapp.Book"]}, "tags": {"MODELS": ["testapp.Tag"]}})
    with refreshed(title), kept(Tag.objects.count):
        rename_unseen()
        clear("books")
    clear()
    assert [each.size for each in stats().values()] == [0, 0]
    assert (miss(title), miss(Tag.objects.count)) == ("Unseen", 2)


def test_clear_lists_the_namespaces_when_given_another():
    with pytest.raises(ValueError, match="'libary'.*library"):
        clear("libary")


def invalidate_books():
    invalidate(Book)


def flush_books():
    Book.objects.flush_cache().count()


@pytest.mark.parametrize("flush", [invalidate_books, clear, flush_books])
def test_a_flush_reaches_other_processes(other_process, flush):
    with request_scope(), refreshed(title):
        rename_unseen()
        other_process.run(flush)


@pytest.mark.parametrize("flush", [invalidate_books, clear, flush_books])
def test_a_flush_in_a_transaction_reaches_others_at_commit(other, flush):
    warm(title)
    rename_unseen()
    with transaction.atomic():
        flush()
        assert miss(title) == "Unseen"
        assert other.run(hit, title) == "Alpha"
    assert other.run(title) == "Unseen"


@pytest.mark.parametrize("flush", [invalidate_books, clear])
def test_a_flush_in_a_transaction_that_rolls_back_reaches_nobody(flush):
    with kept(title), transaction.atomic():
        flush()
        transaction.set_rollback(True)


def test_bypass_nests_and_ends_with_an_exception():
    warm(title)
    rename_unseen()
    with pytest.raises(KeyError), bypass():
        with bypass():
            assert title() == "Unseen"
        assert miss(title) == "Unseen"
        raise KeyError
    assert hit(title) == "Alpha"


def test_bypass_leaves_other_threads_alone_and_its_writes_invalidate(other):
    with refreshed(title), bypass():
        assert other.run(hit, title) == "Alpha"
        Book.objects.update(title="Renamed")


def test_bypass_decorates_functions_and_coroutines():
    async def read():
        return (await Book.objects.aget(pk=1)).title

    async def side_by_side():
        async with bypass():
            inside = await read()
        return [inside, *await asyncio.gather(bypass()(read)(), read(), bypass()(read)())]

    warm(title)
    rename_unseen()
    assert bypass()(title)() == "Unseen"
    assert async_to_sync(side_by_side)() == ["Unseen", "Unseen", "Alpha", "Unseen"]


def test_request_scope_gives_each_task_a_first_level_of_its_own(configure):
    configure(SIZE=0)

    @request_scope()
    def task():
        return title(), title()

    @request_scope()
    async def async_task():
        return await Book.objects.acount(), await Book.objects.acount()

    assert [counted(task) for _ in range(2)] == [(("Alpha", "Alpha"), 1)] * 2
    assert [counted(async_to_sync(async_task)) for _ in range(2)] == [((3, 3), 1)] * 2
    assert never_cached(title) == "Alpha"


def test_stats_count_everything(configure):
    configure()
    assert figures("requests", "size", "bytes", "hit_ratio", "bypasses") == (0, 0, 0, 0, {})
    title()
    with request_scope():
        title(), title(), title()
    Book.objects.nocache().count()
    assert figures("requests", "misses", "hits", "local_hits", "hit_ratio") == (4, 1, 1, 2, 0.75)
    assert figures("size", "evictions", "invalidations", "bypasses") == (1, 0, 0, {"nocache": 1})
    assert figures("bytes") > (0,)
    Book.objects.update(pages=1)
    Untracked.objects.create()
    assert figures("invalidations") == (1,)


def test_explain_gives_the_key_and_tables_and_changes_nothing():
    books = Book.objects.filter(author__name="Ann", title__gt="G")[2:5]
    found = hit(lambda: explain(books))
    assert (found.cached, found.namespace, found.reason) == (True, "library", None)
    assert sorted(found.tables) == ["testapp_author", "testapp_book"]
    assert isinstance(found.key, CacheKey)
    assert (found.key.model, found.key.params) == ("testapp.Book", ("Ann", "G"))
    assert found.key.sql.endswith("LIMIT 3 OFFSET 2")
    assert figures("requests", "size") == (0, 0)
    assert miss(lambda: list(books)) == []


@pytest.mark.parametrize(
    ("queryset", "reason", "words"),
    [
        (lambda: Untracked.objects.all(), "no_namespace", "testapp.Untracked"),
        (lambda: Book.objects.nocache(), "nocache", "nocache()"),
        (lambda: Author.objects.filter(untracked__name=""), "untracked_table", "testapp_untracked"),
        (lambda: Book.objects.order_by("?"), "nondeterministic", "rand"),
        (lambda: Book.objects.annotate(at=Now()), "nondeterministic", "deterministic"),
        (lambda: Book.objects.select_for_update(), "locking", "locks"),
        (lambda: Book.objects.none(), "empty", "no rows"),
    ],
)
def test_explain_says_why_not(queryset, reason, words):
    found = hit(lambda: explain(queryset()))
    assert (found.cached, found.reason) == (False, reason)
    assert words in found.description


def test_explain_does_not_flush():
    with kept(title):
        explain(Book.objects.flush_cache())


def test_explain_refuses_what_is_no_queryset():
    with pytest.raises(TypeError, match="(?i)queryset"):
        explain("SELECT 1")


def test_explain_says_when_no_read_may_use_the_cache(monkeypatch):
    monkeypatch.setattr(current(), "stopped", Bypass(Reason.UNTESTED_DJANGO, "9.9"))
    assert never_cached(title) == "Alpha"
    assert explain(Book.objects.all()).reason == Reason.UNTESTED_DJANGO.value


def test_explain_says_when_the_cache_is_paused(monkeypatch):
    for name, value in {"is_on": True, "_may_wait_at": float("inf"), "_answered_at": float("inf")}.items():
        monkeypatch.setattr(current().pause, name, value)
    assert never_cached(title) == "Alpha"
    assert explain(Book.objects.all()).reason == Reason.PAUSED.value
