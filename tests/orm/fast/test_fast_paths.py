"""The fast paths skip Django's work, and give way wherever that could change an answer."""

import copy
import datetime
import pickle
from decimal import Decimal

import pytest
from django.db import connection, models
from django.db.models import (
    Avg,
    Case,
    Count,
    Exists,
    F,
    OuterRef,
    Prefetch,
    Q,
    Subquery,
    Value,
    When,
    signals,
)
from django.db.models.functions import TruncDate, Upper
from django.db.models.sql import Query
from django.db.models.sql.compiler import SQLCompiler
from django.test.utils import register_lookup
from django.utils import timezone
from django.utils.functional import SimpleLazyObject

from django_l2cache import bypass, invalidate
from django_l2cache.orm.fast import arguments, changes, rows, verification
from django_l2cache.utils.patches import is_tested_django
from tests.orm.fast.calls import calls_of, prototype_of
from tests.support.queries import hit, miss, state_of, warm
from tests.testapp.models import Article, Author, Book, Restaurant, Sample, Ticket

pytestmark = [
    pytest.mark.usefixtures("library"),
    pytest.mark.skipif(not is_tested_django(), reason="the fast paths are off on this version of Django"),
]


class Noting(models.QuerySet):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.clones = 0

    def _clone(self):
        clone = super()._clone()
        clone.clones = self.clones + 1
        return clone


READS = {
    "get": lambda n: Book.objects.get(pk=n),
    "get by two": lambda n: Book.objects.get(id=str(n), author=1),
    "filter": lambda n: list(Book.objects.filter(pages__gte=n * 100).order_by("-title")[:20]),
    "related": lambda n: list(Book.objects.select_related("author__profile", "publisher").filter(pk__gte=n)),
    "values": lambda n: list(Book.objects.filter(author=n).values_list("title", "price")),
    "count": lambda n: Book.objects.filter(author=n).count(),
    "first": lambda n: Book.objects.filter(author=n).first(),
    "last": lambda n: Book.objects.filter(author=n).values_list("title", flat=True).last(),
    "exists": lambda n: Book.objects.filter(title__startswith=str(n)).exists(),
    "aggregate": lambda n: Book.objects.filter(author=n).aggregate(Avg("pages")),
    "report": lambda n: list(Author.objects.filter(age__gt=n).annotate(n=Count("books")).order_by("pk")),
    "prefetch": lambda n: list(Book.objects.filter(pk=n).prefetch_related("tags", "reviews", "author")),
    "in": lambda n: list(Book.objects.filter(pk__in={n, 2}, pages__range=(0, 500))),
    "q": lambda n: list(Book.objects.filter(Q(pk=n) | ~Q(title="Beta")).exclude(reviews__stars=2)),
    "foreign key": lambda n: Book.objects.get(pk=n).author,
    "reverse": lambda n: list(Author(pk=n).books.all()),
    "many to many": lambda n: list(Book(pk=n).tags.order_by("name")),
    "lazy instance": lambda n: Book.objects.filter(author=SimpleLazyObject(lambda: Author(pk=n))).count(),
    "subquery": lambda n: list(Book.objects.filter(author__in=Author.objects.filter(pk=n))),
    "Exists": lambda n: list(Author.objects.filter(Exists(Book.objects.filter(author=OuterRef("pk"), pk=n)))),
    "Subquery": lambda n: list(
        Author.objects.annotate(
            x=Subquery(Book.objects.filter(author=OuterRef("pk"), pk=n).values("title")[:1])
        )
    ),
    "Case": lambda n: list(Book.objects.order_by(Case(When(pk=n, then=0), default=F("pages")).desc())),
    "Prefetch": lambda n: list(Author.objects.prefetch_related(Prefetch("books", Book.objects.filter(pk=n)))),
    "in_bulk": lambda n: Book.objects.in_bulk([n, 2]),
    "union": lambda n: list(Book.objects.filter(pk=n).union(Book.objects.filter(pk=2)).order_by("pk")),
    "or": lambda n: list(Book.objects.filter(pk=n) | Book.objects.filter(pk=2)),
    "latest": lambda n: Book.objects.filter(author=n).latest("pages"),
    "get_or_create": lambda n: Book.objects.get_or_create(pk=n),
    "subclass": lambda n: Noting(Book).filter(author=n).get(pk=1),
    "deferred": lambda n: list(Book.objects.filter(pk=n).only("title")),
}


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_a_repeat_builds_and_compiles_nothing(read, monkeypatch):
    expected = state_of(warm(lambda: read(1)))
    with calls_of(Query, "clone", monkeypatch) as clones:
        assert state_of(hit(lambda: read(1))) == expected
    invalidate()
    with calls_of(SQLCompiler, "as_sql", monkeypatch) as compilations:
        assert state_of(miss(lambda: read(1))) == expected
    assert not clones and not compilations


@pytest.mark.parametrize("name", ["filter", "values", "count", "get"])
def test_a_first_miss_compiles_once(name, monkeypatch):
    with calls_of(SQLCompiler, "as_sql", monkeypatch) as calls:
        miss(lambda: READS[name](1))
    assert len(calls) == 1


def test_get_and_a_foreign_key_build_no_filter(monkeypatch):
    def read():
        return Book.objects.get(pk=1).author.name

    warm(read)
    with calls_of(Query, "add_q", monkeypatch) as calls:
        assert hit(read) == "Ann"
    assert not calls


def test_plain_instances_skip_from_db(monkeypatch):
    warm(lambda: READS["related"](1))
    with calls_of(models.Model, "from_db", monkeypatch) as calls:
        assert len(hit(lambda: READS["related"](1))) == 3
    assert not calls


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_caching_goes_on_once_they_are_turned_off(read, monkeypatch):
    monkeypatch.setattr(changes, "is_allowed", True)  # So that it is put back.
    changes.turn_off()
    expected = state_of(warm(lambda: read(1)))
    with calls_of(SQLCompiler, "as_sql", monkeypatch) as calls:
        assert state_of(hit(lambda: read(1))) == expected
    assert calls
    monkeypatch.setattr(changes, "is_allowed", True)
    assert state_of(hit(lambda: read(1))) == expected, "both paths must make one key"


def test_get_applies_a_managers_filter():
    Article.objects.bulk_create([Article(1, "Shown"), Article(2, "Hidden", live=False)])
    assert warm(lambda: Article.everything.get(pk=2)).title == "Hidden"
    assert warm(lambda: Article.objects.get(pk=1)).title == "Shown"
    with pytest.raises(Article.DoesNotExist):
        Article.objects.get(pk=2)


@pytest.mark.parametrize(
    "conditions",
    [{"pk": 9}, {"pk": 10**30}, {"pk": -(10**30)}, {"pk": "x"}, {"pk": ""}, {"author": 1}, {"nothing": 1}],
)
def test_get_raises_what_django_raises(conditions):
    def error():
        with pytest.raises(Exception) as raised:
            Book.objects.get(**conditions)
        return raised.type, str(raised.value)

    Book.objects.get(pk=1), Book.objects.get(pk="1"), Book.objects.get(author=2)
    assert error() == error()
    with bypass():
        expected = error()
    assert error() == expected


def test_get_by_a_uuid_in_either_form():
    ticket = Ticket.objects.create(name="One")
    assert warm(lambda: Ticket.objects.get(pk=ticket.pk)) == hit(
        lambda: Ticket.objects.get(pk=str(ticket.pk))
    )


def test_a_subclass_that_changes_filter_keeps_its_get():
    class Shifted(models.QuerySet):
        shift = 0

        def filter(self, pk):
            return super().filter(pk=pk + Shifted.shift)

    assert warm(lambda: Shifted(Book).get(pk=1)).pk == 1
    Shifted.shift = 1
    assert Shifted(Book).get(pk=1).pk == 2


def test_queries_that_differ_in_one_detail_have_sql_of_their_own():
    books = Book.objects.order_by("pk")
    variants = [books, books.reverse(), books[1:], books[:1], books.distinct(), books.defer("title")]
    variants += [books.filter(publisher=value) for value in (1, None)]
    variants += [books.filter(pk__in=keys) for keys in ([1], [1, 2], [1, None], [2, 2])]
    variants += [books.annotate(x=Value(value)) for value in (1, True, 1.0, "1", 2)]
    variants += [books.annotate(x=F("pages") + step) for step in (1, 2)]
    variants += [books.annotate(x=Count("reviews", filter=Q(reviews__stars=stars))) for stars in (1, 5)]
    variants += [books.annotate(x=Count("reviews")).filter(x=count) for count in (1, 2)]
    variants += [
        books.annotate(x=Q(pages=100)),
        books.annotate(y=Upper("title")),
        books.values("pk", "title"),
    ]
    variants += [
        books.values("title", "pk"),
        books.select_related("author"),
        books.select_related("publisher"),
    ]
    for variant in variants * 2:
        warm(variant)


def test_memoized_sql_follows_the_current_time_zone():
    if not connection.features.has_zoneinfo_database:
        pytest.skip("needs the database's time zone tables")
    Sample.objects.create(moment=datetime.datetime(2026, 1, 1, 23, tzinfo=datetime.UTC))
    days = Sample.objects.annotate(on=TruncDate("moment")).values_list("on", flat=True)
    for offset, day in [(0, 1), (2, 2), (0, 1)]:
        with timezone.override(datetime.timezone(datetime.timedelta(hours=offset))):
            assert warm(days)[0].day == day


def test_an_expression_of_the_projects_own_is_compiled_each_time():
    class Varying(models.Expression):
        output_field, number = models.IntegerField(), 1

        def as_sql(self, compiler, connection):
            return str(Varying.number), []

    for Varying.number in (1, 2):
        assert warm(Book.objects.annotate(x=Varying()))[0].x == Varying.number
        assert [book.pk for book in warm(Book.objects.filter(pk=Varying()))] == [Varying.number]


@pytest.mark.parametrize("signal", [signals.pre_init, signals.post_init])
def test_a_receiver_that_is_connected_later_is_called(signal):
    def read():
        return Book.objects.select_related("author").get(pk=1)

    warm(read)
    senders = []

    def receiver(sender, **kwargs):
        senders.append(sender)

    signal.connect(receiver, sender=Author)
    try:
        assert hit(read).author.name == "Ann"
    finally:
        signal.disconnect(receiver, sender=Author)
    assert senders == [Author]


def shouting_setattr(self, name, value):
    object.__setattr__(self, name, value.upper() if name == "name" else value)


def shouting_init(self, *args, **kwargs):
    models.Model.__init__(self, *args, **kwargs)
    self.name = self.name.upper()


def shouting_from_db(cls, db, names, values, *, fetch_mode=None):
    return cls(
        *(value.upper() if name == "name" else value for name, value in zip(names, values, strict=True))
    )


shouting_descriptor = property(
    lambda self: self.shouted, lambda self, value: setattr(self, "shouted", value.upper())
)


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("model", [Author, Restaurant])
@pytest.mark.parametrize(
    ("name", "replacement"),
    [
        ("__setattr__", shouting_setattr),
        ("__init__", shouting_init),
        ("from_db", classmethod(shouting_from_db)),
        ("name", shouting_descriptor),
    ],
)
def test_a_models_own_code_runs_on_a_hit(model, name, replacement, is_late, monkeypatch):
    model.objects.create(pk=9, name="quiet")

    def read():
        return model.objects.get(pk=9).name

    if is_late:
        assert warm(read) == "quiet"
    owner = model._meta.get_field("name").model
    monkeypatch.setattr(owner, name, replacement, raising=False)
    assert (hit if is_late else warm)(read) == "QUIET"


@pytest.mark.parametrize(
    ("read", "complaint"),
    [
        (lambda n: Book.objects.filter(price=Decimal(n)), "wrong query.where"),
        (lambda n: Book.objects.aggregate(x=Count("pk", filter=Q(price=Decimal(n)))), "wrong parameters"),
    ],
)
def test_verification_catches_a_key_that_is_too_coarse(read, complaint, monkeypatch):
    monkeypatch.setattr(verification, "IS_ON", True)
    monkeypatch.setitem(arguments.FORMS, Decimal, type)
    read(1)
    with pytest.raises(AssertionError, match=complaint):
        read(2)


def test_verification_catches_a_wrong_object(monkeypatch):
    monkeypatch.setattr(verification, "IS_ON", True)
    monkeypatch.setattr(rows.RowLayout, "_convert", lambda self, rows, connection: rows)
    with pytest.raises(AssertionError, match="wrong result"):
        Book.objects.get(pk=1)


def repeated(build):
    build()
    queryset = build()
    assert prototype_of(queryset) is not None
    return queryset


@pytest.mark.parametrize(
    "use",
    [
        lambda books: str(books.query),
        lambda books: list(pickle.loads(pickle.dumps(books)).all()),
        lambda books: list(copy.deepcopy(books)),
        lambda books: list(copy.copy(books)),
        lambda books: list(Author.objects.filter(books__in=books)),
        lambda books: list((books | Book.objects.filter(pk=3)).order_by("pk")),
        lambda books: list(books.exclude(pk=1)),
        lambda books: (books.first(), books.last(), books[1], books.ordered),
        lambda books: books.update(pages=F("pages")),
    ],
)
def test_a_memoized_queryset_is_an_ordinary_one(use):
    def build(name="Ann"):
        return Book.objects.filter(author__name=name, pages__gt=1).order_by("title")

    build("Bob")
    with bypass():
        expected = state_of(use(build()))
    for _ in range(2):
        assert state_of(use(repeated(build))) == expected


def test_a_change_to_one_querysets_query_reaches_no_other():
    def build():
        return Book.objects.filter(author=1).values("title").order_by("title")

    changed = repeated(build)
    changed.query.add_q(Q(pk=2))
    changed.query.add_annotation(Value(1), "extra")
    assert list(changed) == [{"title": "Beta", "extra": 1}]
    assert warm(repeated(build)) == [{"title": "Alpha"}, {"title": "Beta"}]


def test_filter_takes_its_values_and_raises_at_once():
    author = Author.objects.get(pk=2)
    books = repeated(lambda: Book.objects.filter(author=author))
    author.pk = 1
    assert [book.title for book in books] == ["Gamma"]
    repeated(lambda: Book.objects.filter(pk="1"))
    with pytest.raises(ValueError, match="expected a number"):
        Book.objects.filter(pk="x")
    repeated(lambda: Sample.objects.filter(moment__gt=timezone.now()))
    with pytest.warns(RuntimeWarning, match="naive datetime"):
        Sample.objects.filter(moment__gt=datetime.datetime(2026, 1, 1))


@pytest.mark.parametrize("first", [0, 10**30])
def test_a_value_that_no_column_can_hold(first):
    limits = [first, 10**30, 150, -(10**30)] * 2
    found = [Book.objects.filter(pages__lt=limit).count() for limit in limits]
    assert found == [sum(pages < limit for pages in (100, 200, 300)) for limit in limits]


def test_a_lookup_that_is_registered_later_is_used():
    class Unequal(models.lookups.Exact):
        def get_rhs_op(self, connection, rhs):
            return f"<> {rhs}"

    assert warm(lambda: Book.objects.filter(title="Alpha").count()) == 1
    with register_lookup(Book._meta.get_field("title"), Unequal):
        assert warm(lambda: Book.objects.filter(title="Alpha").count()) == 2


def test_a_harmless_change_to_a_class_keeps_the_fast_path(monkeypatch):
    warm(lambda: READS["get"](1))
    monkeypatch.setattr(Book, "shelf_mark", "A1", raising=False)
    with calls_of(models.Model, "from_db", monkeypatch) as calls:
        assert hit(lambda: READS["get"](1)).shelf_mark == "A1"
    assert not calls
