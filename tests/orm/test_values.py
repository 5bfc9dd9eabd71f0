"""Keys tell all parameters apart, and callers get values of their own."""

import datetime as dt
from contextlib import nullcontext
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

import pytest
from django.db import connection, transaction
from django.db.models import Max, Value
from django.db.models.expressions import RawSQL
from django.db.models.functions import TruncDay
from django.utils import timezone, translation

from django_l2cache import explain, request_scope
from tests.support.queries import counted, hit, never_cached, refreshed, state_of, uncached, warm
from tests.testapp import models
from tests.testapp.models import Author, Book, Sample

pytestmark = pytest.mark.usefixtures("library")

NOON = dt.datetime(2020, 1, 1, 12, tzinfo=dt.UTC)
TOKYO, BERLIN = ZoneInfo("Asia/Tokyo"), ZoneInfo("Europe/Berlin")
TWICE = dt.datetime(2020, 10, 25, 2, 30, tzinfo=BERLIN)  # The clocks went back.

COLUMNS = {
    "text": ("", "0"),
    "size": (Sample.Size.SMALL, Sample.Size.LARGE),
    "number": (Sample.Rank.LOW, 2**61),
    "real": (0.1 + 0.2, 0.3),
    "amount": (Decimal("1.5"), Decimal("1.5001")),
    "flag": (True, False),
    "day": (NOON.date(), dt.date(2020, 1, 2)),
    "moment": (TWICE, TWICE.replace(fold=1)),
    "clock": (dt.time(1), dt.time(1, 0, 0, 1)),
    "span": (dt.timedelta(1), dt.timedelta(1, 0, 1)),
    "token": (UUID(int=1), UUID(int=2)),
    "address": ("192.0.2.1", "2001:db8::1"),
    "blob": (b"\x00\xff", memoryview(b"\x00\xfe")),
    "data": ({"a": [1, None]}, {"a": [True, None]}),
    "secret": ("plain", "cynva"),
}


@pytest.mark.parametrize("column", COLUMNS)
def test_each_type_is_cached_as_a_parameter_and_as_a_result(column):
    created = [Sample.objects.create(**{column: value}) for value in COLUMNS[column]]
    for sample, value in zip(created, COLUMNS[column], strict=True):
        assert warm(Sample.objects.filter(**{column: value})) == [sample]
        assert len(warm(Sample.objects.filter(pk=sample.pk).values_list(column))) == 1


def echo(*params):
    return Book.objects.filter(pk=1).values_list(*(RawSQL("%s", [param]) for param in params))


def assert_each_is_answered_for_itself(reads):
    for read in reads:
        counted(read)
    assert [repr(hit(read)) for read in reads] == [repr(uncached(read)) for read in reads]


@pytest.mark.parametrize(
    "alike",
    [
        [(1,), (True,), (1.0,), ("1",), (Decimal(1),), (Decimal("1.0"),)],
        [(0.0,), (-0.0,), (0,), (False,), ("",), (None,), ("None",)],
        [("a", "bc"), ("ab", "c"), ("a', 'b", "c"), ("a", "b', 'c"), ("bc", "a")],
        [(-1,), (-2,), (2**61 - 1,), (0,)],
        [("a",), ("A",), ("a ",), ("\u00e9",), ("e\u0301",)],
        [("x" * 5000 + end + "x" * 5000,) for end in "ab"],
        [(NOON,), (NOON.astimezone(TOKYO),), (NOON.date(),), (str(NOON),)],
    ],
    ids=["ones", "zeros", "joined", "hashed", "text", "long", "times"],
)
def test_parameters_that_look_alike_share_no_entry(alike):
    assert_each_is_answered_for_itself([echo(*params) for params in alike])


def test_values_that_compare_equal_keep_their_types():
    values = [1, True, 1.0, Decimal(1), Decimal("1.00"), "1"]
    assert_each_is_answered_for_itself([Book.objects.order_by("pk").values_list(Value(v)) for v in values])


def test_one_sql_with_other_converters_gives_other_values():
    fields = [models.ScrambledField(), Sample._meta.get_field("text")]
    assert_each_is_answered_for_itself([Book.objects.values_list(RawSQL("title", [], f)) for f in fields])


def test_slices_share_no_entry():
    books = Book.objects.order_by("pk").values_list("pk")
    assert_each_is_answered_for_itself([books[:1], books[:2], books[1:2], books[1:], books.reverse()[:1]])


def test_a_parameter_changed_after_a_read_does_not_change_its_key():
    Sample.objects.bulk_create([Sample(1, blob=b"a", data=[1]), Sample(2, blob=b"b", data=[2])])
    blob, data = bytearray(b"a"), [1]
    reads = [lambda: Sample.objects.get(blob=blob).pk, lambda: Sample.objects.get(data=data).pk]
    assert list(map(warm, reads)) == [1, 1]
    blob[0], data[0] = ord("b"), 2
    assert list(map(warm, reads)) == [2, 2]


def test_a_lazy_parameter_is_keyed_by_its_text():
    Sample.objects.bulk_create([Sample(1, "Yes"), Sample(2, "Ja")])
    for language, pk in [("en", 1), ("de", 2)]:
        with translation.override(language):
            assert warm(lambda: Sample.objects.get(text=translation.gettext_lazy("Yes")).pk) == pk


def test_the_current_time_zone_separates_entries():
    if not connection.features.has_zoneinfo_database:
        pytest.skip("needs the database's time zone tables")
    Sample.objects.create(moment=NOON.replace(hour=20))
    for zone, day in [(dt.UTC, 1), (TOKYO, 2), (BERLIN, 1)]:
        with timezone.override(zone):
            assert warm(lambda: Sample.objects.dates("moment", "year").count()) == 1
            assert warm(Sample.objects.values_list(TruncDay("moment"), flat=True).get).day == day
            assert warm(Sample.objects.datetimes("moment", "day"))[0].tzinfo == zone
            assert warm(Sample.objects.filter(moment__day=day).count) == 1


@pytest.mark.vendor("sqlite")
def test_a_parameter_with_no_exact_key_is_not_cached():
    class Changing:
        value = 1

        def __conform__(self, protocol):
            return self.value

    param = Changing()
    assert never_cached(echo(param)) == [(1,)]
    param.value = 2
    assert never_cached(echo(param)) == [(2,)]
    assert "Changing" in explain(echo(param)).description


@pytest.mark.vendor("postgresql")
def test_arrays_and_ranges():
    from django.db.backends.postgresql.psycopg_any import NumericRange

    samples = models.PostgresSample.objects
    words = [["a,b"], ["a", "b"], ["b", "a"], [None], ["NULL"], []]
    created = [samples.create(words=each) for each in words]
    assert [warm(samples.filter(words=each)) for each in words] == [[each] for each in created]
    ranged = samples.create(span=NumericRange(1, 5), numbers=[1, 2])
    assert warm(samples.filter(span__contains=NumericRange(1, 5, "[)"))) == [ranged]
    assert warm(samples.filter(span__contains=NumericRange(1, 5, "[]"))) == []
    warm(samples.filter(numbers__overlap=[2]))[0].numbers.append(3)
    assert hit(samples.filter(numbers__overlap=[2]))[0].numbers == [1, 2]


def test_the_order_of_an_in_list_does_not_matter():
    assert warm(Author.objects.filter(name__in=["Ann", "Cy"]).count) == 2
    assert hit(Author.objects.filter(name__in=["Cy", "Ann"]).count) == 2


def key_for_a_set():
    return explain(Author.objects.filter(name__in=set("abcdefghij"))).key


def test_a_set_gives_one_key_whatever_the_hash_seed(other_process):
    assert other_process.run(key_for_a_set) == key_for_a_set()


@pytest.mark.parametrize("scope", [nullcontext, request_scope, transaction.atomic])
def test_a_callers_unsaved_edits_reach_nobody(scope):
    books = Book.objects.select_related("author").filter(pk=1)
    reads = [
        books,
        books.values("data"),
        lambda: Book.objects.get(pk=1),
        lambda: books.aggregate(Max("pages")),
    ]
    expected = [state_of(uncached(read)) for read in reads]
    with scope():
        for _ in range(3):
            results = [counted(read)[0] for read in reads]
            assert list(map(state_of, results)) == expected
            (book,), (row,), gotten, totals = results
            book.title = book.author.name = gotten.title = "Edited"
            for data in (book.data, row["data"], gotten.data):
                data["genres"].append("edited")
            totals.clear()
    assert [state_of(hit(read)) for read in reads] == expected


def test_an_instance_belongs_to_the_alias_that_read_it():
    for read in (lambda books: books.get(pk=1), lambda books: books.select_related("author").first()):
        for alias in ("default", "twin", "default"):
            book = warm(lambda: read(Book.objects.using(alias)))  # noqa: B023
            assert book._state.db == book.author._state.db == alias


def test_a_write_through_one_alias_reaches_another_of_the_same_database():
    with refreshed(Book.objects.all(), lambda: Book.objects.get(pk=1)):
        Book.objects.using("twin").filter(pk=1).update(title="Omega")
