"""Tells whether two answers to one SELECT prove that the data differ, or only that SQL leaves a choice."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from .references import referenced_tables
from .tokens import Tokens, Unreadable, token_at, tokenize, top_level

Rows = Sequence[Sequence[Any]]

SLICING = frozenset({"limit", "offset", "fetch"})
# The results of these depend on the order in which the database happens to meet the rows.
GO_BY_ORDER = frozenset(
    {"over", "string_agg", "array_agg", "group_concat", "any_value", "json_agg", "jsonb_agg", "json_arrayagg"}
    | {"json_object_agg", "jsonb_object_agg", "json_objectagg", "json_group_array", "json_group_object"}
    | {"array", "xmlagg", "st_collect", "st_union", "st_makeline"}
)
# With these, that order decides only how floating-point numbers are rounded.
ROUND_BY_ORDER = frozenset({"sum", "avg", "stddev_pop", "stddev_samp", "var_pop", "var_samp"})


def proves_difference(
    vendor: str, sql: str, first: Rows, second: Rows, primary_keys: Mapping[str, str]
) -> bool:
    """`primary_keys` maps tables to their key columns. A doubtful case gives False."""
    try:
        tokens = tokenize(vendor, sql)
        outer = [tokens[at] for at in top_level(tokens, 0, len(tokens))]
        tables = [name[-1] for name in referenced_tables(vendor, tokens)]
    except Unreadable:
        return False
    has_inner_slice = sum(map(SLICING.__contains__, tokens)) > sum(map(SLICING.__contains__, outer))
    picks_one_of_equals = any(pair == ("distinct", "on") for pair in zip(tokens, tokens[1:], strict=False))
    if has_inner_slice or picks_one_of_equals or not GO_BY_ORDER.isdisjoint(tokens):
        return False
    if len(first) != len(second):
        return True
    ignores_floats = not ROUND_BY_ORDER.isdisjoint(tokens)
    rows, other_rows = ([_comparable(row, ignores_floats) for row in each] for each in (first, second))
    if _has_full_order(outer, tables, primary_keys):
        return rows != other_rows
    return _holds_all_rows(outer, len(first)) and Counter(rows) != Counter(other_rows)


def _comparable(row: Sequence[Any], ignores_floats: bool) -> str:
    kept = (value for value in row if not (ignores_floats and type(value) is float))
    return repr([bytes(value) if type(value) is memoryview else value for value in kept])


def _has_full_order(outer: Tokens, tables: list[str], primary_keys: Mapping[str, str]) -> bool:
    """Tell whether ORDER BY names the primary key of each table, so that no two rows can tie."""
    if "order" not in outer or "group" in outer or len(tables) != len(set(tables)):
        return False
    terms = " ".join(outer[outer.index("order") + 2 :]).replace(" limit ", " , ").split(" , ")
    columns = {term.removesuffix(" asc").removesuffix(" desc") for term in terms}
    selected = " ".join(outer[1:]).partition(" from ")[0].split(" , ")
    columns |= {each.partition(" as ")[0] for place, each in enumerate(selected, 1) if str(place) in columns}
    return all(f'"{table} . "{primary_keys.get(table)}' in columns for table in tables)


def _holds_all_rows(outer: Tokens, count: int) -> bool:
    """get() has a LIMIT too, but one that its answer does not reach."""
    if "offset" in outer or "fetch" in outer:
        return False
    if "limit" not in outer:
        return True
    limit = token_at(outer, outer.index("limit") + 1)
    return limit.isdecimal() and count < int(limit)
