"""Finds the functions that SQL calls, and what the body of a trigger or a stored function may write."""

from collections.abc import Iterator
from typing import NamedTuple

from .tokens import Name, Tokens, Unreadable, is_name, read_name, split_statements, token_at, tokenize
from .vocabulary import KEYWORDS, KEYWORDS_AFTER
from .writes import VERBS, read_write

# After these, a name and a bracket are a type, an alias or a table with its columns.
BEFORE_OTHER_NAMES = {"as", "::", "with", "recursive", "into", "insert", "replace", "ignore", "copy", "table"}
STARTS_QUERY = {"select", "with", "values", "table", "(", *VERBS}

# In a body, these too may stand before a bracket.
PROCEDURAL = {
    (word,)
    for word in ("if", "elsif", "elseif", "while", "until", "return", "perform", "query", "assert", "default")
}
# These change rows in ways that the text does not show.
OBSCURE = {"execute", "create", "alter", "drop", "truncate", "copy", "refresh", "import", "grant", "revoke"}
SOURCE = "(source)"  # Qualifies a name that may be a view's. Reading a view calls the functions in it.
AFTER_FOR_UPDATE = {"", ")", "of", "nowait", "skip", "wait", "loop", "limit", "into"}


class Body(NamedTuple):
    tables: frozenset[Name]
    calls: frozenset[Name]


def calls_in(vendor: str, tokens: Tokens) -> Iterator[Name]:
    for at, token in enumerate(tokens[:-1]):
        if tokens[at + 1] != "(" or not is_name(token):
            continue
        is_qualified = token_at(tokens, at - 1) == "."
        before = token_at(tokens, at - 3 if is_qualified else at - 1)
        if before in BEFORE_OTHER_NAMES or _lists_columns(tokens, at + 1):
            continue
        if (token, token_at(tokens, at + 2)) == ("filter", "where"):
            continue
        if is_qualified:
            yield tokens[at - 2].lstrip('"'), token.lstrip('"')
        elif token not in KEYWORDS[vendor] and before not in KEYWORDS_AFTER.get(token, ()):
            yield (token.lstrip('"'),)


def calls_and_sources_in(vendor: str, tokens: Tokens) -> Iterator[Name]:
    yield from calls_in(vendor, tokens)
    start = next((at for at, token in enumerate(tokens) if token in ("from", "using", "table")), len(tokens))
    yield from ((SOURCE, token.lstrip('"')) for token in tokens[start + 1 :] if is_name(token))


def _lists_columns(tokens: Tokens, at: int) -> bool:
    """Tell whether this bracket is the first in `name (a, b) AS (query)`."""
    while token_at(tokens, at) in ("(", ",") and is_name(token_at(tokens, at + 1)):
        at += 2
        if token_at(tokens, at) == "(":
            return False
    if list(tokens[at : at + 2]) != [")", "as"]:
        return False
    rest = [token for token in tokens[at + 2 : at + 6] if token not in ("not", "materialized")]
    return token_at(rest, 0) == "(" and token_at(rest, 1) in STARTS_QUERY


def read_body(vendor: str, text: str | None) -> Body:
    """Raise Unreadable unless each word that could start a write is accounted for."""
    if text is None:
        raise Unreadable
    tokens = tokenize(vendor, text)
    if vendor == "sqlite":  # It keeps the whole CREATE TRIGGER.
        tokens = _after_sqlite_header(tokens)
    tables: set[Name] = set()
    calls: set[Name] = set()
    for statement in split_statements(tokens):
        calls.update(calls_and_sources_in(vendor, statement))
        for at, token in enumerate(statement):
            before, after = token_at(statement, at - 1), token_at(statement, at + 1)
            if before == ".":
                continue
            if token in OBSCURE and after not in ("(", "."):
                raise Unreadable
            if token == "execute" or (token == "do" and (after == "language" or after.startswith("'"))):
                raise Unreadable
            if token == "call":
                calls.add(read_name(statement, at + 1)[0])
            elif token in VERBS and not _is_clause(vendor, before, token, after):
                tables.update(write.table for write in read_write(vendor, statement[at:]))
    return Body(frozenset(tables), frozenset(calls - PROCEDURAL))


def _after_sqlite_header(tokens: list[str]) -> list[str]:
    """Drop CREATE TRIGGER name BEFORE UPDATE OF columns ON."""
    if "on" not in tokens:
        raise Unreadable
    return tokens[tokens.index("on") + 1 :]


def _is_clause(vendor: str, before: str, verb: str, after: str) -> bool:
    """Tell whether the verb is part of another statement, or a string function."""
    if verb == "update":
        is_upsert = before == "key" or (before in ("do", "then") and after == "set")
        return is_upsert or (before == "for" and after in AFTER_FOR_UPDATE)
    if verb == "delete":  # In MERGE.
        return vendor == "postgresql" and before == "then" and after != "from"
    return before == "or" or after in ("(", "values", "default") or (before, after) == ("then", "overriding")
