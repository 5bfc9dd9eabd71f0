"""Code that goes by the tenant must run each time, wherever it hooks into a query and whenever it arrives."""

import enum
import sys
from contextvars import ContextVar
from pathlib import Path

import pytest
import wrapt
from django.db import connection, models
from django.db.backends.base.features import BaseDatabaseFeatures
from django.db.backends.base.operations import BaseDatabaseOperations
from django.db.models import F, Field, Q, QuerySet, Value, lookups
from django.db.models.expressions import BaseExpression, Col
from django.db.models.query import ModelIterable
from django.db.models.query_utils import subclasses
from django.db.models.sql import Query
from django.db.models.sql.compiler import SQLCompiler
from django.db.models.sql.datastructures import Join
from django.db.models.sql.where import WhereNode
from django.test.utils import isolate_apps

import django_l2cache
from django_l2cache import cached, explain, invalidate
from django_l2cache.orm.django_internals import is_djangos_class
from django_l2cache.orm.fast import changes, prototypes, queries, verification
from django_l2cache.orm.fast.harmless import Role, harmful_names
from django_l2cache.orm.fast.inspection import is_harmless_model
from django_l2cache.utils.patches import is_tested_django
from tests.orm.differential.run import share_unchanged
from tests.orm.fast.calls import calls_of, prototype_of
from tests.support.queries import hit, warm
from tests.testapp.models import Author, Book, Publisher, Tag

pytestmark = [
    pytest.mark.usefixtures("library"),
    pytest.mark.skipif(not is_tested_django(), reason="the fast paths are off on this version of Django"),
]

tenant = ContextVar("tenant", default=1)


def for_each_tenant(read):
    """Also prove that each tenant's read is cached, and equals the database's answer."""
    results = []
    for number in (1, 2, 1, 2):
        token = tenant.set(number)
        try:
            results.append(warm(read))
        finally:
            tenant.reset(token)
    assert results[:2] == results[2:]
    return results[:2]


def change_class(monkeypatch, instance, **attributes):
    monkeypatch.setattr(instance, "__class__", type("Own", (type(instance),), attributes))


def confined(query):
    query = query.clone()
    query.add_q(Q(pk=tenant.get()))
    return query


def confining_compiler(original, compiler, *args, **kwargs):
    compiler.query = confined(compiler.query)
    return original(compiler, *args, **kwargs)


def with_tenants_parameter(original, part, *args):
    sql, params = original(part, *args)
    return sql, [tenant.get() for _ in params]


# Each makes the book with pk=1 the book with the tenant's number.
PATCHES = {
    (Query, "get_compiler"): lambda original, query, *args, **kwargs: original(
        confined(Query(Book)) if query.where else query, *args, **kwargs
    ),
    (Query, "build_filter"): lambda original, query, _, *args, **kwargs: original(
        query, ("pk", tenant.get()), *args, **kwargs
    ),
    (SQLCompiler, "as_sql"): with_tenants_parameter,
    (WhereNode, "as_sql"): with_tenants_parameter,
    (lookups.Lookup, "process_rhs"): with_tenants_parameter,
    (Field, "get_prep_value"): lambda original, field, value: tenant.get(),
    (models.fields.AutoFieldMixin, "get_db_prep_value"): lambda original, *args, **kwargs: tenant.get(),
    (models.BigAutoField, "get_prep_value"): lambda original, field, value: tenant.get(),
}


@pytest.mark.parametrize("read", [lambda: Book.objects.get(pk=1), lambda: list(Book.objects.filter(pk=1))[0]])
@pytest.mark.parametrize("uses_wrapt", [False, True])
@pytest.mark.parametrize(("owner", "name"), PATCHES)
def test_a_patch_counts_from_the_moment_that_it_arrives(owner, name, uses_wrapt, read, monkeypatch):
    assert warm(read).title == "Alpha"
    original, patch = getattr(owner, name), PATCHES[owner, name]

    def replacement(*args, **kwargs):
        return patch(original, *args, **kwargs)

    proxy = wrapt.FunctionWrapper(original, lambda _, self, args, kwargs: replacement(self, *args, **kwargs))
    with monkeypatch.context() as patched:
        patched.setattr(owner, name, proxy if uses_wrapt else replacement)
        assert for_each_tenant(lambda: read().title) == ["Alpha", "Beta"]
    warm(read)
    with calls_of(SQLCompiler, "as_sql", monkeypatch) as compilations:
        assert hit(read).title == "Alpha"
    assert not compilations, "the fast paths must come back when the patch has gone"


def test_a_patch_reaches_a_queryset_that_was_built_before_it(monkeypatch):
    titles = Book.objects.values_list("title", flat=True)
    assert len(warm(titles)) == 3
    as_sql = SQLCompiler.as_sql
    monkeypatch.setattr(
        SQLCompiler, "as_sql", lambda *args, **kwargs: confining_compiler(as_sql, *args, **kwargs)
    )
    assert for_each_tenant(titles) == [["Alpha"], ["Beta"]]


def test_a_late_patch_counts_on_a_python_whose_classes_have_no_version(monkeypatch):
    monkeypatch.setattr(changes, "_has_tags", False)
    changes.forget()
    assert warm(lambda: Book.objects.get(pk=1).title) == "Alpha"
    as_sql = WhereNode.as_sql
    monkeypatch.setattr(WhereNode, "as_sql", lambda *args: with_tenants_parameter(as_sql, *args))
    assert for_each_tenant(lambda: Book.objects.get(pk=1).title) == ["Alpha", "Beta"]


@pytest.mark.parametrize(
    "read",
    [lambda: Book.objects.get(pk=3).author.age, lambda: Book.objects.values_list("author__age").get(pk=3)[0]],
)
def test_a_column_that_is_a_property(read, monkeypatch):
    assert warm(read) == 50
    column = property(lambda field: "age" if tenant.get() == 1 else "id")
    change_class(monkeypatch, Author._meta.get_field("age"), column=column)
    assert for_each_tenant(read) == [50, 2]


def test_a_column_that_is_assigned_for_each_tenant(monkeypatch):
    def age():
        monkeypatch.setattr(Author._meta.get_field("age"), "column", "age" if tenant.get() == 1 else "id")
        return Author.objects.get(pk=2).age

    assert for_each_tenant(age) == [50, 2]


def test_a_transform_that_leaves_no_trace_of_its_field(monkeypatch):
    change_class(
        monkeypatch, Book._meta.get_field("pages"), get_transform=lambda *_: lambda _: Value(tenant.get())
    )
    assert for_each_tenant(lambda: Book.objects.values_list("pages__own", flat=True).get(pk=3)) == [1, 2]


@pytest.mark.parametrize(
    ("read", "expected"),
    [
        (
            Author.objects.filter(books__pages__gt=0).values_list("books__title", flat=True),
            [["Alpha"], ["Beta"]],
        ),
        (Author.objects.filter(pk=1).values_list("books__title", flat=True), [["Alpha"], ["Beta"]]),
    ],
)
def test_a_reverse_relation_that_restricts_its_join(read, expected, monkeypatch):
    def restriction(relation, alias, related_alias):
        return lookups.Exact(Book._meta.pk.get_col(alias), tenant.get())

    change_class(monkeypatch, Author._meta.get_field("books"), get_extra_restriction=restriction)
    assert for_each_tenant(read) == expected


@pytest.mark.parametrize("is_on_class", [True, False])
def test_a_backend_that_chooses_the_table(is_on_class, monkeypatch):
    assert warm(lambda: Tag.objects.get(pk=1).name) == "new"
    quote_name = type(connection.ops).quote_name

    def by_tenant(operations, name):
        is_moved = name == "testapp_tag" and tenant.get() == 2
        return quote_name(operations, "testapp_publisher" if is_moved else name)

    if is_on_class:
        change_class(monkeypatch, connection.ops, quote_name=by_tenant)
    else:
        monkeypatch.setitem(vars(connection.ops), "quote_name", by_tenant.__get__(connection.ops))
    assert for_each_tenant(lambda: Tag.objects.get(pk=1).name) == ["new", "North"]


def test_an_enum_whose_text_goes_by_the_tenant():
    class Title(enum.Enum):
        OWN = "own"

        def __str__(self):
            return "Alpha" if tenant.get() == 1 else "Beta"

    assert for_each_tenant(lambda: Book.objects.get(title=Title.OWN).pk) == [1, 2]


def test_a_method_for_the_database_in_use_counts_and_one_for_another_does_not(monkeypatch):
    def number(self, compiler, connection):
        return str(tenant.get()), []

    own = type("Own", (Value,), {f"as_{connection.vendor}": number})
    assert for_each_tenant(lambda: Book.objects.get(pk=own(3)).pk) == [1, 2]
    other = type("Other", (Value,), {"as_oracle": number})
    assert warm(lambda: Book.objects.get(pk=other(3)).pk) == 3
    with calls_of(SQLCompiler, "as_sql", monkeypatch) as compilations:
        assert hit(lambda: Book.objects.get(pk=other(3)).pk) == 3
    assert not compilations


def test_harmless_subclasses_are_memoized(monkeypatch):
    class Size(models.IntegerChoices):
        THIN = 100

        def is_thin(self):
            return True

    change_class(
        monkeypatch, Book._meta.get_field("pages"), formfield=lambda self: None, helper=lambda self: 1
    )
    cached("library")(lambda: None)()  # The cache's own patches for cached code arrive late, too.
    assert prototype_of(Book.objects.filter(pages=Size.THIN)) is prototype_of(
        Book.objects.filter(pages=Size.THIN)
    )
    assert prototype_of(Book.objects.filter(pages=Size.THIN)) is not None


@pytest.mark.parametrize(
    ("base", "role"),
    [
        *[(base, Role.BUILDER) for base in (BaseExpression, SQLCompiler, F, WhereNode, Join)],
        *[(base, Role.BUILDER) for base in (BaseDatabaseOperations, BaseDatabaseFeatures)],
        *[(base, Role.NAMED_FIELD) for base in (Field, models.ForeignObjectRel)],
    ],
)
def test_djangos_own_classes_are_harmless(base, role):
    kinds = [kind for kind in subclasses(base) if is_djangos_class(kind)]
    assert kinds and {kind: names for kind in kinds if (names := [*harmful_names(kind, role)])} == {}


def test_other_code_gets_a_real_query_with_parts_of_its_own():
    def build():
        return Book.objects.filter(publisher__name="North").annotate(double=F("pages") * 2).only("title")

    assert len(warm(build)) == 1 and prototype_of(changed := build()) is not None
    query = changed.query
    assert type(query) is Query and query is changed.query and type(query.annotations) is dict
    column = query.where.children[0].lhs
    assert type(column) is Col
    column.target = Publisher._meta.pk
    query.alias_map["testapp_publisher"].table_name = "testapp_tag"
    query.deferred_loading[0].add("pages")
    query.annotations["double"].rhs.value = 3
    books = build().order_by("pk")  # A new call, so that the prototype is compiled again.
    assert [(book.pk, book.double, "pages" in vars(book)) for book in warm(books)] == [(1, 200, False)]


def test_annotations_can_be_put_aside_and_back():
    books = Book.objects.annotate(double=F("pages") * 2).filter(pk=1)
    aside, books.query.annotations = books.query.annotations, {}
    assert books.count() == 1
    books.query.annotations = aside
    assert [book.double for book in warm(books)] == [200]


class CloningAtOnce(ModelIterable):
    def __init__(self, queryset, **options):
        super().__init__(queryset.all(), **options)


class Delegating(ModelIterable):
    def __iter__(self):
        return iter(ModelIterable(self.queryset.order_by("-pk")))


@pytest.mark.parametrize(("iterable", "first"), [(CloningAtOnce, 1), (Delegating, 3)])
def test_an_iterable_that_runs_a_copy_of_its_query_is_cached_as_explain_says(iterable, first):
    books = QuerySet(Book).order_by("pk")
    books._iterable_class = iterable
    assert explain(books).cached and warm(books)[0].pk == first


def test_a_patch_of_execute_sql_runs_the_query_that_the_iterable_has_chosen(monkeypatch):
    execute_sql, books = SQLCompiler.execute_sql, Book.objects.order_by("pk")
    monkeypatch.setattr(SQLCompiler, "execute_sql", lambda *args, **kwargs: execute_sql(*args, **kwargs))
    books._iterable_class = Delegating
    for _ in range(3):
        invalidate()
        assert [book.pk for book in warm(books)] == [3, 2, 1]


def test_verification_checks_a_call_the_first_time(monkeypatch):
    either = Book.objects.filter(pk=1) | Book.objects.filter(pk=2)
    monkeypatch.setattr(verification, "IS_ON", True)
    share_unchanged(prototypes, monkeypatch.setattr)
    with pytest.raises(AssertionError, match=r"wrong query\.where"):
        either.none()


def test_the_filter_of_a_write_is_not_memoized(monkeypatch):
    monkeypatch.setattr(queries, "EAGER_CALLS", 0)
    for _ in range(3):
        assert Book.objects.filter(pk=1).update(pages=1) == 1
        Book(pk=1, title="Alpha", author_id=1).save()
    assert prototype_of(Book.objects.filter(pk=1)) is None
    assert len(Book.objects.filter(pk=1)) == 1
    assert prototype_of(Book.objects.filter(pk=1)) is not None


def profiled(action):
    """Return the file of each Python function that the action calls."""
    files = []
    sys.setprofile(lambda frame, event, _: event == "call" and files.append(frame.f_code.co_filename))
    try:
        action()
    finally:
        sys.setprofile(None)
    return files


def test_judging_a_model_costs_the_same_however_many_there_are():
    def calls_among(count):
        with isolate_apps("tests.testapp"):
            account = type("Account", (models.Model,), {"__module__": Book.__module__})
            *_, before, last = [
                type(
                    f"M{n}",
                    (models.Model,),
                    {"__module__": Book.__module__, "account": models.ForeignKey(account, models.CASCADE)},
                )
                for n in range(count)
            ]
            assert is_harmless_model(before._meta)
            return len(profiled(lambda: is_harmless_model(last._meta)))

    assert calls_among(10) == calls_among(200)


def test_a_hit_passes_few_files_of_the_orm_layer(monkeypatch):
    def read():
        return list(Book.objects.filter(pages__gt=100).order_by("title")[:20])

    warm(read)
    monkeypatch.setattr(verification, "IS_ON", False)
    folder = str(Path(django_l2cache.__file__).parent / "orm")
    assert 0 < len({file for file in profiled(lambda: hit(read)) if file.startswith(folder)}) <= 7
