import asyncio
import dataclasses
import datetime
import threading
from contextlib import suppress
from contextvars import ContextVar
from decimal import Decimal

import pytest
from asgiref.sync import async_to_sync
from django.core.cache import cache
from django.db import connection, connections, transaction
from django.db.models.functions import Now
from django.utils import timezone, translation
from django.utils.functional import SimpleLazyObject

from django_l2cache import bypass, cached, clear, invalidate, request_scope, stats
from django_l2cache.core.reasons import Bypass, Reason
from django_l2cache.runtime import current
from tests.support.databases import execute
from tests.support.queries import hit, miss
from tests.support.threads import PATIENCE
from tests.testapp.models import Author, Book, Country, Restaurant, Review, Untracked

pytestmark = pytest.mark.usefixtures("library")


def counting(body, *args, **options):
    """Cache the function, and count in `.runs` how often its code runs."""

    def counted(*args, **kwargs):
        function.runs += 1
        return body(*args, **kwargs)

    function = cached(*args or ["library"], **options)(counted)
    function.runs = 0
    return function


def titles():
    return [book.title for book in Book.objects.order_by("pk")]


def rename(pk=1):
    Book.objects.filter(pk=pk).update(title="Renamed")


def reasons():
    return {reason for reason, _, _ in current().namespaces["library"].counters.uncached}


def runs():
    """Count the misses of functions and fragments."""
    counted = current().namespaces["library"].counters.queries.values()
    return sum(each.own.misses for each in counted if not each.model)


def refusals():
    """Return each cause in the words that the admin shows."""
    cases = current().namespaces["library"].counters.uncached
    return {str(Bypass(Reason(reason), detail)) for reason, detail, _ in cases}


@pytest.mark.parametrize("is_query_cached", [False, True])
def test_a_result_lasts_until_a_table_that_it_read_changes(is_query_cached):
    if is_query_cached:
        titles()
    function = counting(titles)
    assert function() == hit(function) == ["Alpha", "Beta", "Gamma"]
    Author.objects.update(age=1)
    assert hit(function)[0] == "Alpha"
    assert function.runs == 1
    rename()
    assert miss(function)[0] == hit(function)[0] == "Renamed"


def test_a_lookup_by_key_depends_on_its_row_alone():
    function = counting(lambda pk: Book.objects.get(pk=pk).title)
    assert (function(1), function(2)) == ("Alpha", "Beta")
    rename(2)
    assert (function(1), function(2), function.runs) == ("Alpha", "Renamed", 3)


def test_code_that_reads_very_many_rows_depends_on_their_table():
    Author.objects.bulk_create(Author(pk, f"A{pk}") for pk in range(10, 400))
    function = counting(lambda: [Author.objects.get(pk=pk).name for pk in range(10, 400)])
    assert function() == function()
    Author.objects.filter(pk=399).update(name="Last")
    assert (function()[-1], function.runs) == ("Last", 2)


@pytest.mark.parametrize("is_inner_cached", [False, True])
def test_an_outer_function_depends_on_what_an_inner_one_read(is_inner_cached):
    inner = counting(titles)
    outer = counting(lambda: inner()[0])
    if is_inner_cached:
        inner()
    assert outer() == hit(outer) == "Alpha"
    rename()
    assert (outer(), outer.runs) == ("Renamed", 2)


def test_an_inner_function_that_raises_still_leaves_its_dependencies():
    inner = counting(lambda: Author.objects.get(name="Dee").name)

    def body():
        with suppress(Author.DoesNotExist):
            return inner()

    outer = counting(body)
    assert (outer(), outer(), outer.runs) == (None, None, 1)
    Author.objects.create(name="Dee")
    assert outer() == "Dee"


def test_a_write_while_the_body_runs_leaves_nothing_stale(other):
    def body():
        found = titles()
        if function.runs == 1:
            other.run(rename)
        return found

    function = counting(body)
    assert (function()[0], function()[0]) == ("Alpha", "Renamed")


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (lambda: Review.objects.filter(pk=3).update(stars=2), "body_writes"),
        (lambda: invalidate(Review), "body_writes"),
        (lambda: Untracked.objects.count(), "no_namespace"),
        (lambda: Author.objects.filter(untracked__name="x").count(), "untracked_table"),
        (lambda: Author.objects.filter(updated_at__lt=Now()).count(), "nondeterministic"),
        (lambda: Author.objects.nocache().count(), "nocache"),
        (lambda: Author(pk=1).refresh_from_db(), "always_fresh"),
        (lambda: len(Author.objects.raw("SELECT * FROM testapp_author")), "raw_sql"),
        (lambda: execute("SELECT 1") and None, "raw_sql"),
        (threading.Lock, "uncopyable"),
    ],
)
def test_code_that_cannot_be_followed_is_not_stored(body, reason):
    inner = counting(body)
    outer = counting(inner)
    outer(), outer()
    assert (inner.runs, outer.runs) == (2, 2)
    assert reason in reasons()


def test_an_error_is_not_stored():
    function = counting(lambda: 1 / 0)
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            function()
    assert function.runs == 2


@dataclasses.dataclass
class Point:
    x: object


def test_arguments_that_look_alike_have_entries_of_their_own():
    noon = datetime.datetime(2026, 1, 1, 12, tzinfo=datetime.UTC)
    values = [
        1,
        True,
        1.0,
        "1",
        b"1",
        Decimal(1),
        Decimal("1.0"),
        (1,),
        [1],
        {1},
        {1: 1},
        None,
        "None",
        "now",
    ]
    values += [0.0, -0.0, ("a", "b"), ("a,b",), Point(1), Point(True), Book, Author, ("bool", "True")]
    values += [noon, noon.astimezone(datetime.timezone(datetime.timedelta(hours=1))), noon.date()]
    function = counting(repr)
    assert list(map(function, values)) == list(map(function, values)) == list(map(repr, values))
    assert function.runs == len(values)


def test_an_argument_counts_the_same_by_name_and_by_position():
    runs = []

    @cached("library")
    def add(a, b=0):
        runs.append(1)
        return a + b

    assert (add(1, 2), add(b=2, a=1), add(1), len(runs)) == (3, 3, 1, 2)


def test_two_functions_from_one_factory_share_nothing():
    def make(value):
        return cached("library")(lambda: value)

    assert (make(1)(), make(2)()) == (1, 2)
    assert stats()["library"].size == 2


@pytest.mark.parametrize("wrap", [lambda book: book, lambda book: SimpleLazyObject(lambda: book)])
def test_an_instance_counts_as_its_row(wrap):
    function = counting(lambda book: book.title)

    def call():
        return function(wrap(Book.objects.get(pk=1)))

    assert call() == call() == "Alpha"
    rename(2)
    assert (call(), function.runs) == ("Alpha", 1)
    rename(1)
    assert (call(), function.runs) == ("Renamed", 2)


@pytest.mark.parametrize(("model", "pk"), [(Country, "se"), (Restaurant, 7)])
def test_an_instance_with_a_text_key_or_a_parent_is_a_dependency_too(model, pk):
    model.objects.create(pk=pk, name="Old")
    function = counting(lambda instance: instance.name)
    assert function(model.objects.get()) == function(model.objects.get()) == "Old"
    model.objects.update(name="New")
    assert (function(model.objects.get()), function.runs) == ("New", 2)


def test_an_instance_of_no_namespace_is_not_stored():
    function, instance = counting(lambda each: each.name), Untracked.objects.create(name="x")
    assert (function(instance), function(instance), function.runs) == ("x", "x", 2)


@pytest.mark.parametrize("argument", [object(), [Book.objects.all()], len])
def test_an_argument_without_an_exact_key_is_an_error(argument):
    with pytest.raises(TypeError, match="cannot be keyed on .* key="):
        counting(repr)(argument)


@pytest.mark.parametrize("key", [None, lambda book: book.pk])
@pytest.mark.parametrize("make", [Book, lambda title: Book(pk=1, title=title)])
def test_an_unsaved_instance_runs_uncached(make, key):
    function = counting(lambda book: book.title, key=key)
    assert ([function(make(title=title)) for title in "aab"], function.runs) == (list("aab"), 3)
    assert all(" is or holds an unsaved Book" in each for each in refusals())
    assert reasons() == {"inexact_argument"}


def test_a_key_function_stands_in_for_the_arguments():
    function = counting(lambda request, pk: Book.objects.get(pk=pk).title, key=lambda request, pk: pk)
    assert [function(object(), pk) for pk in (1, 1, 2)] == ["Alpha", "Alpha", "Beta"]
    assert function.runs == 2


@pytest.mark.parametrize(
    "body",
    [
        lambda: Book.objects.all(),
        lambda: (title for title in titles()),
        lambda: {"books": Book.objects.all()},
        lambda: [map(str, titles())],
        lambda: Author.objects.get(pk=1).books,
    ],
)
def test_a_lazy_result_is_an_error(body):
    with pytest.raises(TypeError, match="still lazy"):
        counting(body)()


def test_mistakes_in_the_decorator_are_named():
    with pytest.raises(TypeError, match="name of a namespace"):
        cached(titles)
    with pytest.raises(ValueError, match="timeout cannot be"):
        cached("library", timeout="long")
    with pytest.raises(TypeError, match="generator"):
        cached("library")(lambda: (yield))
    with pytest.raises(ValueError, match="no namespace 'libary'.*library"):
        counting(titles, "libary")()
    with pytest.raises(ValueError, match="Did you mean 'testapp.Book'"):
        counting(titles, depends_on=["testapp.Bok"])()


@pytest.mark.parametrize(
    "declared", [Book, "testapp.Book", ["testapp_book"], Author.objects.filter(books__pages=1)]
)
def test_depends_on_declares_what_was_fetched_before(declared):
    function = counting(lambda: None, depends_on=declared)
    function(), function()
    assert function.runs == 1
    rename()
    function()
    assert function.runs == 2


def test_callers_get_copies_with_their_prefetches():
    function = counting(lambda: list(Author.objects.filter(pk=1).prefetch_related("books")))
    function()[0].name = "Changed"
    hit(function)[0].name = "Changed"
    assert hit(lambda: [(author.name, len(author.books.all())) for author in function()]) == [("Ann", 2)]


def test_read_only_callers_share_a_result_until_one_loads_more_onto_it(configure):
    configure(READ_ONLY=True)
    function = counting(lambda: list(Book.objects.filter(pk=1)))
    assert function() is hit(function)
    assert function()[0].author.name == "Ann"
    Author.objects.update(name="Anna")
    assert (function()[0].author.name, function.runs) == ("Anna", 1)


def test_clear_bypass_and_timeout():
    function = counting(titles)
    function(), clear("library"), function()
    with bypass():
        miss(function)
    assert function.runs == 3
    assert (hit(function)[0], function.runs) == ("Alpha", 3)
    outer = counting(counting(titles, timeout=1e-9))
    assert outer() == outer()
    assert outer.runs == 2


def test_a_transaction_sees_its_own_write_and_publishes_none_of_it(other):
    function = counting(titles)
    function()
    with suppress(KeyError), transaction.atomic():
        rename()
        assert function()[0] == "Renamed"
        assert other.run(hit, function)[0] == "Alpha"
        raise KeyError
    assert hit(function)[0] == "Alpha"


def test_a_result_is_staged_until_commit():
    function = counting(lambda: 1)
    with transaction.atomic():
        assert (function(), function(), stats()["library"].size) == (1, 1, 0)
    assert (function(), function.runs) == (1, 1)
    figures = stats()["library"]
    assert (figures.misses, figures.local_hits, figures.hits) == (1, 1, 1)


def test_a_write_on_another_database_is_seen_by_its_transaction():
    function = counting(lambda: Author.objects.using("other").count())
    assert function() == hit(function) == 0
    with transaction.atomic(using="other"):
        Author.objects.using("other").create()
        assert function() == 1


@pytest.mark.vendor("sqlite")
def test_a_snapshot_takes_no_newer_result(other):
    function = counting(titles)
    with transaction.atomic():
        Author.objects.count()
        other.run(rename)
        assert other.run(function)[0] == "Renamed"
        assert function()[0] == "Alpha"
    assert hit(function)[0] == "Renamed"


TENANT = ContextVar("tenant")


def tenant(connection):
    return TENANT.get()


def test_tenants_have_results_of_their_own(configure):
    configure(VARY=f"{__name__}.tenant")
    function = counting(lambda: tenant(connection))
    for name in "abab":
        TENANT.set(name)
        assert function() == name
    assert function.runs == 2


class ToOther:
    def db_for_read(self, model, **hints):
        return "other" if model is Review else None


def test_a_result_is_not_served_to_a_caller_who_is_routed_elsewhere(settings):
    function = counting(lambda: Review.objects.count())
    assert function() == hit(function) == 3
    settings.DATABASE_ROUTERS = [ToOther()]
    assert function() == 0


def test_with_blocking_one_of_many_threads_runs_the_body(configure, new_connection):
    configure(BLOCKING=True, BLOCKING_TIMEOUT=PATIENCE)
    started, arrived = threading.Barrier(4), threading.Semaphore(0)
    blocking = current().caches["library"].blocking
    claim = blocking.claim

    def counting_claim(key):
        try:
            return claim(key)
        finally:
            arrived.release()

    blocking.claim = counting_claim
    function = counting(lambda: all(arrived.acquire(timeout=PATIENCE) for _ in range(4)))
    found = []

    def call():
        started.wait()
        found.append(function())
        connections.close_all()

    threads = [threading.Thread(target=call) for _ in range(4)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert (found, function.runs) == ([True] * 4, 1)


def test_a_function_varies_by_language_and_time_zone():
    function = counting(lambda: (translation.gettext("Monday"), timezone.get_current_timezone_name()))
    for _ in range(2):
        assert function() == ("Monday", "UTC")
        with translation.override("de"):
            assert function() == ("Montag", "UTC")
        with timezone.override("Asia/Tokyo"):
            assert function() == ("Monday", "Asia/Tokyo")
    assert function.runs == 3


@pytest.mark.parametrize("blocking", [False, True])
def test_an_async_function(configure, blocking):
    configure(BLOCKING=blocking, BLOCKING_TIMEOUT=PATIENCE)
    runs = []

    @cached("library")
    async def title(pk):
        runs.append(pk)
        return (await Book.objects.aget(pk=pk)).title

    @async_to_sync
    async def together():
        return await asyncio.gather(*(title(1) for _ in range(5)))

    assert together() == hit(together) == ["Alpha"] * 5
    assert len(runs) == (1 if blocking else 5)
    rename()
    assert miss(together) == ["Renamed"] * 5


@cached("library")
def first_title():
    return titles()[0]


@pytest.mark.store("redis")
def test_another_process_takes_the_result_from_redis(other_process):
    assert first_title() == other_process.run(hit, first_title) == "Alpha"
    rename()
    assert other_process.run(miss, first_title) == hit(first_title) == "Renamed"


@cached("library")
def switch():
    return cache.get("switch"), Book.objects.count()


@pytest.mark.store("redis")
def test_the_other_process_reads_its_own_keys_of_djangos_cache(other_process):
    assert switch() == other_process.run(hit, switch) == (None, 3)
    cache.set("switch", "on"), clear("library")
    try:
        assert (switch(), other_process.run(switch)) == (("on", 3), (None, 3))
    finally:
        cache.delete("switch")


def test_a_function_opts_its_queries_in(configure):
    configure(USE_CACHE=False)
    function = counting(titles)
    assert (function(), function.runs) == (hit(function), 1)


def test_its_own_timeout_replaces_that_of_its_queries(configure):
    configure(TIMEOUT=1e-9)
    lasting, brief = counting(titles, timeout=None), counting(titles)
    assert lasting() == hit(lasting) == brief() == miss(brief)


def test_a_scope_that_ends_before_the_commit_still_publishes():
    with transaction.atomic(), request_scope():
        titles()
    assert hit(titles)[0] == "Alpha"
