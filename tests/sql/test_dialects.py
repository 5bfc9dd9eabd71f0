"""Each database has its own safe functions, its own quoting and its own ways to read the clock."""

import ast
import re
from pathlib import Path

import django
import pytest
from django.db import connection

from django_l2cache.core.reasons import Bypass
from django_l2cache.sql.parameters import encode
from django_l2cache.sql.parsing import parse_sql
from django_l2cache.sql.routines import read_body
from django_l2cache.sql.selects import read_select
from django_l2cache.sql.tokens import Unreadable
from django_l2cache.sql.vocabulary import DETERMINISTIC, KEYWORDS, KEYWORDS_AFTER
from tests.support.databases import execute

VENDORS = ["postgresql", "mysql", "sqlite"]
DJANGO = Path(django.__file__).parent
COMMON_SOURCES = ["functions/*.py", "aggregates.py", "expressions.py", "lookups.py", "fields/json.py"]
OWN_SOURCES = {
    "postgresql": [
        "db/backends/postgresql/operations.py",
        *(
            f"contrib/postgres/{name}.py"
            for name in ("aggregates/*", "fields/*", "functions", "lookups", "search")
        ),
    ],
    "mysql": ["db/backends/mysql/operations.py"],
    "sqlite": ["db/backends/sqlite3/operations.py"],
}
VARYING = {"current_timestamp", "statement_timestamp", "rand", "random"}
VARYING |= {"gen_random_uuid", "uuid_v4", "uuid_v7", "uuidv4", "uuidv7"}
NOT_IN_READS = {"setval", "set_config", "pg_get_serial_sequence", "filter"}


def is_cached(vendor, sql):
    try:
        read_select(vendor, sql, frozenset())
    except Bypass:
        return False
    return True


def names_in(node):
    """Yield the SQL functions that this code names: in a template, or as `function`."""
    if isinstance(node, ast.Raise) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        return  # Messages and docstrings name Python's functions.
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield from re.findall(r"(?<![\w%.)])([A-Z][A-Z_0-9]+|[a-z]+_\w+)\((?!\)[ .])", node.value)
    target = ast.unparse(node.targets[0]) if isinstance(node, ast.Assign) else getattr(node, "arg", "")
    if target == "function" and isinstance(getattr(node, "value", None), ast.Constant):
        yield from re.findall(r"^\w+$", node.value.value or "")
    for child in ast.iter_child_nodes(node):
        yield from names_in(child)


def emitted_for(vendor):
    """Return the names that Django's source has for this database, and those that it has for any."""
    own, common = set(), set()
    for path in [path for pattern in OWN_SOURCES[vendor] for path in DJANGO.glob(pattern)]:
        own.update(names_in(ast.parse(path.read_text())))
    for path in [path for pattern in COMMON_SOURCES for path in (DJANGO / "db/models").glob(pattern)]:
        for kind in [node for node in ast.parse(path.read_text()).body if isinstance(node, ast.ClassDef)]:
            for member in kind.body:
                name = getattr(member, "name", "")
                if name.endswith(f"as_{vendor}"):
                    own.update(names_in(member))
                elif not re.search(r"as_(oracle|mysql|sqlite|postgresql)$", name):
                    common.update(names_in(member))
    return ({name.lower() for name in names} - VARYING - NOT_IN_READS for names in (own, common))


@pytest.mark.parametrize("vendor", VENDORS)
def test_the_functions_in_djangos_source_are_known(vendor):
    own, common = emitted_for(vendor)
    assert len(own) > 10 and len(common) > 60
    assert own - DETERMINISTIC[vendor] - KEYWORDS[vendor] - KEYWORDS_AFTER.keys() == set()
    # Which database gets these is seen by compiling them, in tests/orm/test_functions.py.
    assert common.difference(*DETERMINISTIC.values(), *KEYWORDS.values(), KEYWORDS_AFTER) == set()
    assert DETERMINISTIC[vendor].isdisjoint(VARYING)


@pytest.mark.vendor("postgresql")
def test_postgresql_agrees_that_no_safe_function_is_volatile(database):
    volatile = {name for (name,) in execute("SELECT proname FROM pg_proc WHERE provolatile = 'v'")}
    assert "random" in volatile
    assert volatile.isdisjoint(DETERMINISTIC[connection.vendor])


@pytest.mark.parametrize(
    ("name", "owners"),
    [
        ("total", "sqlite"),
        ("year", "mysql"),
        ("match", "mysql sqlite"),
        ("initcap", "postgresql"),
        ("st_area", "postgresql"),
        ("zone", ""),
        ("filter", ""),
    ],
)
def test_one_databases_word_is_a_projects_own_function_in_another(name, owners):
    found = {vendor for vendor in VENDORS if is_cached(vendor, f"SELECT {name}(id) FROM a")}
    assert found == set(owners.split())


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("WITH a(x) AS (SELECT 1), b(x, y) AS (SELECT x, x FROM a) SELECT x FROM b", True),
        ("WITH RECURSIVE a AS (SELECT 1), b (x) AS NOT MATERIALIZED (VALUES (1)) SELECT x FROM b", True),
        ("SELECT 1 FROM a, mine(x) AS (y int)", False),
        ("SELECT mine(x) AS y FROM a", False),
    ],
)
def test_a_list_of_columns_is_no_call(sql, expected):
    assert is_cached("postgresql", sql) is expected


@pytest.mark.parametrize(
    "text",
    ["now", " NOW() ", "today UTC", "tomorrow at 10:00 pm America/Port-au-Prince", "subsec", " " * 99 + "now"]
    + ["[now,)", '["2020-01-01 00:00:00 UTC","now")', "{[yesterday,infinity)}", "(x,today)"],
)
def test_texts_that_read_the_clock(text):
    assert not is_cached("postgresql", f"SELECT '{text}'::tstzrange")
    with pytest.raises(Bypass):
        encode([text])


@pytest.mark.parametrize("text", ["nowhere", "Buy now", "[known,)", "Monday", "what we did today and why"])
def test_texts_that_do_not(text):
    assert encode(text) == text


def test_sqlite_takes_a_quoted_name_for_a_text():
    assert not is_cached("sqlite", 'SELECT julianday("now") FROM a')
    assert is_cached("sqlite", 'SELECT "a"."now" FROM a')
    assert is_cached("postgresql", 'SELECT "now" FROM a')


@pytest.mark.parametrize("vendor", ["postgresql", "mysql"])
def test_a_backslash_before_a_quote_is_read_both_ways(vendor):
    assert parse_sql(vendor, r"UPDATE a SET x = 'O\'B'; UPDATE b SET x = 'O\'N'").writes_anything
    assert not is_cached(vendor, "SELECT 'a\\', (SELECT 1 FROM b) -- '\n FROM a")
    assert parse_sql(vendor, r"SELECT 'a\', 'c\' FROM a").is_plain_read
    assert is_cached(vendor, r"SELECT '\\', '\_' FROM a")


@pytest.mark.parametrize(
    "body",
    [
        "EXECUTE ('DELETE FROM ' || name)",
        "FOR row IN EXECUTE query LOOP END LOOP",
        "TRUNCATE a CASCADE",
        "REFRESH MATERIALIZED VIEW a",
        "DO $$ BEGIN END $$",
        "ALTER TABLE a DROP b",
        "UPDATE 'unclosed",
        None,
    ],
)
def test_bodies_that_are_not_understood(body):
    with pytest.raises(Unreadable):
        read_body("postgresql", body)


@pytest.mark.parametrize(
    ("vendor", "body"),
    [("mysql", "UPDATE .a SET x = 1"), ("postgresql", "IF x THEN UPDATE ONLY (a) SET x = 1; END IF")],
)
def test_a_write_in_a_rare_form_is_not_passed_over(vendor, body):
    with pytest.raises(Unreadable):
        read_body(vendor, body)


def test_a_later_statement_keeps_the_places_of_its_parameters():
    [write] = parse_sql("postgresql", "SELECT %s, %s; UPDATE a SET x = %s WHERE id = %s").writes
    assert list(write.confined["id"]) == [3]
