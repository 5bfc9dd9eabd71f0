"""Finds the columns that a WHERE clause confines to certain parameters."""

from collections.abc import Iterator

from .tokens import (
    PLACEHOLDER,
    Name,
    Tokens,
    after_brackets,
    is_name,
    placeholders_before,
    read_name,
    token_at,
    top_level,
)

ENDS_WHERE = {"group", "having", "order", "limit", "offset", "returning"}
# Beside any of these, an AND may not be the outermost operator.
WEAKER_THAN_AND = {"or", "xor", "|", "case", ":=", "select", "with", "["}
MAX_DEPTH = 4
FOLLOWS_UNALIASED_TABLE = {"where", "on", "inner", "left"}


def confined_columns(tokens: Tokens) -> dict[Name, range]:
    """Map each column in a necessary `column = %s` or `column IN (%s, ...)` to its parameters' positions."""
    outermost = list(top_level(tokens, 0, len(tokens)))
    starts = [at + 1 for at in outermost if tokens[at] == "where"]
    if len(starts) != 1:
        return {}
    ends = (at for at in outermost if at > starts[0] and tokens[at] in ENDS_WHERE and tokens[at - 1] != ".")
    columns, matches = {}, 0
    for start, stop in _conjuncts(tokens, starts[0], next(ends, len(tokens)), MAX_DEPTH):
        is_row = tokens[start] == "("  # Django prefetches foreign keys with `(column) IN ((%s), ...)`.
        if (
            stop - start < 3
            or not is_name(tokens[start + is_row])
            or tokens[stop - 1] not in (PLACEHOLDER, ")")
        ):
            continue
        column, at = read_name(tokens, start + is_row)
        test = list(tokens[at:stop])
        count = test.count(PLACEHOLDER)
        before, value = ([")"], ["(", PLACEHOLDER, ")"]) if is_row else ([], [PLACEHOLDER])
        if test in ([*before, "=", *value], [*before, "in", "(", *[*value, ","] * (count - 1), *value, ")"]):
            first = placeholders_before(tokens, at)
            columns[column] = range(first, first + count)
            if (
                matches := matches + 1
            ) > 8:  # Counting placeholders for each of thousands would take too long.
                break
    return columns


def confined_tables(tokens: Tokens, tables: list[Name]) -> dict[str, dict[str, range]]:
    """
    Find the tables of a SELECT of which only rows with certain values in a column can affect the result.

    The WHERE clause drops all that other rows join to, before any grouping or limit. `tables` lists each
    table as often as the query names it, and one that is named twice may be read in full the other time.
    """
    outermost = list(top_level(tokens, 0, len(tokens)))
    if tokens[0] != "select" or sum(tokens[at] == "select" for at in outermost) != 1:
        return {}
    if any(tokens[at] in ("union", "intersect", "except") for at in outermost):
        return {}
    unaliased = {
        tokens[at + 1][1:]
        for at in outermost
        if tokens[at] in ("from", "join")
        and token_at(tokens, at + 1).startswith('"')
        and token_at(tokens, at + 2) in FOLLOWS_UNALIASED_TABLE
        and token_at(tokens, at - 1) != "distinct"
    }
    names = [table[-1] for table in tables]
    found: dict[str, dict[str, range]] = {}
    for column, places in confined_columns(tokens).items():
        if len(column) == 2 and column[0] in unaliased and names.count(column[0]) == 1:
            found.setdefault(column[0], {})[column[1]] = places
    return found


def _conjuncts(tokens: Tokens, start: int, stop: int, depth: int) -> Iterator[tuple[int, int]]:
    outermost = list(top_level(tokens, start, stop))
    if not depth or any(tokens[at] in WEAKER_THAN_AND for at in outermost):
        return
    betweens = 0  # Each has an AND of its own.
    for end in [*(at for at in outermost if tokens[at] in ("and", "between")), stop]:
        if end < stop and (betweens or tokens[end] == "between"):
            betweens += 1 if tokens[end] == "between" else -1
            continue
        if start < end and tokens[start] == "(" and after_brackets(tokens, start) == end:
            yield from _conjuncts(tokens, start + 1, end - 1, depth - 1)
        elif start < end:
            yield start, end
        start = end + 1
