"""What is concluded from a statement's text, without a database."""

import random

import pytest

from django_l2cache.core.reasons import Bypass
from django_l2cache.sql.parsing import Control, parse_sql
from django_l2cache.sql.selects import read_select

VENDORS = ["postgresql", "mysql", "sqlite"]


def tables(sql, vendor="postgresql"):
    return {name[-1] for name in read_select(vendor, sql, frozenset()).tables}


def written(sql, vendor="postgresql"):
    script = parse_sql(vendor, sql)
    return "anything" if script.writes_anything else {write.table[-1] for write in script.writes}


@pytest.mark.parametrize("vendor", VENDORS)
@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("SELECT * FROM a, b x JOIN s.c ON (1), d", "abcd"),
        ("SELECT (SELECT 1 FROM b) FROM a ORDER BY (SELECT 1 FROM c)", "abc"),
        ("SELECT 1 FROM (a LEFT JOIN (SELECT 1 FROM b) x ON 1), c", "abc"),
        ("(SELECT 1 FROM a) UNION (SELECT 1 FROM b WHERE x IN (SELECT y FROM c))", "abc"),
        ("WITH a AS (SELECT 1 FROM a), x AS (SELECT 1 FROM b) SELECT 1 FROM x", "ab"),
        ("SELECT EXTRACT(year FROM x), 'from b' FROM /* c */ A -- , d", "a"),
        ("SELECT 1 FROM a WHERE x IS DISTINCT FROM y", "a"),
    ],
)
def test_the_tables_of_a_select(vendor, sql, expected):
    assert tables(sql, vendor) == set(expected)


@pytest.mark.parametrize(
    ("vendor", "sql", "reason"),
    [
        ("postgresql", "SELECT 1 FROM a; SELECT 2", "unknown_sql"),
        ("postgresql", "WITH x AS (DELETE FROM a RETURNING 1) SELECT * FROM x", "unknown_sql"),
        ("postgresql", "SELECT 'unclosed FROM a", "unknown_sql"),
        ("postgresql", "SELECT 1 FROM a FOR SHARE", "locking"),
        ("postgresql", "SELECT mine.lower(x) FROM a", "nondeterministic"),
        ("postgresql", "SELECT 'now'::date FROM a", "nondeterministic"),
        ("postgresql", "SELECT 1 FROM a TABLESAMPLE SYSTEM (1)", "nondeterministic"),
        ("mysql", "SELECT @x FROM a", "nondeterministic"),
        ("mysql", "SELECT 1 /*! , RAND() */ FROM a", "nondeterministic"),
        ("mysql", "SELECT 1 FROM a LOCK IN SHARE MODE", "locking"),
        ("sqlite", "SELECT date() FROM a", "nondeterministic"),
    ],
)
def test_selects_that_are_not_cached(vendor, sql, reason):
    with pytest.raises(Bypass) as raised:
        tables(sql, vendor)
    assert raised.value.reason == reason


@pytest.mark.parametrize(
    ("vendor", "sql", "expected"),
    [
        ("postgresql", '/* a /* b */ */ update ONLY "S"."A" set x = 1', {"a"}),
        ("postgresql", "SELECT $$;delete from a$$, E'\\';delete from b'", set()),
        (
            "postgresql",
            "WITH x AS (UPDATE a SET y = 1 RETURNING y) INSERT INTO b SELECT y FROM x",
            {"a", "b"},
        ),
        ("postgresql", "EXPLAIN ANALYZE DELETE FROM a", {"a"}),
        ("postgresql", "TRUNCATE a, b", {"a", "b"}),
        ("postgresql", "TRUNCATE a CASCADE", "anything"),
        ("postgresql", "EXECUTE prepared", "anything"),
        ("postgresql", "SELECT * FROM a FOR UPDATE", set()),
        ("mysql", "UPDATE a JOIN b ON 1 SET b.x = 1", {"a", "b"}),
        ("mysql", "DELETE x FROM a x, b", {"a", "b"}),
        ("mysql", "/*!40000 DELETE FROM `a` */", {"a"}),
        ("mysql", "SELECT 'it\\'s; DELETE FROM a'", set()),
        ("sqlite", "INSERT OR REPLACE INTO [a] VALUES (1); DELETE FROM 'b'", {"a", "b"}),
        ("postgresql", 'DELETE FROM "a_%(year)s"', "anything"),
        ("postgresql", 'DELETE FROM "a%%s" WHERE x = %s', {"a%s"}),
        ("mysql", "UPDATE a JOIN b_%s ON 1 SET x = 1", "anything"),
        ("oracle", "SELECT 1 FROM dual", "anything"),
    ],
)
def test_the_tables_that_a_statement_writes(vendor, sql, expected):
    assert written(sql, vendor) == expected


@pytest.mark.parametrize(
    ("condition", "places"),
    [
        ("id = %s", [1]),
        ("(a.id IN (%s, %s) AND y = %s)", [1, 2]),
        ("id = %s OR y = %s", None),
        ("NOT id = %s", None),
        ("id = %s + 1", None),
        ("y BETWEEN 1 AND id = %s", None),
        ("y NOT BETWEEN %s AND %s AND id = %s AND z BETWEEN 1 AND 2", [3]),
        ("y BETWEEN 1 AND 2 AND z BETWEEN 1 AND id = %s", None),
        ("y BETWEEN z BETWEEN 1 AND 2 AND id = %s", None),
        ("id = %s BETWEEN false AND true", None),
        ("(a.id) IN ((%s), (%s))", [1, 2]),
        ("(id, y) IN ((%s, %s))", None),
        ("(id) IN ((%s), (y))", None),
        ("(id = %s) IN ((%s))", None),
        ("b.id = %s", None),
    ],
)
def test_the_rows_to_which_a_write_is_confined(condition, places):
    [write] = parse_sql("postgresql", f"UPDATE a SET x = %s WHERE {condition}").writes
    assert (list(write.confined["id"]) if "id" in write.confined else None) == places


@pytest.mark.parametrize(
    ("sql", "control"),
    [
        ("begin isolation level serializable", Control.BEGIN),
        ("END", Control.COMMIT),
        ("COMMIT AND CHAIN", Control.UNCLEAR),
        ("ROLLBACK WORK TO SAVEPOINT x", Control.ROLLBACK_TO),
        ("UPDATE a SET x = 1; COMMIT", Control.UNCLEAR),
    ],
)
def test_transaction_control(sql, control):
    assert parse_sql("postgresql", sql).control is control


@pytest.mark.parametrize("vendor", VENDORS)
def test_no_jumble_of_words_makes_a_reader_fail(vendor):
    words = """select from where with as join ( ) , . ; = %s 'x' "q" a in and update delete insert into set
        local table recursive temp create copy load data truncate set_config @ := pragma reset using only or
        refresh"""
    choose, outcomes = random.Random(0), set()
    for _ in range(3000):
        sql = " ".join(choose.choices(words.split(), k=choose.randint(0, 9)))
        outcomes.add(parse_sql(vendor, sql).writes_anything)
        try:
            outcomes.add(bool(tables(f"select {sql}", vendor)) and "tables")
        except Bypass:
            outcomes.add("bypass")
    assert outcomes == {True, False, "tables", "bypass"}
