"""A hit runs no execute wrapper, so nothing that depends on one may be stored."""

import pytest
from django.db import connection

from tests.support.databases import execute, log_new_tables
from tests.support.queries import hit, miss, never_cached, warm
from tests.testapp.models import Author

pytestmark = pytest.mark.usefixtures("library")


def adults():
    return Author.objects.filter(age__gt=18).count()


def changing(change):
    return connection.execute_wrapper(lambda run, sql, params, *rest: run(*change(sql, params), *rest))


@pytest.mark.parametrize("template", ["{}", "{} /* view='home' */", "-- traced\n{};"])
def test_a_wrapper_that_only_adds_comments_leaves_reads_cached(template):
    with changing(lambda sql, params: (template.format(sql), params)):
        assert warm(adults) == 3
    assert hit(adults) == 3


@pytest.mark.parametrize(
    "change",
    [
        lambda sql, params: (f"{sql} AND age > 60", params),
        lambda sql, params: (sql, [60]),
    ],
    ids=["SQL", "parameters"],
)
def test_what_a_wrapper_changed_is_not_stored(change):
    with changing(change):
        assert never_cached(adults) == 1
    assert miss(adults) == 3


@pytest.mark.vendor("postgresql")
@pytest.mark.parametrize("has_vary", [False, True])
def test_a_wrapper_that_sets_the_tenant_only_once_a_query_runs(configure, other, has_vary):
    tenant = {"wanted": "", "set": ""}

    def set_tenant(run, *args):
        if tenant["set"] != tenant["wanted"]:
            tenant["set"] = tenant["wanted"]
            execute(f"SET search_path = {tenant['wanted']}")
        return run(*args)

    def serve_tenants():
        with connection.execute_wrapper(set_tenant):
            for name, count in [("public", 3), ("lazy", 0)] * 2:
                tenant["wanted"] = name
                assert [adults(), adults()] == [count, count]
                assert (hit if has_vary else miss)(adults) == count

    configure(VARY=(lambda connection: tenant["wanted"]) if has_vary else None)
    execute("CREATE SCHEMA lazy", "CREATE TABLE lazy.testapp_author (LIKE public.testapp_author)")
    log_new_tables()
    try:
        other.run(serve_tenants)  # The cache remembers such a wrapper for as long as the thread lives.
    finally:
        execute("DROP SCHEMA lazy CASCADE")
