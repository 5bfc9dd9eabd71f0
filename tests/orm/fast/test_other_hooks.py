"""More places where code may go by the tenant: beneath the cache's patches, in modules, and on objects."""

import functools
from unittest import mock

import pytest
import wrapt
from asgiref.sync import async_to_sync
from django.db import models
from django.db.models import Func, Q, QuerySet, Value
from django.db.models.expressions import Col
from django.db.models.functions import Cast
from django.db.models.query import ModelIterable
from django.db.models.sql import Query, compiler
from django.db.models.sql.datastructures import BaseTable

from django_l2cache import explain
from django_l2cache.orm import patches
from django_l2cache.orm.fast import changes, harmless, queries, verification
from tests.orm.fast.calls import prototype_of
from tests.orm.fast.test_harmless import change_class, confined, for_each_tenant, pytestmark, tenant
from tests.support.queries import hit, miss, warm
from tests.testapp.models import Author, Book, Tag

__all__ = ["pytestmark"]


def keys(books):
    return [book.pk for book in books]


def patch_beneath(monkeypatch, name, ours, theirs):
    """Leave QuerySet as it is if another app has patched it before the cache did."""
    beneath = functools.partialmethod(theirs, getattr(QuerySet, name).__wrapped__).__get__(None, QuerySet)

    def foreign(*args, **kwargs):
        return beneath(*args, **kwargs)

    monkeypatch.setattr(QuerySet, name, functools.wraps(foreign)(ours(foreign)))


@pytest.mark.parametrize("is_in_place", [True, False])
def test_an_earlier_patch_of_fetch_all_runs_before_the_rows_are_chosen(is_in_place, monkeypatch):
    def fetch_all(queryset, original):
        if queryset._result_cache is None and is_in_place:
            queryset.query.add_q(Q(pk=tenant.get()))
        elif queryset._result_cache is None:
            queryset.query = confined(queryset.query)
        original(queryset)

    patch_beneath(monkeypatch, "_fetch_all", patches.serve_results, fetch_all)
    assert for_each_tenant(lambda: keys(Book.objects.all())) == [[1], [2]]
    assert for_each_tenant(lambda: Book.objects.get().pk) == [1, 2]


def test_an_earlier_patch_of_the_constructor_sees_that_no_query_was_given(monkeypatch):
    def init(queryset, original, model=None, query=None, using=None, hints=None):
        original(queryset, model, query or confined(Query(model)), using, hints)

    patch_beneath(monkeypatch, "__init__", queries.starting_with_stand_in, init)
    assert for_each_tenant(lambda: keys(Book.objects.all())) == [[1], [2]]


def test_an_earlier_patch_of_iterator_chooses_the_queryset(monkeypatch):
    def iterator(queryset, original, *args):
        return original(queryset.filter(pk=2), *args)

    patch_beneath(monkeypatch, "_iterator", patches.serve_streams, iterator)
    for _ in range(2):
        assert miss(lambda: keys(Book.objects.iterator())) == [2]


def test_an_iterable_has_its_own_way_to_be_iterated_asynchronously():
    class Titles(ModelIterable):
        async def __aiter__(self):
            async for book in super().__aiter__():
                yield book.title

    async def read():
        books = Book.objects.filter(pk=1)
        books._iterable_class = Titles
        return [each async for each in books.aiterator()]

    assert miss(async_to_sync(read)) == ["Alpha"]


@pytest.mark.parametrize("source", [lambda books: books._query, QuerySet.query.fget])
def test_a_queryset_whose_query_is_a_property_of_its_own(source):
    class Own(QuerySet):
        query = property(lambda books: confined(source(books)))

    assert for_each_tenant(lambda: keys(Own(Book))) == [[1], [2]]
    assert for_each_tenant(lambda: Own(Book).aggregate(key=models.Max("pk"))["key"]) == [1, 2]


def test_a_patch_of_execute_sql_that_changes_a_query_ends_the_hits(monkeypatch):
    def read():
        return keys(Book.objects.order_by("pk"))

    def confining(self, *args, **kwargs):
        self.query = confined(self.query) if tenant.get() else self.query
        return execute_sql(self, *args, **kwargs)

    assert warm(read) == [1, 2, 3]
    execute_sql = compiler.SQLCompiler.execute_sql
    with monkeypatch.context() as patched:
        patched.setattr(compiler.SQLCompiler, "execute_sql", confining)
        for number, expected in [(1, [1]), (None, [1, 2, 3]), (2, [2])] * 2:
            token = tenant.set(number)
            found = miss(read)
            tenant.reset(token)
            assert found == expected
        assert "execute_sql()" in str(explain(Book.objects.all()))
    assert hit(read) == [1, 2, 3]


def test_a_method_that_is_replaced_on_one_query():
    def read():
        books = Book.objects.all()
        books.query.get_compiler = confined(books.query).get_compiler
        return keys(books)

    assert for_each_tenant(read) == [[1], [2]]


def test_a_patch_of_how_a_queryset_becomes_a_subquery(monkeypatch):
    def read():
        return keys(Book.objects.filter(pk__in=Book.objects.all()).order_by("pk"))

    assert warm(read) == [1, 2, 3]
    resolve = QuerySet.resolve_expression
    monkeypatch.setattr(
        QuerySet,
        "resolve_expression",
        lambda books, *args, **kwargs: resolve(books.filter(pk=tenant.get()), *args, **kwargs),
    )
    assert for_each_tenant(read) == [[1], [2]]


def test_a_class_that_query_makes_its_tables_of(monkeypatch):
    class Table(BaseTable):
        def __init__(self, table_name, alias):
            super().__init__("testapp_tag" if tenant.get() == 1 else "testapp_publisher", alias)

    monkeypatch.setattr(Query, "base_table_class", Table)
    assert for_each_tenant(lambda: Tag.objects.filter(pk=1)[0].name) == ["new", "North"]


def test_an_output_field_on_the_class_of_an_expression():
    class Own(models.IntegerField):
        def select_format(self, compiler, sql, params):
            return f"{sql} * {tenant.get()}", params

    class Same(Func):
        template, output_field = "%(expressions)s", Own()

    assert for_each_tenant(lambda: Book.objects.annotate(own=Same("pages")).get(pk=1).own) == [100, 200]


def test_a_column_that_converts_for_its_tenant(monkeypatch):
    class Scaled(Col):
        def get_db_converters(self, connection):
            return [lambda value, *_: value * self.number]

    def get_col(field, alias, output_field=None):
        column = Scaled(alias, field)
        column.number = tenant.get()
        return column

    change_class(monkeypatch, Book._meta.get_field("pages"), get_col=get_col)
    assert for_each_tenant(lambda: Book.objects.get(pk=1).pages) == [100, 200]


def test_a_converter_that_arrives_late_on_a_model_that_is_not_memoized(monkeypatch):
    change_class(monkeypatch, Author._meta.pk, get_col=lambda *args: models.Field.get_col(*args))
    assert warm(lambda: Author.objects.get(pk=2).age) == 50
    age = Author._meta.get_field("age")
    monkeypatch.setattr(age, "from_db_value", lambda value, *_: value * tenant.get(), raising=False)
    assert for_each_tenant(lambda: Author.objects.get(pk=2).age) == [50, 100]


def test_an_ordering_that_is_a_list_of_its_own_kind(monkeypatch):
    class Ordering(list):
        def __iter__(self):
            return iter(["pk" if tenant.get() == 1 else "-pk"])

        def __copy__(self):
            return self

    monkeypatch.setattr(Book._meta, "ordering", Ordering(["pk"]))
    assert for_each_tenant(lambda: keys(Book.objects.all())) == [[1, 2, 3], [3, 2, 1]]


@pytest.mark.parametrize("has_versions", [True, False])
@pytest.mark.parametrize("owner", [models.Field, models.CharField])
def test_any_method_of_a_field_class_counts_when_it_is_replaced(owner, has_versions, monkeypatch):
    def read():
        field = models.CharField(max_length=9) if owner is models.CharField else models.DateField()
        return type(Book.objects.annotate(own=Cast(Value("2020-01-07"), field)).get(pk=1).own)

    if not has_versions:
        monkeypatch.setattr(changes, "_has_dictionary_versions", False)
    changes.forget()
    expected = warm(read)
    name = "get_internal_type" if owner is models.CharField else "db_type"
    original, asked = vars(owner)[name], []
    proxy = wrapt.FunctionWrapper(original, lambda call, _, args, kwargs: asked.append(1) or call(*args))
    monkeypatch.setattr(owner, name, proxy)
    monkeypatch.setattr(verification, "IS_ON", False)
    assert hit(read) is expected
    assert asked


@pytest.mark.skipif(not changes._has_dictionary_versions, reason="this Python does not show the change")
@pytest.mark.parametrize(
    "wrap",
    [
        lambda function: function,
        lambda function: mock.Mock(side_effect=function),
        lambda function: wrapt.FunctionWrapper(
            compiler.get_order_dir, lambda _, __, args, kwargs: function(*args)
        ),
        functools.partial,
    ],
)
def test_a_patch_of_a_function_in_one_of_djangos_modules(wrap, monkeypatch):
    def read():
        return keys(Book.objects.order_by("pk"))

    assert warm(read) == [1, 2, 3]
    with monkeypatch.context() as patched:
        direction = wrap(lambda name, default: (name, "ASC" if tenant.get() == 1 else "DESC"))
        patched.setattr(compiler, "get_order_dir", direction)
        assert for_each_tenant(read) == [[1, 2, 3], [3, 2, 1]]
    assert warm(read) == [1, 2, 3] and prototype_of(Book.objects.order_by("pk")) is not None


def test_djangos_own_modules_are_harmless():
    assert [name for module in harmless.MODULES for name in harmless.harmful_globals(module)] == []
