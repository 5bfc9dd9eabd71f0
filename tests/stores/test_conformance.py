"""What every version store must do. Each test runs on all three, as far as their servers are at hand."""

import os
from contextlib import ExitStack, suppress

import pytest
from django.conf import settings
from django.db import connection, transaction
from django.test import override_settings

import django_l2cache
from django_l2cache import api, cached, request_scope
from django_l2cache.core import slots
from django_l2cache.runtime import current
from django_l2cache.stores.base import StoreError
from tests.support import database_store
from tests.support.queries import after_next_query, hit, kept, miss, refreshed, warm
from tests.support.requirements import require
from tests.support.standby import wait_until
from tests.testapp.models import Author, Tag

A, B = slots.of_table("somewhere", "a"), slots.of_table("somewhere", "b")
FIELD, OTHER_FIELD = ("total", "it's \\ 100%", "é\0" + "x" * 4000), ("seen", "b")


@pytest.fixture(scope="module", params=["file", "redis", "database"])
def store_settings(request, django_db_setup, django_db_blocker):
    with ExitStack() as stack:
        chosen = {"VERSION_STORE": request.param, "KEY_PREFIX": f"{settings.TEST_RUN}_stores"}
        if request.param == "file":
            chosen["VERSIONS_DIR"] = str(settings.TEST_DIR / "conformance")
        elif request.param == "redis":
            require(settings.TEST_REDIS_URL, "needs a Redis server at L2CACHE_TEST_REDIS_URL")
            chosen |= {"REDIS_URL": settings.TEST_REDIS_URL, "REDIS_OPTIONS": {"TIMEOUT": 10}}
        elif settings.TEST_VENDOR == "postgresql":
            stack.enter_context(database_store.installed(django_db_blocker))
        else:
            pytest.skip("needs L2CACHE_TEST_DATABASE=postgresql")
        yield chosen


@pytest.fixture(autouse=True)
def store(store_settings, library):
    with override_settings(L2CACHE={"NAMESPACES": settings.L2CACHE["NAMESPACES"], **store_settings}):
        django_l2cache.clear()  # Entries in Redis outlive a test.
        yield current().version_store


def is_fresh(store, slot, clock):
    newest, now = store.read([slot])
    return newest <= clock <= now


def age(key=1):
    return Author.objects.get(pk=key).age


def set_age(years):
    Author.objects.filter(pk=1).update(age=years)


def change(*changed):
    current().version_store.invalidate(changed, None)


def identity():
    return current().version_store.identity()


def add_to_counts(number):
    current().version_store.shared_counts(current().config.key_prefix).update({FIELD: number}, {}, ())


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_change_outdates_only_earlier_reads_of_its_slots(store, other_process, elsewhere):
    _, before = store.read([A, B])
    assert is_fresh(store, A, before)
    other_process.run(change, A) if elsewhere else change(A)
    assert (is_fresh(store, A, before), is_fresh(store, B, before)) == (False, True)
    assert is_fresh(store, A, store.read([A])[1])
    assert before <= store.past_clock() <= store.read([A])[1]


def test_a_write_outdates_what_was_read_while_it_was_being_committed(store):
    mark = store.mark([A], connection)
    mark.place()
    _, during = store.read([A])
    mark.lift()
    assert not is_fresh(store, A, during)
    assert is_fresh(store, A, store.read([A])[1])


def test_a_lost_change_outdates_everything(store):
    _, before = store.read([A])
    store.record_lost_write()

    def answers():
        with suppress(StoreError):
            return store.read([B])

    wait_until(answers)
    assert not is_fresh(store, B, before)


def test_a_time_of_another_epoch_matches_nothing(store):
    _, now = store.read([A])
    assert not any(is_fresh(store, A, clock) for clock in (0, now - 2**45, now + 2**45))


def test_processes_agree_on_its_name_and_it_has_nothing_to_report(store, other_process):
    store.read([A])
    assert other_process.run(identity) == store.identity()
    assert store.notices() == []


def test_counts_add_up_across_processes(store, other_process):
    shared = store.shared_counts(current().config.key_prefix)
    shared.update({}, {}, list(shared.read()[0]))
    with shared.visit():
        shared.update({FIELD: 1.5}, {OTHER_FIELD: 7}, ())
        _, earlier = shared.read()
    other_process.run(add_to_counts, 2)
    shared.update({}, {OTHER_FIELD: 3}, ())
    counts, now = shared.read(FIELD, OTHER_FIELD, ("absent",))
    assert counts == {FIELD: 3.5, OTHER_FIELD: 3}
    assert now >= earlier
    shared.update({}, {}, [OTHER_FIELD])
    assert OTHER_FIELD not in shared.read()[0]


@pytest.mark.parametrize("scope", [ExitStack, request_scope, transaction.atomic])
def test_another_processs_write_is_seen_at_once(other_process, scope):
    if scope is transaction.atomic and settings.TEST_VENDOR == "sqlite":
        pytest.skip("each of SQLite's transactions has a snapshot")
    with scope(), refreshed(age, cached("library")(age)), kept(lambda: age(2), Tag.objects.count):
        other_process.run(set_age, 31)


def test_a_write_between_a_query_and_its_storing(other):
    with after_next_query(lambda: other.run(set_age, 31)):
        assert miss(age) == 30
    assert miss(age) == hit(age) == 31


def test_a_transaction_keeps_its_writes_to_itself_until_it_commits(other):
    with refreshed(age), other.atomic():
        other.run(set_age, 31)
        assert (other.run(miss, age), hit(age)) == (31, 30)


def test_a_rollback_costs_nothing():
    with kept(age), transaction.atomic():
        set_age(31)
        assert miss(age) == 31
        transaction.set_rollback(True)


def clear_in_a_transaction():
    with transaction.atomic():
        django_l2cache.clear("library")


@pytest.mark.parametrize(
    "action",
    [
        (django_l2cache.clear,),
        (clear_in_a_transaction,),
        (django_l2cache.invalidate,),
        (django_l2cache.invalidate, "testapp.Author"),
    ],
    ids=["clear", "clear in a transaction", "invalidate all", "invalidate one"],
)
def test_an_invalidation_by_hand_reaches_other_processes(other_process, action):
    warm(age)
    other_process.run(*action)
    assert miss(age) == hit(age) == 30


def test_an_eviction_reaches_other_processes(other_process):
    names = Author.objects.order_by("pk").values_list("name")
    warm(names)
    with kept(age):
        other_process.run(api.evict, django_l2cache.explain(names).key.digest())
    assert miss(names) == hit(names)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork()")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_childs_write_is_seen():
    with refreshed(age):
        connection.close()
        if not (child := os.fork()):
            try:
                set_age(age() + 1)
            finally:
                os._exit(0)
        os.waitpid(child, 0)
