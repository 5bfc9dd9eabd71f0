"""Finds what a statement sets on its connection."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from .tokens import PLACEHOLDER, Tokens, after_brackets, placeholders_before, read_name, token_at, top_level

MAX_CALLS = 100  # Of set_config() in one statement: each is read from the start of the text.
UNNAMED = "?"
EVERYTHING = "*"
DATABASE = "(database)"
TEMPORARY = "temporary table "
SPELLINGS = {
    "schema": "search_path",
    "time": "timezone",
    "names": "client_encoding",
    "authorization": "session_authorization",
}
# Settings that change no query's result. Isolation is followed apart from the others.
HARMLESS = re.compile(
    r"\w*timeout|\w*work_mem|\w*isolation|constraints|transaction\w*|characteristics|synchronous_commit"
    r"|enable_\w+|jit\w*|client_min_messages|log_\w+|foreign_key_checks|unique_checks|sql_auto_is_null"
    r"|autocommit|max_statement_time|max_execution_time|default_storage_engine"
    r"|pghistory\.context_\w+|pgtrigger\.ignore"  # Only those packages' triggers read them.
).fullmatch
PRAGMAS = {"case_sensitive_like": False, "reverse_unordered_selects": False, "read_uncommitted": True}
BOOLEANS = {"true": True, "'t": True, "'true": True, "false": False, "'f": False, "'false": False}


class Value(Enum):
    LITERAL = auto()  # The statement's text and parameters determine it.
    UNKNOWN = auto()
    DEFAULT = auto()


@dataclass(frozen=True, slots=True)
class Assignment:
    name: str | int  # An integer is the position of the parameter that holds it.
    value: Value = Value.LITERAL
    is_local: bool | int = False

    def resolved(self, params: object) -> tuple[str, Value, bool]:
        name, is_local = (_argument(given, params) for given in (self.name, self.is_local))
        if not isinstance(name, str) or not isinstance(is_local, bool):
            return UNNAMED, Value.UNKNOWN, False
        return name.casefold(), self.value, is_local


def _argument(given: str | bool | int, params: object) -> object:
    if isinstance(given, str | bool):
        return given
    return params[given] if isinstance(params, Sequence) and given < len(params) else None


def read_set(vendor: str, tokens: Tokens) -> Iterator[Assignment]:
    """Read SET or RESET."""
    commas = [at for at in top_level(tokens, 0, len(tokens)) if tokens[at] == "," and vendor == "mysql"]
    for start, stop in zip([0, *commas], [*commas, len(tokens)], strict=True):
        part = tokens[start + 1 : stop]
        is_local = vendor == "postgresql" and token_at(part, 0) == "local"
        is_variable = token_at(part, 0) == "@" != token_at(part, 1)
        at = 0
        while token_at(part, at) in ("@", ".", "session", "local") and not (is_variable and at):
            if vendor == "postgresql" and token_at(part, at + 1) == ".":  # A variable such as session.user.
                break
            at += 1
        parts, at = read_name(part, at)
        name = "@" * is_variable + SPELLINGS.get(".".join(parts), ".".join(parts))
        if name == "transaction" or (name == "read" and start):
            return
        if tokens[0] == "reset":
            yield Assignment(EVERYTHING if name == "all" else name, Value.DEFAULT)
        else:
            is_literal = {"(", "@", "current"}.isdisjoint(part[at:]) and (
                vendor != "mysql" or _is_plain(part[at:])
            )
            yield Assignment(name, Value.LITERAL if is_literal else Value.UNKNOWN, is_local)


def _is_plain(tokens: Tokens) -> bool:
    return not any(token.startswith(("current_", "utc_", "localtime")) or token == "next" for token in tokens)


def read_pragma(tokens: Tokens) -> Iterator[Assignment]:
    name, at = read_name(tokens, 1)
    if name[-1] in PRAGMAS and at < len(tokens):
        is_on = tokens[at + 1 : at + 2] not in (["0"], ["off"], ["false"])
        yield Assignment(name[-1], Value.UNKNOWN if PRAGMAS[name[-1]] and is_on else Value.LITERAL)


def read_set_config(tokens: Tokens) -> Iterator[Assignment]:
    """Read each call of PostgreSQL's set_config(name, value, is_local)."""
    if sum(token.lstrip('"') == "set_config" for token in tokens) > MAX_CALLS:
        yield Assignment(UNNAMED, Value.UNKNOWN)
        return
    runs_once = tokens[0] == "select" and {"from", "where", "case", "limit", "coalesce"}.isdisjoint(tokens)
    for at, token in enumerate(tokens):
        if token.lstrip('"') != "set_config" or token_at(tokens, at + 1) != "(":
            continue
        end = after_brackets(tokens, at + 1) - 1
        commas = [place for place in top_level(tokens, at + 2, end) if tokens[place] == ","]
        bounds = zip([at + 1, *commas], [*commas, end], strict=True)
        arguments = [_constant(tokens, start + 1, stop) for start, stop in bounds]
        if len(arguments) != 3 or arguments[0] is None:
            yield Assignment(UNNAMED, Value.UNKNOWN)
            continue
        name, value, scope = arguments
        name = name[1:] if isinstance(name, str) else name
        is_local = BOOLEANS.get(scope) if isinstance(scope, str) else scope
        is_known = runs_once and value is not None and is_local is not None
        yield Assignment(
            name or 0,
            Value.LITERAL if is_known else Value.UNKNOWN,
            is_local if is_local is not None else False,
        )


def _constant(tokens: Tokens, start: int, stop: int) -> str | int | None:
    """Return the one token of a constant, perhaps cast, or the position of its parameter."""
    token = token_at(tokens, start)
    if stop - start != 1 and (stop - start != 3 or tokens[start + 1] != "::"):
        return None
    if token == PLACEHOLDER:
        return placeholders_before(tokens, start)
    is_constant = token.startswith(("'", "%(")) or token.isdecimal() or token in ("true", "false", "null")
    return token if is_constant else None
