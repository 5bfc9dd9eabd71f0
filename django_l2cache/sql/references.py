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
    defined: set[str] = field(default_factory=set)  # The names that WITH has defined, which are no tables.


def referenced_tables(vendor: str, tokens: Tokens) -> list[Name]:
    """List a table once for each time that it is named."""
    return TableFinder(vendor, tokens).find()


class TableFinder:
    def __init__(self, vendor: str, tokens: Tokens) -> None:
        self._vendor, self._tokens = vendor, tokens
        self._tables: list[Name] = []
        self._levels = [Brackets()]
        self._expects_table = False

    def find(self) -> list[Name]:
        at = 0
        while at < len(self._tokens):
            at = self._read(at)
        return self._tables

    def _read(self, at: int) -> int:
        """Read what begins with one token, and return the position after it."""
        token, before, level = self._tokens[at], token_at(self._tokens, at - 1), self._levels[-1]
        if token == "(":
            self._levels.append(Brackets(in_from=self._expects_table))
        elif token == ")":
            self._close_bracket()
        elif before == ".":
            pass
        elif token in ("select", "values") and before != "=":
            level.has_select = True
            level.in_from = level.in_with = self._expects_table = False
        elif (token == "with" and before in ("", "(")) or (token == "," and level.in_with):
            self._expects_table = False
            return _read_definition(self._tokens, at + 1, level)
        elif self._expects_table and not self._stands_before_table(token):
            return self._read_table(at)
        else:
            self._follow_keyword(at, level)
        return at + 1

    def _close_bracket(self) -> None:
        if len(self._levels) == 1:
            raise Unreadable
        self._levels.pop()
        if name := self._levels[-1].defining:
            self._levels[-1].defined.add(name)

    def _stands_before_table(self, token: str) -> bool:
        return token == "table" or (token in ("lateral", "only") and self._vendor != "sqlite")

    def _read_table(self, at: int) -> int:
        self._expects_table = False
        table, at = read_table(self._tokens, at)
        is_defined = len(table) == 1 and any(table[0] in level.defined for level in self._levels)
        if not is_defined and token_at(self._tokens, at) != "(":  # A function is checked as one.
            self._tables.append(table)
        return at

    def _follow_keyword(self, at: int, level: Brackets) -> None:
        """Note whether a table comes next, and whether a FROM clause begins or ends."""
        tokens, token = self._tokens, self._tokens[at]
        if token == "from" and level.has_select and not _ends_is_distinct(tokens, at - 1):
            level.in_from = self._expects_table = True
        elif token == "table" or (token in ("join", "straight_join", ",") and level.in_from):
            self._expects_table = True
        elif token == "in" and self._vendor == "sqlite":
            self._expects_table = token_at(tokens, at + 1) != "("
        elif token in ENDS_FROM:
            # More tables may come after MySQL's USE INDEX FOR ORDER BY.
            if token_at(tokens, at - 1) == "for":
                raise Unreadable
            level.in_from = False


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
