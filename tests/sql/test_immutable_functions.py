"""PostgreSQL's catalog decides on the functions that are not listed."""

import pytest
from django.db import transaction
from django.db.models import Func, TextField

from django_l2cache import stats
from tests.support.databases import execute
from tests.support.queries import never_cached, refreshed, warm
from tests.testapp.models import Book

pytestmark = [pytest.mark.vendor("postgresql"), pytest.mark.usefixtures("library")]


def calling(call):
    expression = Func("title", template=f"({call})::text", output_field=TextField())
    return Book.objects.filter(pk=1).values_list(expression, flat=True)


@pytest.mark.parametrize(
    ("call", "result"),
    [
        ("regexp_match(%(expressions)s, 'l.')", "{lp}"),
        ("pg_catalog.to_hex(pages)", "64"),
        ("masklen(inet('10.0.0.0/8'))", "8"),
    ],
)
def test_an_immutable_function_or_a_cast_is_cached(call, result):
    assert warm(calling(call)) == [result]
    with transaction.atomic():
        assert warm(calling(f"{call} IS NULL")) == ["false"]


def test_its_result_follows_the_table():
    with refreshed(calling("to_hex(pages)")):
        Book.objects.update(pages=255)


@pytest.mark.parametrize(
    "call",
    [
        "pg_backend_pid()",
        "txid_current()",
        "age(TIMESTAMP '2002-01-01', TIMESTAMP '2001-01-01')",  # Another form of it reads the clock.
        "regclass('pg_class')",
        "to_hex(pg_backend_pid())",
    ],
)
def test_a_name_that_can_mean_anything_else_is_not(call):
    assert len(never_cached(calling(call))) == 1
    assert stats()["library"].bypasses == {"nondeterministic": 2}


@pytest.mark.parametrize("name", ["to_hex", '"TO_HEX"', "inet"])
def test_a_projects_function_of_the_same_name_counts_from_when_it_is_made(name):
    read = calling("concat(to_hex(pages), masklen(inet('10.0.0.0/8')))")
    assert warm(read) == ["648"]
    execute(f"CREATE FUNCTION {name}(bool) RETURNS text LANGUAGE sql IMMUTABLE AS 'SELECT random()::text'")
    try:
        assert never_cached(read) == ["648"]
    finally:
        execute(f"DROP FUNCTION public.{name}(bool)")


@pytest.mark.parametrize("name", ["lower", "abs"])
def test_a_projects_overload_of_a_listed_function_is_trusted_only_on_its_word(configure, name):
    assert warm(calling("upper(title)")) == ["ALPHA"]
    execute(f"CREATE FUNCTION {name}(bool) RETURNS text LANGUAGE sql AS 'SELECT max(name) FROM testapp_tag'")
    try:
        never_cached(calling(f"{name}(true)"))
        assert warm(calling("upper(title)")) == ["ALPHA"]
        configure(DETERMINISTIC_FUNCTIONS=[name])
        warm(calling(f"{name}(true)"))
    finally:
        execute(f"DROP FUNCTION public.{name}(bool)")
