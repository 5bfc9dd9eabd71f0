"""From traffic to advice, and from the advice's block to hits."""

import json
from datetime import timedelta
from io import StringIO

import pytest
from django.conf import settings
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User
from django.contrib.sessions.models import Session
from django.core.management import call_command
from django.db.models.functions import Now
from django.test import override_settings

import django_l2cache
from django_l2cache.monitoring.fields import SINCE
from django_l2cache.monitoring.reporter import current_reporter
from django_l2cache.runtime import current, sampling
from tests.support.checks import messages
from tests.support.figures import read_book, report
from tests.support.queries import hit, miss, uncached, warm
from tests.testapp.models import Author, Book, Tag


def run(*arguments):
    call_command("l2cache", "advise", *arguments, stdout=(output := StringIO()))
    return output.getvalue()


def advise():
    return json.loads(run("--json"))


def changes():
    rows = advise()["models"].items()
    return {
        label.removeprefix("testapp."): row["summary"]
        for label, row in rows
        if row["advice"] in ("add", "raise", "exclude", "examine")
    }


def pasted():
    """Run the block below the present setting."""
    scope = {"L2CACHE": {**settings.L2CACHE}}
    exec(advise()["settings"], scope)
    return override_settings(L2CACHE=scope["L2CACHE"])


def home_of(model):
    namespace = current().namespace_of.get(model)
    return namespace and namespace.name


def read_distinct(count, rounds=1):
    for number in list(range(count)) * rounds:
        Book.objects.filter(pages=number).exists()


def write_tags(times):
    for number in range(times):
        Tag.objects.update(name=number)


def let_an_hour_pass():
    shared, tag = current_reporter().shared, current_reporter().tag
    shared.update({}, {(tag, *SINCE): shared.read()[1] - 3600}, ())


def test_a_newcomer_with_no_namespace_gets_a_block_that_gives_hits(configure):
    configure({})
    assert "No reads have been counted yet" in run()
    read_book(times=30)
    write_tags(25)
    for number in range(30):
        Author.objects.filter(age=number).exists()
    models = advise()["models"]
    figures = {
        label: [models[f"testapp.{label}"][key] for key in ("reads", "repeats", "writes", "advice")]
        for label in ("Book", "Tag", "Author", "Publisher")
    }
    assert figures == {
        "Book": [30, 29, 0, "add"],
        "Tag": [0, 0, 25, "leave"],
        "Author": [30, 0, 0, "leave"],
        "Publisher": [0, 0, 0, "wait"],
    }
    assert models["testapp.Book"]["seconds_spent"] > 0
    assert run().splitlines()[1].split()[:6] == ["testapp.Book", "-", "30", "29", "0", "-"]
    assert advise()["settings"] in run()
    with pasted():
        assert messages() == {}
        assert (miss(read_book), hit(read_book)) == ("Alpha", "Alpha")
        book = advise()["models"]["testapp.Book"]
        assert (book["namespace"], book["reads"], book["hit_ratio"]) == ("default", 2, 0.5)
        assert "no change to the settings" in run()


def test_the_figures_are_those_of_all_processes(configure, worker):
    configure({})
    worker.run(read_book, times=15)
    worker.run(report)
    assert changes() == {}
    read_book(times=15)
    assert advise()["models"]["testapp.Book"]["reads"] == 30
    assert changes() == {"Book": "Add"}


@pytest.mark.parametrize("namespaces", [{}, {"books": {"MODELS": ["testapp.Book"]}}])
def test_joined_models_are_added_too(configure, namespaces):
    configure(namespaces)

    def joined():
        return list(Book.objects.filter(author__name="Ann", tags__name__isnull=False).order_by("pk"))

    rows = [joined() for _ in range(30)][-1]
    assert changes().items() >= {"Author": "Add", "Tag": "Add"}.items()
    with pasted():
        assert list(current().namespaces) == (list(namespaces) or ["default"])
        warm(joined)
        assert hit(joined) == rows


def test_a_model_that_is_written_between_its_repeats_is_left_out(configure):
    configure({})
    for _ in range(30):
        write_tags(1)
        assert Tag.objects.count() == Tag.objects.count()
    assert "Writes would outdate" in advise()["models"]["testapp.Tag"]["why"]
    assert advise()["settings"] == ""


@pytest.mark.parametrize(("is_read_between", "expected"), [(False, {"Tag": "Add"}), (True, {})])
def test_an_import_into_a_quiet_table_counts_as_one_write(configure, monkeypatch, is_read_between, expected):
    configure({})
    monkeypatch.setattr(sampling, "monotonic", lambda: 1.0)
    for _ in range(60):
        write_tags(1)
        if is_read_between:
            Tag.objects.count()
    for _ in range(30):
        Tag.objects.count()
    assert changes() == {}  # So far it has been written all the time.
    let_an_hour_pass()
    assert changes() == expected
    assert advise()["models"]["testapp.Tag"]["writes"] == 60


def test_an_excluded_model_is_taken_back(configure):
    configure({"shelf": {"MODELS": ["testapp"], "EXCLUDE": ["TESTAPP.book"]}})
    read_book(times=30)
    with pasted():
        assert settings.L2CACHE["NAMESPACES"] == {"shelf": {"MODELS": ["testapp"]}}


@pytest.mark.parametrize(
    "namespaces",
    [
        {"a": {"MODELS": ["testapp.Book", "testapp.Tag"]}},
        {"a": {"MODELS": ["testapp"]}},
        {"a": {"MODELS": ["testapp"]}, "b": {"MODELS": ["*"]}},
    ],
)
def test_a_model_with_no_hits_in_many_reads_is_excluded(configure, namespaces):
    configure(namespaces)
    read_distinct(99)
    assert changes() == {}
    read_book()
    assert changes() == {"Book": "Exclude"}
    with pasted():
        assert (home_of(Book), home_of(Tag)) == (None, "a")
        assert uncached(read_book) == "Alpha"
        assert changes() == {}


def test_a_model_whose_entries_are_outdated_first_is_excluded():
    for _ in range(110):
        write_tags(1)
        Tag.objects.count()
    assert changes() == {"Tag": "Exclude"}
    assert "Writes outdate" in advise()["models"]["testapp.Tag"]["why"]


def test_a_model_with_many_hits_is_kept_however_often_it_is_written():
    write_tags(40)
    for _ in range(25):
        Tag.objects.count()
    assert advise()["models"]["testapp.Tag"]["advice"] == "keep"


def test_a_cached_model_is_not_excluded_for_one_import():
    write_tags(25)
    assert changes() == {"Tag": "Exclude"}
    let_an_hour_pass()
    assert changes() == {}


def test_a_model_that_would_be_added_for_its_joins_is_not_excluded():
    for number in range(100):
        Author.objects.filter(age=number).exists()
    assert changes() == {"Author": "Exclude"}
    for _ in range(12):
        list(Book.objects.nocache().select_related("author"))
    assert "testapp.Book join it" in advise()["models"]["testapp.Author"]["why"]
    assert changes() == {}


def test_a_model_that_others_hits_depend_on_is_kept():
    write_tags(25)
    assert changes() == {"Tag": "Exclude"}
    count = django_l2cache.cached("library")(lambda: Tag.objects.count())
    assert count() == count()
    assert "functions" in advise()["models"]["testapp.Tag"]["why"]
    warm(Book.objects.filter(tags__name="24"))
    assert "testapp.Book depend" in advise()["models"]["testapp.Tag"]["why"]
    assert changes() == {}


@pytest.mark.store("file")  # Redis would answer from its own copies.
@pytest.mark.parametrize(
    ("option", "limit"), [("SIZE", 5), ("MAX_BYTES", 15_000), ("MAX_ENTRY_BYTES", 10), ("TIMEOUT", 1e-9)]
)
def test_the_limit_that_costs_hits_is_raised_where_the_cache_is_owned(configure, option, limit):
    owner = {"MODELS": ["testapp.Tag"], option: limit}
    configure({"books": {"MODELS": ["testapp.Book"], "CACHE_REF": "owner"}, "owner": owner})
    read_distinct(30, rounds=3)
    assert changes() == {"Book": f"Raise {option}"}
    with pasted():
        assert messages() == {}
        read_distinct(30, rounds=2)
        assert django_l2cache.stats()["books"].hits == 30
        assert changes() == {}


def test_repeats_that_no_setting_would_cache_get_their_reason():
    for _ in range(30):
        list(Author.objects.filter(updated_at__lt=Now()))
    assert changes() == {"Author": "Look into it"}
    assert "DETERMINISTIC_FUNCTIONS" in advise()["models"]["testapp.Author"]["why"]


def test_the_block_keeps_what_it_cannot_write_out(configure):
    store = "tests.support.own_caches.ListStore"
    options = {"TIMEOUT": timedelta(hours=1), "TYPE": store, "OPTIONS": {"label": "hunter2"}}
    configure({'a "b"\n': {"MODELS": ["testapp.Tag"], **options}})
    read_book(times=30)
    assert "hunter2" not in run()
    assert settings.TEST_RUN not in run()
    before = settings.L2CACHE
    with pasted():
        after = {'a "b"\n': {"MODELS": ["testapp.Tag", "testapp.Book"], **options}}
        assert {**before, "NAMESPACES": after} == settings.L2CACHE


def test_advice_ends_once_it_has_been_followed_even_before_any_new_read(configure):
    configure({})
    read_book(times=30)
    assert changes() == {"Book": "Add"}
    with pasted():
        assert changes() == {}
        read_distinct(110)
        assert changes() == {"Book": "Exclude"}
        with pasted():
            assert changes() == {}, "the reads from before it was added count again"


@pytest.mark.store("file")
def test_a_raised_limit_is_not_followed_by_advice_on_the_misses_from_before(configure):
    configure(SIZE=5, TIMEOUT=60)
    read_distinct(30, rounds=5)
    assert changes() == {"Book": "Raise SIZE"}
    with pasted():
        read_distinct(3, rounds=2)
        assert (changes(), advise()["warnings"]) == ({}, {})


def test_advice_on_a_reason_ends_with_the_setting_that_caused_it(configure):
    configure(USE_CACHE=False)
    read_book(times=30)
    assert changes() == {"Book": "Look into it"}
    configure()
    read_book(times=2)
    assert changes() == {}


def test_processes_with_old_settings_do_not_bring_old_advice_back(configure, worker):
    configure({})
    worker.run(read_book, times=30)
    worker.run(report)
    with pasted():
        worker.run_with_its_settings(write_tags_and_report)
        assert changes() == {}


def write_tags_and_report():
    write_tags(30)
    read_book(times=30)
    report()


@pytest.mark.parametrize(("model", "field"), [(User, "password"), (Session, "session_key")])
def test_a_model_with_secrets_gets_a_warning_and_stays_out_of_the_block(configure, model, field):
    configure({})
    for _ in range(30):
        model.objects.exists()
    assert changes() == {model._meta.label: "Look into it"}
    assert f"“{field}” may hold secrets" in advise()["models"][model._meta.label]["why"]
    assert advise()["settings"] == ""


def test_a_join_does_not_bring_secrets_into_the_block(configure):
    configure({})
    for _ in range(30):
        list(LogEntry.objects.select_related("user"))
    assert changes() == {"admin.LogEntry": "Add", "auth.User": "Look into it"}
    assert "auth.User" not in advise()["settings"]


def test_a_trial_run_gives_the_figures_that_caching_would(configure):
    configure(AUDIT=1)
    read_book(times=120)
    book = advise()["models"]["testapp.Book"]
    assert [book[key] for key in ("reads", "repeats", "hits", "advice")] == [120, 119, 119, "keep"]
