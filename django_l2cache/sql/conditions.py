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
    top_level,
)

ENDS_WHERE = {"group", "having", "order", "limit", "offset", "returning"}
# Beside any of these, an AND may not be the outermost operator.
WEAKER_THAN_AND = {"or", "xor", "|", "case", "between", ":=", "select", "with", "["}
MAX_DEPTH = 4


def confined_columns(tokens: Tokens) -> dict[Name, range]:
    """Map each column in a necessary `column = %s` or `column IN (%s, ...)` to its parameters' positions."""
    outermost = list(top_level(tokens, 0, len(tokens)))
    starts = [at + 1 for at in outermost if tokens[at] == "where"]
    if len(starts) != 1:
        return {}
    ends = (at for at in outermost if at > starts[0] and tokens[at] in ENDS_WHERE and tokens[at - 1] != ".")
    columns, matches = {}, 0
    for start, stop in _conjuncts(tokens, starts[0], next(ends, len(tokens)), MAX_DEPTH):
        if not is_name(tokens[start]) or stop - start < 3 or tokens[stop - 1] not in (PLACEHOLDER, ")"):
            continue
        column, at = read_name(tokens, start)
        test = list(tokens[at:stop])
        count = test.count(PLACEHOLDER)
        if test in (["=", PLACEHOLDER], ["in", "(", *[PLACEHOLDER, ","] * (count - 1), PLACEHOLDER, ")"]):
            first = placeholders_before(tokens, at)
            columns[column] = range(first, first + count)
            if (
                matches := matches + 1
            ) > 8:  # Counting placeholders for each of thousands would take too long.
                break
    return columns


def _conjuncts(tokens: Tokens, start: int, stop: int, depth: int) -> Iterator[tuple[int, int]]:
    outermost = list(top_level(tokens, start, stop))
    if not depth or any(tokens[at] in WEAKER_THAN_AND for at in outermost):
        return
    for end in [*(at for at in outermost if tokens[at] == "and"), stop]:
        if start < end and tokens[start] == "(" and after_brackets(tokens, start) == end:
            yield from _conjuncts(tokens, start + 1, end - 1, depth - 1)
        elif start < end:
            yield start, end
        start = end + 1
