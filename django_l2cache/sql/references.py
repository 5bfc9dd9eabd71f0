"""Finds the tables that a query names, at any depth."""

from dataclasses import dataclass, field

from .tokens import Name, Tokens, Unreadable, after_brackets, read_name, read_table, token_at

# Only reserved words: any other could be an alias in the middle of a FROM clause.
ENDS_FROM = {"where", "group", "having", "order", "limit", "union", "intersect", "except"}


@dataclass(slots=True)
class Brackets:
    """What is known about one level of brackets."""

    in_from: bool = False
    has_select: bool = False  # Without one, FROM belongs to EXTRACT, TRIM or the like.
    in_with: bool = False
    is_recursive: bool = False
    defining: str | None = None  # The name that the next closed bracket defines.
    defined: set[str] = field(default_factory=set)  # By WITH; these are no tables.


def referenced_tables(vendor: str, tokens: Tokens) -> list[Name]:
    """List a table once for each time that it is named."""
    tables: list[Name] = []
    levels = [Brackets()]
    expects_table, at = False, 0
    while at < len(tokens):
        token, level, before = tokens[at], levels[-1], token_at(tokens, at - 1)
        at += 1
        if token == "(":
            levels.append(Brackets(in_from=expects_table))
        elif token == ")":
            if len(levels) == 1:
                raise Unreadable
            levels.pop()
            if name := levels[-1].defining:
                levels[-1].defined.add(name)
        elif before == ".":
            continue
        elif token in ("select", "values") and before != "=":
            level.has_select, level.in_from, level.in_with, expects_table = True, False, False, False
        elif (token == "with" and before in ("", "(")) or (token == "," and level.in_with):
            at = _read_definition(tokens, at, level)
            expects_table = False
        elif token == "table":
            expects_table = True
        elif expects_table and not (token in ("lateral", "only") and vendor != "sqlite"):
            expects_table = False
            table, at = read_table(tokens, at - 1)
            is_defined = len(table) == 1 and any(table[0] in outer.defined for outer in levels)
            if not is_defined and token_at(tokens, at) != "(":  # A function is checked as one.
                tables.append(table)
        elif token == "from" and level.has_select and not _ends_is_distinct(tokens, at - 2):
            level.in_from = expects_table = True
        elif token in ("join", "straight_join", ",") and level.in_from:
            expects_table = True
        elif token == "in" and vendor == "sqlite":
            expects_table = token_at(tokens, at) != "("
        elif token in ENDS_FROM:
            if before == "for":  # MySQL's USE INDEX FOR ORDER BY, after which more tables may come.
                raise Unreadable
            level.in_from = False
    return tables


def _ends_is_distinct(tokens: Tokens, at: int) -> bool:
    return token_at(tokens, at) == "distinct" and token_at(tokens, at - 1) in ("is", "not")


def _read_definition(tokens: Tokens, at: int, level: Brackets) -> int:
    """Read the start of `name (columns) AS (query)`."""
    level.in_with, level.in_from = True, False
    if token_at(tokens, at) == "recursive":
        level.is_recursive = True
        at += 1
    (name, *_), at = read_name(tokens, at)
    level.defining = name
    if level.is_recursive:
        level.defined.add(name)
    return after_brackets(tokens, at) if token_at(tokens, at) == "(" else at
