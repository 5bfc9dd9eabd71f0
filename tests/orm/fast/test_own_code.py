"""A project's own code that has a part in a query, and yet is not among the arguments of its calls."""

import pytest
from django.contrib.contenttypes.models import ContentType
from django.db.models import F, IntegerField, Q, QuerySet, Transform, Value
from django.db.models.lookups import Exact
from django.db.models.sql import Query
from django.forms import ModelChoiceField
from django.test.utils import register_lookup
from django.utils import translation
from django.utils.functional import lazy

from tests.support.queries import evaluate, warm
from tests.testapp.models import Book, Review, Tag

pytestmark = pytest.mark.usefixtures("library")


def by_language(english, german):
    return german if translation.get_language() == "de" else english


def in_both_languages(read):
    return [warm(translation.override(code)(lambda: evaluate(read))) for code in ("en", "de")]


class Local(F):
    def resolve_expression(self, *args, **kwargs):
        return (F(self.name) * by_language(1, -1)).resolve_expression(*args, **kwargs)


@pytest.mark.parametrize("ordering", [lazy(by_language, str)("pages", "-pages"), Local("pages").asc()])
def test_a_default_ordering_that_goes_by_the_language(ordering, monkeypatch):
    monkeypatch.setattr(Book._meta, "ordering", [ordering])
    assert in_both_languages(lambda: Book.objects.first().pages) == [100, 300]


def test_a_related_models_ordering_that_goes_by_the_language(monkeypatch):
    monkeypatch.setattr(Book._meta, "ordering", [lazy(by_language, str)("id", "-id")])
    Review.objects.bulk_create([Review(book_id=1), Review(book_id=3)])
    assert in_both_languages(lambda: Review.objects.order_by("book")[0].book_id) == [1, 3]


def test_a_lookup_whose_constructor_goes_by_the_language():
    class Scaled(Exact):
        def __init__(self, lhs, rhs):
            super().__init__(lhs, rhs * by_language(100, 300))

    with register_lookup(IntegerField, Scaled, lookup_name="scaled"):
        assert in_both_languages(lambda: Book.objects.get(pages__scaled=1).pages) == [100, 300]


def test_a_transform_whose_constructor_goes_by_the_language():
    class Signed(Transform):
        def __init__(self, expression):
            super().__init__(expression, template=by_language("", "-") + "%(expressions)s")

    with register_lookup(IntegerField, Signed, lookup_name="signed"):
        signed = in_both_languages(lambda: Book.objects.values_list("pages__signed").get(pages=100))
    assert signed == [(100,), (-100,)]


def test_a_field_that_chooses_its_transform(monkeypatch):
    field = Book._meta.get_field("data")
    get_transform = field.get_transform
    monkeypatch.setitem(vars(field), "get_transform", lambda name: get_transform(by_language("en", "de")))
    Book.objects.update(data={"en": "cat", "de": "Katze"})
    assert in_both_languages(lambda: Book.objects.values_list("data__local")[0]) == [("cat",), ("Katze",)]


@pytest.mark.parametrize("read", [list, lambda books: list(books.iterator()), lambda books: books.nocache()])
def test_a_query_that_is_given_another_class_chooses_its_compiler(read):
    class Thick(Query):
        def get_compiler(self, *args, **kwargs):
            self.add_q(Q(pages=300))
            return super().get_compiler(*args, **kwargs)

    books = Book.objects.values_list("pages", flat=True)
    books.query.__class__ = Thick
    assert list(read(books)) == [300]


def test_a_cached_query_that_runs_while_another_is_compiled(configure):
    """The join of a generic relation looks its content type up."""
    configure({"library": {"MODELS": ["testapp", "contenttypes"]}})
    Book.objects.get(pk=2).notes.create(text="x")
    ContentType.objects.clear_cache()
    configure({"library": {"MODELS": ["testapp", "contenttypes"]}})
    assert warm(lambda: [book.pk for book in Book.objects.filter(notes__text="x")]) == [2]


def test_an_annotation_that_is_changed_in_place_is_changed_for_that_queryset_only():
    def numbered():
        return Book.objects.annotate(number=Value(1))

    changed = numbered()
    for _, annotation in changed.query.annotations.items():
        annotation.value = 2
    assert [warm(books)[0].number for books in (changed, numbered())] == [2, 1]


def test_an_ordering_that_is_changed_in_place_is_changed_for_that_queryset_only():
    def ordered():
        return Book.objects.order_by(F("pages").asc())

    changed = ordered()
    assert changed.ordered
    changed.query.order_by[0].reverse_ordering()
    assert [warm(books)[0].pages for books in (changed, ordered())] == [300, 100]


def test_the_choices_of_a_queryset_that_always_streams():
    class Streaming(QuerySet):
        def __iter__(self):
            return self.iterator()

    field = ModelChoiceField(Streaming(Book).order_by("pk"), empty_label=None)
    assert warm(lambda: [choice.value for choice, _ in field.choices]) == [1, 2, 3]


def test_a_field_that_is_added_later_is_read(monkeypatch):
    assert not hasattr(warm(Tag.objects.all())[0], "number")
    monkeypatch.setattr(Tag._meta, "local_fields", Tag._meta.local_fields.copy())
    monkeypatch.setattr(Tag, "number", None, raising=False)
    try:
        Tag.add_to_class("number", IntegerField(db_column="id"))
        assert all(vars(tag)["number"] == tag.pk for tag in warm(Tag.objects.all()))
    finally:
        monkeypatch.undo()
        Tag._meta._expire_cache()
