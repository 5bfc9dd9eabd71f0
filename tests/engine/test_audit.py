"""A sample of hits is compared with the truth."""

from datetime import datetime, timedelta, tzinfo

import pytest
from asgiref.sync import async_to_sync
from django.db import transaction
from django.db.models import Subquery, Sum
from django.utils import timezone
from django.utils.translation import gettext_lazy

import django_l2cache
from django_l2cache import cached, request_scope
from django_l2cache.runtime import current
from django_l2cache.runtime.schedule import AuditSchedule
from django_l2cache.signals import cache_mismatch
from django_l2cache.sql.comparing import proves_difference
from tests.support.databases import execute, execute_unseen
from tests.support.queries import after_next_query, counted, hit, miss
from tests.testapp.models import Author, Book

pytestmark = pytest.mark.usefixtures("library")


@pytest.fixture
def alarms():
    found = []

    def note(sender, cause, remedy, **kwargs):
        found.append((sender, cause))
        assert remedy

    cache_mismatch.connect(note)
    yield found
    cache_mismatch.disconnect(note)


@pytest.fixture
def trial(library, configure):
    configure(AUDIT=1)


@pytest.fixture
def unseen_cause(settings):
    return "varying_query" if settings.TEST_STORE == "database" else "outside_write"


def figures():
    stats = django_l2cache.stats()["library"]
    return stats.audits, stats.mismatches


def title():
    return Book.objects.get(pk=1).title


def retitle_unseen():
    execute_unseen("UPDATE testapp_book SET title = 'Unseen' WHERE id = 1")


def test_a_trial_run_serves_nothing_from_the_cache(trial, alarms):
    assert [counted(title) for _ in range(3)] == [("Alpha", 1)] * 3
    assert (figures(), alarms, django_l2cache.stats()["library"].hits) == ((2, 0), [], 2)


def test_it_is_off_under_a_test_runner_unless_it_is_set():
    title()
    assert {hit(title) for _ in range(1100)} == {"Alpha"} and figures() == (0, 0)


@pytest.mark.parametrize(("share", "wanted"), [(0, 0), (0.001, 20), (0.3, 6000), (1, 20_000)])
def test_the_share_of_hits_is_kept(share, wanted):
    schedule, audited = AuditSchedule(share), []
    for number in range(20_000):
        schedule.countdown -= 1
        if schedule.countdown <= 0 and schedule.is_due():
            audited.append(number)
    assert len(audited) == pytest.approx(wanted, abs=1)
    # A request of ten queries must not always have the same one audited.
    assert len({number % 10 for number in audited}) > 1 or not share


def test_an_outside_write_is_found_and_mended_for_its_whole_table(configure, alarms, unseen_cause, caplog):
    configure(AUDIT=0.5)
    titles = Book.objects.order_by("pk").values_list("title", flat=True)
    miss(title), miss(titles)
    retitle_unseen()
    assert [counted(title), counted(title)] == [("Alpha", 0), ("Unseen", 1)]
    assert miss(titles) == ["Unseen", "Beta", "Gamma"]
    assert (figures(), alarms) == ((1, 1), [(Book, unseen_cause)])
    assert "testapp.Book" in caplog.text


@pytest.mark.parametrize("scope", [request_scope, transaction.atomic])
def test_a_hit_in_the_first_level_is_audited(trial, alarms, scope):
    title()
    retitle_unseen()
    with scope():
        assert [counted(title), counted(title), counted(title)] == [("Unseen", 1)] * 3
    assert len(alarms) == 1


@pytest.mark.parametrize("validate", ["query", "request"])
def test_a_write_during_the_audit_is_no_mismatch(configure, other, alarms, monkeypatch, validate):
    configure(AUDIT=1, VALIDATE=validate)
    title()

    def write_first(execute, *args):
        other.run(Book.objects.filter(pk=1).update, title="Seen")
        return execute(*args)

    with request_scope(), transaction.get_connection().execute_wrapper(write_first):
        assert title() == "Seen"
    assert (figures(), alarms) == ((1, 0), [])


@pytest.mark.parametrize(
    ("read", "is_found"),
    [
        (lambda: list(Book.objects.values_list("title")), True),
        (lambda: list(Book.objects.order_by("pk").values_list("title")[:1]), True),
        (lambda: list(Book.objects.order_by("pk").values_list("pk", "title")[:1]), True),
        (lambda: list(Book.objects.filter(title="Alpha")[:1]), True),
        (lambda: Book.objects.filter(title="Alpha").aggregate(Sum("pages")), True),
        (lambda: list(Book.objects.order_by("pages").values_list("title")[:1]), False),
        (
            lambda: list(
                Author.objects.values_list(Subquery(Book.objects.order_by("pages").values("title")[:1]))
            ),
            False,
        ),
    ],
    ids=["unordered", "ordered slice", "by position", "fewer rows", "sum", "tied slice", "sliced subquery"],
)
def test_only_a_difference_that_sql_rules_out_counts(trial, alarms, read, is_found):
    before = read()
    retitle_unseen()
    assert miss(read) != before
    assert len(alarms) == is_found


@pytest.mark.parametrize(
    ("sql", "first", "second", "is_proved"),
    [
        ('SELECT "t"."a" FROM "t"', [(1,), (2,)], [(2,), (1,)], False),
        ('SELECT "t"."a" FROM "t"', [(1,), (1,), (2,)], [(1,), (2,), (2,)], True),
        ('SELECT "t"."a" FROM "t" ORDER BY "t"."b" ASC', [(1,), (2,)], [(2,), (1,)], False),
        ('SELECT "t"."a" FROM "t" ORDER BY "t"."b" ASC, "t"."id" DESC', [(1,), (2,)], [(2,), (1,)], True),
        ('SELECT "u"."a" FROM "t", "u" ORDER BY "t"."id" ASC LIMIT 1', [(1,)], [(2,)], False),
        ('SELECT "t"."a" FROM "t" LIMIT 5 OFFSET 5', [(1,)], [(2,)], False),
        ('SELECT SUM("t"."a") FROM "t"', [(0.3,)], [(0.1 + 0.2,)], False),
        ('SELECT STRING_AGG("t"."a") FROM "t"', [("a,b",)], [("b,a",)], False),
    ],
)
def test_which_answers_prove_a_difference(sql, first, second, is_proved):
    assert proves_difference("postgresql", sql, first, second, {"t": "id", "u": "id"}) is is_proved


def test_a_function_that_reads_a_global_is_found(trial, alarms):
    prefix = ["Dr"]
    label = cached("library")(lambda: [prefix[0], Author.objects.get(pk=1)])
    assert label() == label() and alarms == []
    prefix[0] = "Sir"
    assert counted(label) == (["Sir", Author(1)], 1)
    assert alarms == [(label, "unrecorded_input")]
    assert label() == label() == ["Sir", Author(1)] and len(alarms) == 1


def test_an_async_function_is_audited(trial, alarms):
    answers = iter("aab")

    @cached("library")
    async def answer():
        return next(answers)

    async def thrice():
        return [await answer() for _ in range(3)]

    assert async_to_sync(thrice)() == ["a", "a", "b"] and alarms == [(answer, "unrecorded_input")]


@pytest.mark.parametrize("options", [{}, {"timeout": 60}])
def test_an_outside_write_behind_a_function_is_blamed_on_the_query(configure, alarms, unseen_cause, options):
    configure(AUDIT=0.5)
    cached_title = cached("library", **options)(title)
    cached_title()
    retitle_unseen()
    assert [counted(cached_title), counted(cached_title)] == [("Alpha", 0), ("Unseen", 1)]
    assert alarms == [(Book, unseen_cause)]


def test_code_with_its_own_lifetime_may_differ(trial, alarms):
    ticks = iter(range(9))
    tick = cached("library", timeout=60)(lambda: (next(ticks), title()))
    assert [tick(), tick()] == [(0, "Alpha"), (1, "Alpha")] and alarms == []


def test_a_write_while_a_function_runs_again_is_no_mismatch(trial, other, alarms):
    both = cached("library")(lambda: (Author.objects.count(), title()))
    both()
    with after_next_query(lambda: other.run(Book.objects.filter(pk=1).update, title="Seen")):
        assert both() == (3, "Seen")
    assert alarms == []


def test_code_whose_audited_query_has_lost_its_row_sees_the_row_return(configure, other):
    configure(AUDIT=0.5)
    current().audits.countdown = 10**6
    find = Author.objects.filter(pk=3).values_list("name", flat=True)
    names = cached("library")(lambda: list(find.all()))
    assert miss(find) == ["Cy"]
    execute_unseen("DELETE FROM testapp_author WHERE id = 3")
    current().audits.countdown = 1
    assert miss(names) == []
    current().audits.countdown = 10**6
    assert names() == hit(names) == []
    Author.objects.create(pk=3, name="Back", age=1)
    assert miss(names) == ["Back"]


@pytest.mark.vendor("postgresql")
def test_a_mismatch_in_a_read_only_transaction_leaves_it_usable(trial, alarms):
    title()
    retitle_unseen()
    with transaction.atomic():
        execute("SET TRANSACTION READ ONLY")
        assert [counted(title), counted(title)] == [("Unseen", 1)] * 2
    assert len(alarms) == 1


def test_code_around_code_with_a_lifetime_raises_no_alarm(trial, alarms):
    inner = cached("library", timeout=60)(lambda: timezone.now())
    outer = cached("library")(lambda: (title(), inner()))
    assert miss(outer) != miss(outer)
    assert django_l2cache.stats()["library"].audits == 3 and alarms == []


class PicklesAsDict(dict):
    """So does the `data` of Django REST framework's serializers."""

    def __reduce__(self):
        return dict, (dict(self),)


class Zone(tzinfo):
    def utcoffset(self, moment):
        return timedelta(hours=1)


@pytest.mark.parametrize(
    "make",
    [lambda: PicklesAsDict(a=1), lambda: gettext_lazy("Yes"), lambda: datetime(2020, 1, 1, tzinfo=Zone())],
    ids=["another class", "lazy text", "address in repr"],
)
def test_a_result_that_only_looks_different_as_a_copy_raises_no_alarm(trial, alarms, make):
    function = cached("library")(lambda: [title(), make()])
    assert miss(function) == miss(function)
    assert django_l2cache.stats()["library"].audits == 2 and alarms == []
