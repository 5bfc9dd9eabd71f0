"""A signal handler that raises, or reads, in the middle of a catch-up."""

import pytest
from django.db import connection

from django_l2cache.runtime import current
from django_l2cache.stores.postgres.local_versions import LocalVersions
from django_l2cache.utils.locks import is_held
from tests.stores.postgres.helpers import age, set_age
from tests.stores.redis.test_interrupts import at_every_point, kind  # noqa: F401
from tests.support.queries import hit, miss, warm

pytestmark = pytest.mark.usefixtures("library")


def test_an_interruption_reaches_the_caller_holds_no_lock_and_loses_no_change(psql, kind):  # noqa: F811
    warm(age(1)), warm(age(2))
    psql(set_age(years := 0))
    for _ in at_every_point(kind, age(2), only_within="/stores/postgres/"):
        assert not is_held(current().version_store.lock)
        # The driver was waiting, as in any query. psycopg 3 is driven by the store, which reads the answer.
        if not hasattr(connection.connection, "pgconn") and connection.connection.info.transaction_status:
            connection.close()
        assert (age(1)(), hit(age(2))) == (years, 50)
        psql(set_age(years := years + 1))


def test_a_read_by_a_handler_leaves_the_catch_up_that_it_has_interrupted_alone(psql, monkeypatch):
    warm(age())
    psql(set_age(31))
    apply, answers = LocalVersions.apply, []

    def read_then_apply(versions, answer):
        answers.append(miss(age()))
        assert is_held(current().version_store.lock)
        apply(versions, answer)

    with monkeypatch.context() as patch:
        patch.setattr(LocalVersions, "apply", read_then_apply)
        assert miss(age()) == 31
    assert (answers, hit(age())) == ([31], 31)
