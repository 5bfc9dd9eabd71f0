"""The catch-up runs on the user's own connection, in whatever state that is."""

from contextlib import contextmanager, suppress

import pytest
from django.db import Error, InternalError, connection, transaction
from django.test.utils import CaptureQueriesContext

import django_l2cache
from django_l2cache import cached, request_scope
from tests.stores.postgres.helpers import age, round_trips, set_age
from tests.support.database_store import uninstall
from tests.support.databases import drop_connection, execute
from tests.support.queries import hit, miss, never_cached, refreshed, warm
from tests.testapp.models import Author, Tag

pytestmark = pytest.mark.usefixtures("library")


@contextmanager
def snapshot():
    with transaction.atomic():
        execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        execute("SELECT 1")
        yield


def on_driver(sql):
    with connection.connection.cursor() as cursor:
        cursor.execute(sql)


@pytest.mark.parametrize("scope", [request_scope, transaction.atomic, suppress])
def test_a_hit_takes_one_round_trip_that_django_does_not_count(scope):
    warm(age())
    with scope(), CaptureQueriesContext(connection) as logged, round_trips() as sent:
        assert [hit(age()), hit(age())] == [30, 30]
    assert (len(sent), len(logged)) == (2, 0)


def test_validate_request_takes_one_a_request_and_sees_its_own_writes(configure, psql):
    configure(VALIDATE="request")
    warm(age(1)), warm(age(2))
    with request_scope(), round_trips() as sent:
        assert hit(age(1)) == 30
        psql(set_age(51, key=2))
        assert (hit(age(2)), miss(age(3))) == (50, 70)
        assert len(sent) == 1
        Author.objects.filter(pk=1).update(age=31)
        assert (miss(age(1)), miss(age(2)), hit(age(3))) == (31, 51, 70)
        with transaction.atomic():
            for years in (1, 2):
                Author.objects.filter(pk=3).update(age=years)
                assert miss(age(3)) == years
        assert miss(age(3)) == 2
        psql(set_age(32))
    with request_scope():
        assert miss(age(1)) == 32


@pytest.mark.parametrize("read", [age(), cached("library")(lambda: age()())], ids=["query", "function"])
def test_uncommitted_writes_that_django_did_not_see(other, read):
    warm(read)
    with transaction.atomic():
        for years in (31, 32):
            on_driver("UPDATE testapp_author SET age = age + 1 FROM generate_series(1, 2)")
            assert miss(read) == hit(read) == years
            assert other.run(hit, read) == 30
        on_driver("SAVEPOINT mine; UPDATE testapp_author SET age = 0")
        assert miss(read) == 0
        on_driver("ROLLBACK TO mine")
        assert miss(read) == 32
        transaction.set_rollback(True)
    assert hit(read) == 30


def test_a_position_taken_inside_a_transaction_does_not_skip_that_transaction(psql):
    warm(age())
    with transaction.atomic():
        Tag.objects.create(name="takes an xid")
        psql(set_age(51, key=2))  # A later xid ends first, so the snapshot's xmax passes ours.
        assert hit(age()) == 30
        on_driver(set_age(31))
    assert miss(age()) == 31


def test_a_snapshot_is_not_served_what_another_thread_loaded_after_it(psql, other):
    warm(Tag.objects.count)
    read_before_commit = []

    def commit_between_catch_up_and_query(execute, *args):
        if not read_before_commit:
            read_before_commit.append(psql(set_age(31)))
        return execute(*args)

    def load():
        with connection.execute_wrapper(commit_between_catch_up_and_query):
            return miss(age())

    with snapshot():
        assert hit(Tag.objects.count) == 2
        assert other.run(load) == 31
        assert miss(age()) == 30
    assert warm(age()) == 31


def test_a_snapshot_that_other_threads_have_left_behind(psql, other):
    warm(age(1)), warm(age(2))
    with snapshot():
        psql(set_age(31))
        assert other.run(warm, age(1)) == 31
        assert (never_cached(age(1)), hit(age(2)), miss(age(3))) == (30, 50, 70)
    assert (hit(age(1)), hit(age(3))) == (31, 70)


def test_a_function_is_checked_against_each_database_that_it_read(new_outsider):
    @cached("library")
    def tags():
        return Tag.objects.count(), Tag.objects.using("other").count()

    for alias in ("other", "default"):
        with refreshed(tags):
            new_outsider(alias)("INSERT INTO testapp_tag (name) VALUES ('')")


def test_a_catch_up_that_fails_leaves_the_users_transaction_whole(other, undo):
    warm(age())
    with transaction.atomic():
        execute("SELECT 1")
        other.run(uninstall)
        assert never_cached(age()) == 30
        Author.objects.filter(pk=1).update(age=31)
    assert never_cached(age()) == 31
    assert django_l2cache.stats()["library"].bypasses["no_triggers"]


def test_an_aborted_transaction_gets_its_error():
    warm(age())
    with transaction.atomic():
        with pytest.raises(connection.Database.Error):
            on_driver("SELECT 1 / 0")
        with pytest.raises(InternalError, match="aborted"):
            age()()
        transaction.set_rollback(True)


def test_a_lost_connection_gets_its_error(other):
    warm(age())
    drop_connection(other)
    with pytest.raises(Error, match=r"terminat|closed"):
        age()()
    connection.close()
    assert hit(age()) == 30


def test_clear_in_a_read_only_transaction_still_reaches_the_log():
    warm(age())
    with transaction.atomic():
        execute("SET TRANSACTION READ ONLY")
        django_l2cache.invalidate(Author)
        assert Tag.objects.count() == 2
    assert miss(age()) == 30


def test_the_triggers_leave_lastval_and_random_alone(psql):
    [(expected,)] = psql("SELECT setseed(0.5)", "SELECT random()")
    psql("SELECT setseed(0.5)")
    [(key,)] = psql("INSERT INTO testapp_tag (name) VALUES ('') RETURNING id")
    assert psql("SELECT lastval(), random()") == [(key, expected)]


def test_a_first_read_leaves_the_transactions_settings_alone():
    settings = "SELECT name, setting FROM pg_settings ORDER BY name"
    with transaction.atomic():
        on_driver("SET LOCAL jit = on")
        before = execute(settings)
        assert warm(age()) == 30
        assert execute(settings) == before
