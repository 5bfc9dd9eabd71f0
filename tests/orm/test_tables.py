"""A read depends on every table that it touches, and is not cached if it depends on more than tables."""

import pytest
from django.db import connection, models, transaction
from django.db.models import (
    Case,
    Count,
    Exists,
    F,
    FilteredRelation,
    Func,
    OuterRef,
    Q,
    Subquery,
    Value,
    When,
)
from django.db.models.expressions import RawSQL
from django.db.models.functions import Cast, Coalesce, ExtractYear, Now, Random, TruncDate
from django.db.models.sql.where import AND

from django_l2cache import explain, stats
from tests.support.checks import messages
from tests.support.databases import execute, execute_unseen
from tests.support.queries import kept, never_cached, refreshed, warm
from tests.testapp.models import Author, Book, BookTitle, Chapter, Counter, Review, Sample, Tag

pytestmark = pytest.mark.usefixtures("library")

NEEDS_POSTGRESQL = pytest.mark.vendor("postgresql")


class Opaque:
    """A WHERE node of a third party."""

    contains_aggregate = contains_over_clause = False

    def __init__(self, sql, *params):
        self.sql, self.params = sql, params

    def as_sql(self, compiler, connection):
        return self.sql, list(self.params)


class OpaqueExpression(models.Expression):
    def __init__(self, sql):
        super().__init__(models.IntegerField())
        self.sql = sql

    def as_sql(self, compiler, connection):
        return self.sql, []


def where(node):
    books = Book.objects.order_by("pk")
    books.query.where.add(node, AND)
    return books


books, anns = Book.objects.order_by("pk"), Author.objects.filter(name="Ann")
own_ann = anns.filter(pk=OuterRef("author"))
ANNS = "SELECT id FROM testapp_author WHERE name = 'Ann'"
own_name = Subquery(Author.objects.filter(pk=OuterRef("author")).values("name"))

READS_AUTHORS = {
    "select_related": books.select_related("author"),
    "select_related by pk": lambda: Book.objects.select_related("author").get(pk=1),
    "two joins away": Review.objects.filter(book__author__name="Ann"),
    "ordering": Book.objects.order_by("author__name", "pk"),
    "ordering by an expression": Book.objects.order_by(F("author__name").desc(), "pk"),
    "ordering by a subquery": Book.objects.order_by(own_name, "pk"),
    "values": books.values("author__name"),
    "exclude over many": Tag.objects.exclude(books__author__name="Ann"),
    "in": books.filter(author__in=anns),
    "in, within in": Review.objects.filter(book__in=Book.objects.filter(author__in=anns)),
    "Exists": books.filter(Exists(own_ann)),
    "not Exists": books.filter(~Exists(own_ann) | Q(pk=9)),
    "Case": books.annotate(hers=Case(When(Exists(own_ann), then=1), default=0)),
    "wrapped subquery": books.annotate(
        by=Coalesce(Cast(own_name, models.TextField()), Value(""), output_field=models.TextField())
    ),
    "subquery in a lookup by pk": lambda: Book.objects.annotate(by=own_name).get(pk=1),
    "aggregate filter": lambda: Book.objects.aggregate(n=Count("pk", filter=Q(author__name="Ann"))),
    "having": Book.objects.values("title").annotate(n=Count("pk", filter=Q(author__in=anns))).filter(n=1),
    "union": Tag.objects.values("name").union(Author.objects.values("name")).order_by("name"),
    "count of a union": Tag.objects.values("name").union(anns.values("name")).count,
    "FilteredRelation": books.annotate(a=FilteredRelation("author", condition=Q(author__name="Ann"))).values(
        "a__age"
    ),
    "extra tables": books.extra(tables=["testapp_author"], where=["testapp_author.name = 'Ann'"]),
    "extra where": books.extra(where=[f"author_id IN ({ANNS})"]),
    "extra select": books.extra(select={"ann": ANNS}),
    "RawSQL": books.filter(author__in=RawSQL(ANNS, [])),
    "RawSQL with comments": books.annotate(a=RawSQL(ANNS.replace("FROM ", "/* x */FROM/**/-- y\n"), [])),
    "RawSQL with a comma join": books.annotate(
        a=RawSQL("SELECT MIN(a.name) FROM testapp_tag t,testapp_author a", [])
    ),
    "RawSQL in brackets": books.annotate(
        a=RawSQL("SELECT MIN(a.name) FROM ((testapp_tag t CROSS JOIN testapp_author a))", [])
    ),
    "RawSQL with a CTE": books.annotate(
        a=RawSQL(f"WITH testapp_tag AS ({ANNS}) SELECT id FROM testapp_tag", [])
    ),
    "opaque WHERE node": where(Opaque(f"author_id IN ({ANNS})")),
    "opaque expression": books.annotate(a=OpaqueExpression(f"({ANNS})")),
}


@pytest.mark.parametrize("read", READS_AUTHORS)
def test_a_table_is_found_wherever_it_appears(read):
    with refreshed(READS_AUTHORS[read]):
        Author.objects.filter(pk=1).update(name="Zoe")


def test_a_table_that_only_the_default_ordering_joins():
    with refreshed(Chapter.objects.all()), kept(Chapter.objects.order_by("pk")):
        Book.objects.filter(pk=1).update(title="Omega")


def test_opaque_nodes_that_differ_share_no_entry():
    node = Opaque("pages = %s", 100)
    assert [book.pk for book in warm(where(node))] == [1]
    node.params = [200]
    assert [book.pk for book in warm(where(node))] == [2]
    node.sql = "pages > %s"
    assert [book.pk for book in warm(where(node))] == [3]


def test_a_table_named_only_in_a_string_is_no_dependency():
    with kept(books.extra(where=["title <> 'from testapp_untracked, testapp_author'"])):
        Author.objects.update(age=1)


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT COUNT(*) FROM testapp_untracked",
        pytest.param("SELECT COUNT(*) FROM pg_class", marks=NEEDS_POSTGRESQL),
        pytest.param("SELECT COUNT(*) FROM sqlite_master", marks=pytest.mark.vendor("sqlite")),
        pytest.param("SELECT COUNT(*) FROM information_schema.engines", marks=pytest.mark.vendor("mysql")),
    ],
)
def test_a_raw_subquery_of_an_unknown_table_is_not_cached(sql):
    assert len(never_cached(books.annotate(n=RawSQL(sql, [])))) == 3


def raw(vendor, sql, *params):
    return pytest.param(RawSQL(sql, params), marks=pytest.mark.vendor(vendor), id=f"{sql} {params}")


@pytest.mark.parametrize(
    "expression",
    [
        Now(),
        Random(),
        Coalesce("author__updated_at", Now()),
        Case(When(pages__gt=Random(), then=1)),
        TruncDate(Now()),
        ExtractYear(Now()),
        Subquery(Tag.objects.order_by("?").values("pk")[:1]),
        Exists(Author.objects.filter(updated_at__lt=Now())),
        RawSQL("current_date", []),
        Func(template="CURRENT_TIMESTAMP", output_field=models.TextField()),
        raw("postgresql", "clock_timestamp()"),
        raw("postgresql", 'pg_catalog . "now" /* */ ()'),
        raw("postgresql", "gen_random_uuid()"),
        raw("postgresql", "nextval('testapp_sample_id_seq')"),
        raw("postgresql", "current_setting('app.tenant', true)"),
        raw("postgresql", "'now'::timestamptz"),
        raw("postgresql", "%s::date", "today"),
        raw("postgresql", "age(timestamp '2000-01-01')"),
        raw("postgresql", "SELECT COUNT(*) FROM testapp_tag TABLESAMPLE BERNOULLI (50)"),
        raw("sqlite", "datetime('now')"),
        raw("sqlite", "datetime()"),
        raw("sqlite", "strftime(%s, %s)", "%f", "now"),
        raw("sqlite", "hex(randomblob(4))"),
        raw("sqlite", "last_insert_rowid()"),
        raw("mysql", "UUID()"),
        raw("mysql", "UNIX_TIMESTAMP()"),
        raw("mysql", "@tenant"),
        raw("mysql", "/*!50000 RAND() + */ 1"),
    ],
)
def test_the_clock_chance_and_sequences_are_not_cached(expression):
    assert len(never_cached(books.annotate(varying=expression))) == 3
    assert list(stats()["library"].bypasses) == ["nondeterministic"]


def test_words_that_only_look_varying_are_cached():
    Sample.objects.create(text="now or never")
    assert warm(Sample.objects.filter(text="now or never").count) == 1
    assert len(warm(books.annotate(random=F("pages"), user=Value("random()")))) == 3


@pytest.fixture
def view():
    execute("CREATE VIEW testapp_booktitle AS SELECT id, title FROM testapp_book")
    yield
    execute("DROP VIEW testapp_booktitle")


@pytest.mark.store("file", "redis")
def test_a_model_over_a_view_is_not_cached_unless_declared(view):
    assert never_cached(BookTitle.objects.count) == 3
    assert "DEPENDS_ON" in explain(Tag.objects.filter(pk__in=BookTitle.objects.values("pk"))).description


@pytest.mark.parametrize(
    "options", [{"DEPENDS_ON": {"testapp.booktitle": ["testapp.Book"]}}, {"FLUSH_SCOPE": "namespace"}]
)
def test_a_declared_view_follows_its_table(view, configure, options):
    configure(**options)
    with refreshed(BookTitle.objects.order_by("pk"), lambda: BookTitle.objects.get(pk=1)):
        Book.objects.filter(pk=1).update(title="Omega")
    with transaction.atomic():
        Book.objects.filter(pk=1).update(title="Uncommitted")
        assert BookTitle.objects.get(pk=1).title == "Uncommitted"
        transaction.set_rollback(True)
    assert BookTitle.objects.get(pk=1).title == "Omega"


@pytest.mark.vendor("postgresql", "mysql")
@pytest.mark.parametrize("depends_on", [{}, {"testapp.BookTitle": ["testapp.Book"]}])
def test_a_write_through_a_view_reaches_its_table(view, configure, depends_on):
    configure(DEPENDS_ON=depends_on)
    with refreshed(books, lambda: Book.objects.get(pk=1)):
        BookTitle.objects.filter(pk=1).update(title="Omega")


@pytest.fixture
def trigger():
    Counter.objects.create(pk=7)
    count = "UPDATE testapp_counter SET value = value + 1"
    start = "CREATE TRIGGER count_reviews AFTER INSERT ON testapp_review FOR EACH ROW"
    if connection.vendor == "postgresql":
        body = f"$$ BEGIN {count}; RETURN NULL; END $$"
        execute(f"CREATE FUNCTION count_reviews() RETURNS trigger LANGUAGE plpgsql AS {body}")
        execute(f"{start} EXECUTE FUNCTION count_reviews()")
        yield
        execute("DROP FUNCTION count_reviews CASCADE")
    else:
        execute(f"{start} BEGIN {count}; END")
        yield
        execute("DROP TRIGGER count_reviews")


@pytest.mark.parametrize("models", [["testapp"], ["testapp.Counter", "testapp.Tag"]])
def test_a_table_that_a_triggers_body_writes_needs_no_declaration(trigger, configure, models):
    configure({"a": {"MODELS": models}})
    with refreshed(Counter.objects.all(), lambda: Counter.objects.get(pk=7)), kept(Tag.objects.all()):
        Review.objects.create(book_id=1)
    with kept(Counter.objects.all()), transaction.atomic():
        Review.objects.create(book_id=1)
        assert Counter.objects.get().value == 2
        transaction.set_rollback(True)


@pytest.mark.parametrize("models", [["testapp"], ["testapp.Counter", "testapp.Tag"]])
def test_a_table_follows_its_declared_sources_and_theirs(configure, models):
    sources = {"testapp.Counter": ["testapp.Chapter"], "testapp.Chapter": ["testapp.Review"]}
    configure({"a": {"MODELS": models}}, DEPENDS_ON=sources)
    Counter.objects.create(pk=7)
    with refreshed(Counter.objects.all(), lambda: Counter.objects.get(pk=7)), kept(Tag.objects.all()):
        execute_unseen("UPDATE testapp_counter SET value = 1")
        Review.objects.create(book_id=1)


@pytest.mark.store("file", "redis")
def test_the_database_check_warns_of_a_trigger_until_it_is_declared(trigger, configure):
    assert "W003" not in messages()
    warning = messages(databases=["default"])["W003"]
    assert "testapp_review" in warning and "DEPENDS_ON" in warning
    configure(DEPENDS_ON={"testapp.Counter": ["testapp.Review"]})
    assert "W003" not in messages(databases=["default"])


def test_the_database_check_passes_a_plain_schema():
    # The databases of the suite are not migrated, so they lack the table of leases.
    assert [id for id in messages(databases=["default", "other"]) if id != "W006"] == []
