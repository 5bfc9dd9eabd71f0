"""Reads with a rule of their own: get_or_create(), a form's choices, and statements that never repeat."""

import pytest
from django import forms

from django_l2cache import bypass, stats
from django_l2cache.engine import repeats
from tests.support.queries import counted, hit, miss, never_cached, recorded_queries, refreshed, warm
from tests.testapp.models import Author, Book, Publisher, Tag

pytestmark = pytest.mark.usefixtures("library")


def test_get_or_create_is_served_when_the_cache_holds_the_row():
    def read():
        return Publisher.objects.get_or_create(name="New")

    publisher, created = miss(read)
    assert created
    assert warm(read) == (publisher, False)
    publisher.delete()
    assert miss(read)[1]


@pytest.mark.parametrize("manager", [lambda: Book.objects, lambda: Author(pk=1).books])
def test_get_or_create_asks_the_database_whether_a_row_is_absent(manager):
    def is_absent():
        with pytest.raises(Book.DoesNotExist):
            manager().get(title="New")

    warm(is_absent)
    with recorded_queries() as queries:
        assert manager().get_or_create(title="New", defaults={"author_id": 1})[1]
    assert [sql.split()[0] for sql in queries] == ["SELECT", "INSERT"]


def test_update_or_create_always_asks_the_database():
    warm(lambda: Author.objects.get(pk=1))
    with recorded_queries() as queries:
        assert not Author.objects.update_or_create(pk=1, defaults={"age": 5})[1]
    assert [sql.split()[0] for sql in queries] == ["SELECT", "UPDATE"]


def form_with(field_class, tags):
    return type("TagForm", (forms.Form,), {"tag": field_class(tags)})


@pytest.mark.parametrize("field_class", [forms.ModelChoiceField, forms.ModelMultipleChoiceField])
def test_a_forms_choices_are_cached_until_a_write(field_class):
    form_class = form_with(field_class, Tag.objects.order_by("pk"))
    with refreshed(lambda: str(form_class())):
        Tag.objects.create(name="new")


def test_one_form_reads_its_choices_anew_each_time():
    form = form_with(forms.ModelChoiceField, Tag.objects.order_by("pk"))()
    with refreshed(lambda: [label for _, label in form.fields["tag"].choices]):
        Tag.objects.create(name="new")
    assert form.fields["tag"].queryset._result_cache is None


def test_choices_that_opt_out_are_not_cached():
    form_class = form_with(forms.ModelChoiceField, Tag.objects.nocache())
    assert "Tag object (1)" in never_cached(lambda: str(form_class()))


@pytest.fixture
def short_trial(monkeypatch):
    monkeypatch.setattr(repeats, "TRIAL", 3)
    monkeypatch.setattr(repeats, "RETRY_EVERY", 10)


def younger_than(age):
    return lambda: Author.objects.filter(age__lt=age).count()


@pytest.mark.usefixtures("short_trial")
def test_a_statement_that_is_never_read_again_is_stored_only_now_and_then():
    assert [miss(younger_than(age)) for age in range(200, 225)] == [3] * 25
    counts = stats()["library"]
    assert (counts.size, counts.misses, counts.bypasses) == (5, 5, {"never_repeated": 20})
    assert hit(younger_than(209)) == 3
    assert warm(younger_than(300)) == 3, "one hit begins a new trial"


@pytest.mark.usefixtures("short_trial")
def test_values_that_do_come_again_are_stored_after_all():
    for age in range(200, 205):
        miss(younger_than(age))
    assert [counted(younger_than(300)) for _ in range(3)] == [(3, 1), (3, 1), (3, 0)]


@pytest.mark.usefixtures("short_trial")
def test_giving_up_on_one_statement_leaves_the_others():
    for age in range(200, 205):
        miss(younger_than(age))
    with bypass():
        expected = list(Author.objects.order_by("pk"))
    assert warm(Author.objects.order_by("pk")) == expected
