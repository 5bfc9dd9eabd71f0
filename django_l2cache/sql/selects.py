"""What the text of a SELECT says about caching it."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..core.reasons import Bypass, Reason
from . import vocabulary
from .conditions import confined_tables
from .references import referenced_tables
from .routines import calls_in
from .tokens import PLACEHOLDER, Name, Tokens, Unreadable, after_brackets, token_at, tokenize, top_level
from .writes import writes_in

COMBINES_ROWS = {"group", "having", "union", "intersect", "except", "right", "full"}
BUILT_IN_SCHEMAS = ((), ("pg_catalog",))
LOCKING_CLAUSES = {("for", "update"), ("for", "share"), ("for", "no"), ("for", "key"), ("lock", "in")}


@dataclass(frozen=True, slots=True)
class Select:
    tables: list[Name]
    placeholders: int
    unordered: tuple[slice, ...]  # Parameters that make up an IN list.
    # Tables, to the columns that the WHERE clause confines, and those to the positions of their parameters.
    confined: dict[str, dict[str, range]]
    row_table: str | None  # A table that must have a matching row for the result to have any row.
    unlisted_functions: tuple[Name, ...] = ()  # The caller must have PostgreSQL's catalog vouch for them.
    listed_functions: frozenset[str] = frozenset()  # On PostgreSQL, a project may have overloaded them.


def read_select(vendor: str, sql: str, trusted: frozenset[str], *, asks_catalog: bool = False) -> Select:
    """
    Raise Bypass unless this is one plain SELECT whose result depends only on its tables.

    `trusted` has the functions that the project vouches for. With `asks_catalog`, a function that may be one
    of PostgreSQL's own is left for the caller to judge.
    """
    try:
        tokens = tokenize(vendor, sql)
        start = next((token for token in tokens if token != "("), "")
        if start not in ("select", "with") or ";" in tokens or "into" in tokens or writes_in(vendor, tokens):
            raise Unreadable
        _check_words(vendor, tokens, trusted)
        functions = list(calls_in(vendor, tokens))
        unlisted = tuple(name for name in functions if not _is_listed(vendor, name, trusted))
        for name in unlisted:
            if not (asks_catalog and vendor == "postgresql" and name[:-1] in BUILT_IN_SCHEMAS):
                raise unknown_function(name)
        tables = referenced_tables(vendor, tokens)
        confined = confined_tables(tokens, tables)
        row_table = None if functions else _row_table(tokens, tables)  # An aggregate always has a row.
    except Unreadable:
        raise Bypass(Reason.UNKNOWN_SQL) from None
    bare = {name[0] for name in functions if len(name) == 1 and vendor == "postgresql"}
    return Select(
        tables,
        tokens.count(PLACEHOLDER),
        tuple(_in_lists(tokens)),
        confined,
        row_table,
        unlisted,
        frozenset(bare & vocabulary.DETERMINISTIC[vendor]) - trusted,
    )


def unknown_function(name: Name) -> Bypass:
    return Bypass(Reason.NONDETERMINISTIC, ".".join(name) + "()")


def _is_listed(vendor: str, name: Name, trusted: frozenset[str]) -> bool:
    is_built_in = name[:-1] in BUILT_IN_SCHEMAS and name[-1] in vocabulary.DETERMINISTIC[vendor]
    return is_built_in or not trusted.isdisjoint((name[-1], ".".join(name)))


def _check_words(vendor: str, tokens: Tokens, trusted: frozenset[str]) -> None:
    for at, token in enumerate(tokens):
        following = token_at(tokens, at + 1)
        if (token, following) in LOCKING_CLAUSES:
            raise Bypass(Reason.LOCKING)
        if token in vocabulary.VARYING_WORDS and token not in trusted:
            raise Bypass(Reason.NONDETERMINISTIC, token)
        # SQLite takes a quoted name for a text if no column has it.
        may_be_text = vendor == "sqlite" and token[0] == '"' and "." not in (tokens[at - 1], following)
        if (token[0] == "'" or may_be_text) and vocabulary.names_the_clock(token[1:]):
            raise Bypass(Reason.NONDETERMINISTIC, "the current time")
        if vendor == "mysql" and (
            token == "@" or (token, following) in (("value", "for"), ("for", "system_time"))
        ):
            raise Bypass(Reason.NONDETERMINISTIC, "a variable, sequence or system time")
        needed = vocabulary.ARGUMENTS_WITHOUT_CLOCK.get(token) if vendor == "sqlite" else None
        if needed and following == "(" and _count_arguments(tokens, at + 1) < needed:
            raise Bypass(Reason.NONDETERMINISTIC, "the current time")


def _count_arguments(tokens: Tokens, bracket: int) -> int:
    inside = [tokens[at] for at in top_level(tokens, bracket + 1, after_brackets(tokens, bracket) - 1)]
    return inside.count(",") + bool(inside)


def _row_table(tokens: Tokens, tables: list[Name]) -> str | None:
    if tokens.count("select") != 1 or tokens.count("from") != 1 or not COMBINES_ROWS.isdisjoint(tokens):
        return None
    is_first = tables and token_at(tokens, tokens.index("from") + 1) == f'"{tables[0][-1]}'
    return tables[0][-1] if is_first else None


def _in_lists(tokens: Tokens) -> Iterator[slice]:
    seen = 0
    for at, token in enumerate(tokens):
        seen += token == PLACEHOLDER
        if token == "in" and token_at(tokens, at + 1) == "(":
            end = at + 2
            while token_at(tokens, end) == PLACEHOLDER and token_at(tokens, end + 1) == ",":
                end += 2
            if end > at + 2 and list(tokens[end : end + 2]) == [PLACEHOLDER, ")"]:
                yield slice(seen, seen + (end - at) // 2)
