import pytest
from django.db import transaction

import django_l2cache
from django_l2cache.testing import assert_cache, reset
from tests.support.figures import read_book
from tests.support.queries import hit, miss
from tests.testapp.models import Author, Book


def test_reset_empties_both_levels_and_the_statistics_inside_a_transaction():
    read_book(1)
    with transaction.atomic():
        read_book(1)
        read_book(2)
        reset()
        assert django_l2cache.stats()["library"].requests == 0
        assert miss(read_book) == "Alpha"
    assert miss(lambda: read_book(2)) == "Beta"


def test_reset_leaves_a_parallel_test_process_its_entries(worker):
    read_book()
    worker.run(reset)
    assert hit(read_book) == "Alpha"


def test_a_wrong_count_fails_and_lists_the_reads():
    with pytest.raises(AssertionError) as raised, assert_cache(hits=2, bypasses=1):
        read_book(times=2)
        list(Book.objects.nocache())
    summary, *reads = str(raised.value).splitlines()
    assert summary == "Expected hits=2, bypasses=1, but got hits=1, misses=1, bypasses=1."
    assert reads[0].startswith("1. miss testapp.Book: SELECT ")
    assert reads[2] == "3. bypass testapp.Book: the queryset is marked nocache()"


def test_zero_is_checked():
    with pytest.raises(AssertionError, match="Expected misses=0"), assert_cache(misses=0):
        read_book()


def test_one_namespace(configure):
    configure({"books": {"MODELS": ["testapp.Book"]}, "authors": {"MODELS": ["testapp.Author"]}})
    with assert_cache(hits=1, misses=2), assert_cache(hits=0, misses=1, namespace="authors"):
        read_book(times=2)
        Author.objects.count()


def test_an_error_in_the_block_is_not_hidden():
    with pytest.raises(Book.DoesNotExist), assert_cache(hits=9):
        read_book(99)


def test_an_assertion_that_cannot_fail_is_refused():
    with pytest.raises(TypeError, match="at least one"), assert_cache():
        pass
    with pytest.raises(ValueError, match="library"), assert_cache(hits=0, namespace="libary"):
        pass
