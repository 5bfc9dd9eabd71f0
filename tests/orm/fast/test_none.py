"""none() of a combined queryset has no rows, to read or to write."""

import pytest
from django import forms

from tests.support.queries import hit, uncached, warm
from tests.testapp.models import Book

pytestmark = pytest.mark.usefixtures("library")


def either():
    return Book.objects.filter(pk=1) | Book.objects.filter(pk=2)


def test_none_of_a_combined_queryset_reads_nothing():
    assert {book.pk for book in warm(either)} == {1, 2}
    for _ in range(2):
        assert hit(lambda: (list(either().none()), either().none().count())) == ([], 0)


def test_none_of_a_combined_queryset_writes_nothing():
    titles = Book.objects.order_by("pk").values_list("title")
    before = warm(titles)
    for _ in range(2):
        assert either().none().update(title="Lost") == 0
        assert either().none().delete()[0] == 0
    assert uncached(titles) == before


def test_a_form_with_nothing_ticked_chooses_nothing():
    field = forms.ModelMultipleChoiceField(either(), required=False)
    assert hit(lambda: list(field.clean([]))) == []
