import pickle
import random

import pytest
from django.db import connection, transaction
from django.db.models import Count, Exists, OuterRef

from django_l2cache.runtime import current, sampling
from django_l2cache.utils.clock import monotonic
from tests.support.figures import read_book
from tests.testapp.models import Author, Book, Tag

SQL = 'SELECT 1 FROM "{}" WHERE "id" = %s'


@pytest.fixture(autouse=True)
def _no_namespaces(_own_figures, configure):
    configure({})


def sampled():
    return {table: (use.reads, use.repeats, use.writes) for table, use in current().sampler.tables.items()}


def test_a_read_counts_for_the_model_that_it_selects_from():
    inner = Exists(Book.objects.filter(author=OuterRef("pk")))
    for _ in range(2):
        list(Author.objects.annotate(has_books=inner))
    Book.objects.annotate(Count("tags")).aggregate(Count("tags__count"))
    Tag.objects.create(name="new")
    assert sampled() == {"testapp_author": (2, 1, 0), "testapp_book": (1, 0, 0), "testapp_tag": (0, 0, 1)}
    assert current().sampler.tables["testapp_author"].joins == {"testapp_book": 1}


def test_what_no_cache_would_answer_is_no_repeat():
    for _ in range(2):
        list(Tag.objects.order_by("?"))
        if connection.features.has_select_for_update:
            with transaction.atomic():
                list(Tag.objects.select_for_update())
    assert sampled()["testapp_tag"][1] == 0


def test_a_repeat_is_recent(monkeypatch):
    read_book(times=2)
    monkeypatch.setattr(sampling, "monotonic", lambda: monotonic() + sampling.PERIOD)
    read_book(times=2)
    assert sampled() == {"testapp_book": (4, 2, 0)}


def test_neither_values_nor_sql_are_kept():
    list(Book.objects.filter(title="hunter2").extra(where=["title <> 'swordfish'"]))
    assert sampled() == {"testapp_book": (1, 0, 0)}
    kept = pickle.dumps(vars(current().sampler))
    assert b"hunter2" not in kept and b"swordfish" not in kept


@pytest.mark.parametrize(
    ("params", "repeats"), [([[1, 2]], 1), (([1], 2), 1), (None, 1), ({"a": 1}, 0), ((bytearray(),), 0)]
)
def test_any_parameters(params, repeats):
    for _ in range(2):
        current().sampler.read("default", SQL.format("testapp_book"), params, monotonic())
    assert sampled() == {"testapp_book": (2, repeats, 0)}


def test_a_busy_process_looks_at_few_reads_and_estimates_the_rest(monkeypatch):
    sampler, looks = sampling.Sampler({"hot", "cold"}), []
    sampler._random.seed(1)
    monkeypatch.setattr(sampling, "monotonic", lambda: looks.append(None) or 1.0)
    state = random.getstate()
    for number in range(50_000):
        sampler.read("default", SQL.format("hot"), (number % 10,), 0.999)
        sampler.read("default", SQL.format("cold"), (number,), 0.998)
    hot, cold = sampler.tables["hot"], sampler.tables["cold"]
    assert len(looks) < 10_000
    assert [hot.reads, hot.repeats, cold.reads] == pytest.approx([50_000] * 3, rel=0.05)
    assert [hot.seconds, cold.seconds, cold.repeats] == pytest.approx([50, 100, 0], rel=0.05)
    assert random.getstate() == state


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(sampling, "MAX_READS_KEPT", 50)
    monkeypatch.setattr(sampling, "MAX_STATEMENTS_KEPT", 50)
    sampler = current().sampler
    for number in range(500):
        sampler.read("default", f"{SQL.format('testapp_book')} + {number}", (), monotonic())
        sampler.read("default", SQL.format(f"temporary_{number}"), (), monotonic())
    assert sampled() == {"testapp_book": (500, 0, 0)}
    assert max(len(sampler._seen), len(sampler._statements)) <= 50
