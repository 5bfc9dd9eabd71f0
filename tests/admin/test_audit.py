"""What the audit has found in all processes, as the admin, the command and Prometheus show it."""

import json
import re
from itertools import count

import pytest

import django_l2cache
from django_l2cache.core.keys import CacheKey
from django_l2cache.core.mismatches import Cause
from django_l2cache.runtime import current
from tests.admin.pages import scraped, stats, text_of, url
from tests.support.databases import execute_unseen
from tests.support.figures import read_book, report
from tests.testapp.models import Book

numbers = count()


@django_l2cache.cached("library")
def next_number():
    return next(numbers)


def differ_once():
    assert next_number() != next_number()
    report()


def test_a_trial_run_says_what_was_compared_and_what_would_have_been_saved(operator, configure, worker):
    read_book(times=9)  # Hits from before the trial are no part of it.
    report()
    configure(AUDIT=1)
    worker.run(read_book, 2, times=4)
    worker.run(differ_once)
    differ_once()

    text = text_of(operator.get(url("changelist")))
    assert re.search(r"Answers compared: 5. Differed: 2. Time that would have been saved: [\d.]+ m?s", text)
    assert "Would have saved" not in text, "the tile also has what was saved before the trial"
    assert re.search(
        r"unrecorded_input × 2 \S*next_number It made another .* 2 What to do: Pass that value", text
    )
    assert "Hits audited 5 Mismatches 2" in text_of(operator.get(url("change", "library")))

    assert stats().startswith("Notice (mismatch): The audit has found a wrong answer. It made another")
    assert "Answers compared: 5. Differed: 2." in stats()
    assert re.search(r"Mismatches in library, likely by unrecorded_input: \S*next_number 2", stats())
    figures = json.loads(stats("--json"))["namespaces"]["library"]
    assert (figures["audits"], figures["mismatches"]) == (5, 2)
    assert [(case["cause"], case["count"]) for case in figures["mismatched"]] == [("unrecorded_input", 2)]

    assert set(scraped().splitlines()) >= {
        "l2cache_trial_run 1.0",
        'l2cache_audits_total{cache_namespace="library"} 5.0',
        'l2cache_mismatches_total{cache_namespace="library",cause="unrecorded_input"} 2.0',
        'l2cache_mismatches_total{cache_namespace="library",cause="outside_write"} 0.0',
        'l2cache_notices{kind="mismatch"} 1.0',
    }


@pytest.mark.store("file")
def test_a_write_from_outside_heads_every_page_with_its_remedy(operator, configure):
    configure(AUDIT=1)
    read_book()
    execute_unseen("UPDATE testapp_book SET title = 'New'")
    assert read_book() == "New"
    assert "Would have saved" in text_of(operator.get(url("changelist")))
    for page in ("changelist", "entries"):
        assert re.search("from outside Django. What to do: On PostgreSQL", text_of(operator.get(url(page))))


def test_without_a_trial_or_a_mismatch_there_is_no_alarm(operator, configure):
    read_book(times=2)
    text = text_of(operator.get(url("changelist")))
    assert "Answers compared with the truth: 0. Differed: 0." in text
    assert not re.search("trial|wrong answer", text + stats())
    configure(AUDIT=0)
    assert "AUDIT is 0" in text_of(operator.get(url("changelist")))


def test_the_path_of_a_page_that_differed_needs_the_permission_to_inspect(staff):
    counters = current().namespaces["library"].counters
    counters.audited()
    counters.mismatch(None, CacheKey("", "", "page /<i>token/", ()), Cause.UNRECORDED_INPUT)
    assert "page /<i>token/" in text_of(staff("view", "inspect").get(url("changelist")))
    assert "token" not in text_of(staff("view").get(url("changelist"))) + scraped()


def test_revalidations_are_counted(operator):
    title = django_l2cache.cached("library")(lambda: read_book())
    title()
    Book.objects.update(title="Alpha")
    assert title() == "Alpha"
    assert "Revalidations 1" in text_of(operator.get(url("change", "library")))
    assert json.loads(stats("--json"))["namespaces"]["library"]["revalidations"] == 1
    assert 'l2cache_revalidations_total{cache_namespace="library"} 1.0' in scraped()
