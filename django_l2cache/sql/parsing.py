"""Sums up what one call of execute() can do to the database, the transaction and the connection."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from sys import getsizeof

from ..utils.memo import STATEMENTS, Memo
from . import assignments, writes
from .assignments import TEMPORARY, Assignment, Value
from .routines import calls_and_sources_in
from .tokens import (
    PLACEHOLDER,
    Name,
    Tokens,
    Unreadable,
    is_name,
    read_name,
    readings,
    skip_words,
    split_statements,
    token_at,
)
from .writes import Write

READS = {"select", "values", "table", "show", "declare", "fetch", "move", "close", "help", "checksum"}
MAY_HOLD_WRITES = {"with", "(", "explain", "analyze", "analyse", "describe", "desc"}
CHANGE_NO_ROWS = {"listen", "notify", "unlisten", "prepare", "deallocate", "checkpoint", "comment"}
# Upkeep changes no rows either, but MySQL commits before it.
UPKEEP = {"lock", "unlock", "vacuum", "reindex", "cluster", "optimize", "check", "flush"}
ROUTINES = {"trigger", "function", "procedure", "event"}
OTHER_OBJECTS = {"table", "view", "index", "database", "schema", "sequence", "user", "role"}
LEVELS = ("uncommitted", "serializable", "repeatable", "committed")
_sets_something = re.compile(
    r"set_config|\b(re)?set\s+((local|session(_authorization)?|role|search_path)\b|\w+\.)", re.IGNORECASE
).search


class Control(Enum):
    BEGIN = auto()
    COMMIT = auto()
    ROLLBACK = auto()
    SAVEPOINT = auto()
    RELEASE = auto()
    ROLLBACK_TO = auto()
    UNCLEAR = auto()  # It may end the transaction, and may begin another.


@dataclass(slots=True)
class ParsedSQL:
    verb: str = ""
    placeholders: int = field(default=0, compare=False)
    writes: list[Write] = field(default_factory=list)
    calls: frozenset[Name] = frozenset()  # The functions and sources of a statement that writes.
    writes_anything: bool = False  # Whether any table may change, and the schema too.
    databases: list[str] = field(default_factory=list)  # Other databases that it creates, drops or renames.
    temporary_tables: list[str] = field(default_factory=list)
    dropped_tables: list[str] = field(default_factory=list)  # EVERYTHING stands for all temporary ones.
    database_used: str | None = None
    control: Control | None = None
    savepoint: str = ""
    may_commit: bool = False
    assignments: list[Assignment] = field(default_factory=list)
    isolation: str | None = None  # If it may change the level: the word of LEVELS that it names, or "".
    is_for_session: bool = False  # Whether the new level lasts beyond one transaction.
    takes_snapshot: bool = False  # Whether its snapshot may be older than the transaction's first query.
    is_several: bool = field(default=False, compare=False)  # Whether it has more than one statement.
    is_plain_read: bool = False


ANYTHING = ParsedSQL(writes_anything=True, may_commit=True, is_several=True)
PARSED_BYTES = 2500  # What the outcome of parsing a write takes.
_plain_reads: dict[str, ParsedSQL] = {}
_parsed: Memo[ParsedSQL] = Memo(STATEMENTS)


def parse_sql(vendor: str, sql: str | None) -> ParsedSQL:
    """None stands for a statement whose text is not known."""
    if sql is None:
        return ANYTHING
    if (parsed := _parsed.get(key := (vendor, sql))) is None:
        parsed = _parse_sql(vendor, sql)
        # Most statements are plain reads, and one object serves for all that begin with the same word.
        parsed = _plain_reads.setdefault(parsed.verb, parsed) if _is_shareable(parsed) else parsed
        _parsed.keep(key, parsed, getsizeof(sql) + (0 if _is_shareable(parsed) else PARSED_BYTES))
    return parsed


def _is_shareable(parsed: ParsedSQL) -> bool:
    return parsed.is_plain_read and not parsed.is_several and parsed.verb in READS


def _parse_sql(vendor: str, sql: str) -> ParsedSQL:
    """Where a server's settings decide how the text is split, all readings must mean the same."""
    meanings = [_read_tokens(vendor, tokens) for tokens in readings(vendor, sql)]
    is_clear = meanings and all(meaning == meanings[0] for meaning in meanings)
    return meanings[0] if is_clear else ANYTHING


def _read_tokens(vendor: str, tokens: Tokens) -> ParsedSQL:
    statements = list(_top_level_statements(vendor, tokens))
    parsed = ParsedSQL(token_at(tokens, 0), is_several=len(statements) > 1)
    for statement in statements:
        known = len(parsed.writes)
        try:
            _read_statement(vendor, statement, parsed)
        except Unreadable:
            parsed.writes_anything = True
            parsed.may_commit |= vendor == "mysql"
            if statement[0] in ("set", "reset"):
                parsed.assignments.append(Assignment(assignments.UNNAMED, Value.UNKNOWN))
        if len(parsed.writes) > known:
            parsed.writes[known:] = [write.after(parsed.placeholders) for write in parsed.writes[known:]]
        parsed.placeholders += statement.count(PLACEHOLDER)
    if parsed.writes:
        parsed.calls = frozenset(name for each in statements for name in calls_and_sources_in(vendor, each))
    if parsed.is_several:
        # An assignment's parameters count from the start of its own statement.
        if any(type(given) is int for each in parsed.assignments for given in (each.name, each.is_local)):
            parsed.assignments = [Assignment(assignments.UNNAMED, Value.UNKNOWN)]
        if parsed.control is not None:
            parsed.control, parsed.may_commit = Control.UNCLEAR, True
    parsed.is_plain_read = parsed == ParsedSQL(parsed.verb)
    return parsed


def _top_level_statements(vendor: str, tokens: Tokens) -> Iterator[Tokens]:
    """Leave out the statements in the body of a trigger or routine, which are only stored."""
    statements = list(split_statements(tokens))
    at = 0
    while at < len(statements):
        statement = statements[at]
        yield statement
        at += 1
        if not _defines_routine(statement) or (vendor == "postgresql" and "atomic" not in statement):
            continue
        for place in range(at, len(statements)):
            if _defines_routine(statements[place]) or list(statements[place][:2]) == ["begin", "not"]:
                break
            if statements[place][0] in ("end", "until"):
                at = place + 1
                if vendor != "mysql":  # Only there do blocks nest, and END never means COMMIT.
                    break


def _defines_routine(tokens: Tokens) -> bool:
    kind = next((token for token in tokens[1:12] if token in ROUTINES or token in OTHER_OBJECTS), "")
    return tokens[0] == "create" and kind in ROUTINES


def _read_statement(vendor: str, tokens: Tokens, parsed: ParsedSQL) -> None:
    verb = tokens[0]
    if _defines_routine(tokens):
        raise Unreadable
    if vendor == "mysql" and tokens[:2] == ["set", "statement"] and "for" in tokens[:-1]:
        return _read_statement(vendor, tokens[tokens.index("for") + 1 :], parsed)
    if (
        vendor == "postgresql"
        and verb == "update"
        and not {"pg_settings", '"pg_settings'}.isdisjoint(tokens[:5])
    ):
        parsed.assignments.append(Assignment(assignments.UNNAMED, Value.UNKNOWN))
    if vendor == "postgresql" and ("set_config" in tokens or '"set_config' in tokens):
        parsed.assignments += assignments.read_set_config(tokens)
    if vendor == "mysql" and verb != "set" and "@" in tokens and (":=" in tokens or "into" in tokens):
        parsed.assignments += _variables_assigned(tokens)
    if verb in ("set", "reset", "begin", "start", "discard") or parsed.assignments:
        _read_isolation(tokens, parsed)

    if verb in writes.VERBS:
        parsed.writes += writes.read_write(vendor, tokens)
    elif verb in READS or verb in MAY_HOLD_WRITES:
        found = [] if verb in READS else writes.writes_in(vendor, tokens)
        parsed.writes += found
        parsed.may_commit |= vendor == "mysql" and verb == "analyze"
        if vendor == "postgresql" and not found and not {"into", "create", "execute"}.isdisjoint(tokens):
            parsed.temporary_tables += _temporary_table(tokens, "into")
            raise Unreadable
    elif not _read_control(vendor, tokens, parsed) and not _read_setting(vendor, tokens, parsed):
        _read_other(vendor, tokens, parsed)


def _variables_assigned(tokens: Tokens) -> list[Assignment]:
    is_select_into = tokens[0] in ("select", "with") and "into" in tokens
    places = [at for at, token in enumerate(tokens[:-1]) if token == "@"]
    names = [
        tokens[at + 1].lstrip("\"'") for at in places if is_select_into or token_at(tokens, at + 2) == ":="
    ]
    return [Assignment(f"@{name}", Value.UNKNOWN) for name in names]


def _read_isolation(tokens: Tokens, parsed: ParsedSQL) -> None:
    text = " ".join(tokens).casefold()
    parsed.takes_snapshot |= "snapshot" in tokens
    if "isolation" in text or (tokens[0] in ("reset", "discard") and "all" in tokens):
        parsed.isolation = next((level for level in LEVELS if level in text), "")
        parsed.is_for_session = "session" in tokens or not {"transaction", "@", "global"}.intersection(tokens)


def _read_control(vendor: str, tokens: Tokens, parsed: ParsedSQL) -> bool:
    verb, second = tokens[0], token_at(tokens, 1)
    if second == "prepared" or verb == "xa" or (vendor == "mysql" and (verb, second) == ("begin", "not")):
        parsed.control, parsed.may_commit = Control.UNCLEAR, True
        raise Unreadable
    if "chain" in tokens and verb in ("commit", "end", "rollback", "abort"):
        parsed.control, parsed.may_commit = Control.UNCLEAR, True
    elif verb == "begin" or (verb, second) == ("start", "transaction"):
        parsed.control = Control.BEGIN
        parsed.may_commit |= vendor == "mysql"
    elif verb in ("commit", "end") or (verb, second) == ("prepare", "transaction"):
        parsed.control, parsed.may_commit = Control.COMMIT, True
    elif verb in ("rollback", "abort") and "to" not in tokens:
        parsed.control = Control.ROLLBACK
    elif verb in ("savepoint", "release", "rollback"):
        parsed.control = {"savepoint": Control.SAVEPOINT, "release": Control.RELEASE}.get(
            verb, Control.ROLLBACK_TO
        )
        parsed.savepoint = tokens[-1].lstrip("\"'")
    else:
        return False
    return True


def _read_setting(vendor: str, tokens: Tokens, parsed: ParsedSQL) -> bool:
    verb = tokens[0]
    if verb in ("set", "reset") and token_at(tokens, 1) != "statement":
        parsed.assignments += assignments.read_set(vendor, tokens)
        if vendor == "mysql" and "autocommit" in tokens:
            parsed.may_commit = True
        if _runs_code(vendor, tokens):
            parsed.writes.append(writes.THROUGH_CODE)
    elif verb == "pragma":
        parsed.assignments += assignments.read_pragma(tokens)
    elif verb == "discard":
        if "all" in tokens:
            names = (assignments.EVERYTHING, assignments.UNNAMED, "session_authorization", "role")
            parsed.assignments += [Assignment(name, Value.DEFAULT) for name in names]
        if not {"all", "temp", "temporary"}.isdisjoint(tokens):
            parsed.dropped_tables.append(assignments.EVERYTHING)
    elif verb in ("use", "attach", "detach"):
        parsed.database_used = tokens[-1].lstrip('"') if verb == "use" else None
        parsed.assignments.append(Assignment(assignments.DATABASE, Value.UNKNOWN))
    else:
        return False
    return True


def _runs_code(vendor: str, tokens: Tokens) -> bool:
    """Tell whether a SET fires PostgreSQL's deferred triggers, or may call a stored function on MySQL."""
    if vendor == "postgresql":
        return token_at(tokens, 1) == "constraints" and tokens[-1] == "immediate"
    return "(" in tokens


def _read_other(vendor: str, tokens: Tokens, parsed: ParsedSQL) -> None:
    """Read a statement that is no query, plain write, setting or control of a transaction."""
    verb = tokens[0]
    if verb in CHANGE_NO_ROWS or (verb == "create" and _read_temporary_table(vendor, tokens, parsed)):
        return
    parsed.may_commit |= vendor == "mysql" and verb not in ("copy", "load")
    if verb == "copy":
        parsed.writes += writes.read_copy(vendor, tokens)
    elif verb == "truncate":
        parsed.writes += writes.read_truncate(tokens)
    elif verb == "load":
        parsed.writes += writes.read_load(tokens)
    elif verb == "refresh":
        parsed.writes += writes.read_refresh(tokens)
    elif verb not in UPKEEP:
        parsed.databases += _databases_named(vendor, tokens)
        if verb == "drop":
            parsed.dropped_tables += _dropped_tables(tokens)
        if verb == "do" and any(token[0] == "'" and _sets_something(token) for token in tokens):
            parsed.assignments.append(Assignment(assignments.UNNAMED, Value.UNKNOWN))
        raise Unreadable


def _read_temporary_table(vendor: str, tokens: Tokens, parsed: ParsedSQL) -> bool:
    """Return False unless this CREATE makes a temporary table or view, and holds no other write."""
    names = _temporary_table(tokens, "create")
    if not names or writes.writes_in(vendor, tokens[4:]):
        return False
    if "drop" in tokens and "commit" in tokens:  # ON COMMIT DROP
        parsed.assignments += [Assignment(TEMPORARY + name, Value.UNKNOWN, True) for name in names]
    else:
        parsed.temporary_tables += names
    if "view" in tokens[:6] or "inherits" in tokens:  # The catalog must learn what is behind the table.
        raise Unreadable
    if "select" in tokens:  # The query may call a function that writes.
        parsed.writes.append(Write((names[0],), writes.INSERT))
    return True


def _dropped_tables(tokens: Tokens) -> list[str]:
    """List the tables of a DROP that may be temporary ones."""
    if (at := skip_words(tokens, 1, {"temporary", "table", "view", "if", "exists"})) == 1:
        return []
    starts = [at, *(place + 1 for place, token in enumerate(tokens) if token == ",")]
    dropped = [read_name(tokens, start)[0] for start in starts]
    return [name[-1] for name in dropped if name[:-1] in ((), ("temp",), ("pg_temp",))]


def _databases_named(vendor: str, tokens: Tokens) -> list[str]:
    """List each word of a DDL statement that may name another database."""
    if "database" in tokens[:4] or (vendor == "mysql" and "schema" in tokens[:4]):
        words = list(tokens[2:9])
    else:
        words = [tokens[at - 1] for at, token in enumerate(tokens) if token == "." and vendor == "mysql"]
    return [word.lstrip('"') for word in dict.fromkeys(words) if is_name(word)]


def _temporary_table(tokens: Tokens, after: str) -> list[str]:
    """Return the name of the temporary table or view that is made after this word, if one is."""
    if after not in tokens:
        return []
    start = skip_words(tokens, tokens.index(after) + 1, {"or", "replace", "global", "local"})
    at = skip_words(tokens, start, {"temp", "temporary", "table", "view", "if", "not", "exists"})
    if at == start or token_at(tokens, at) == "trigger":
        return []
    name, _ = read_name(tokens, at)
    is_temporary = tokens[start] in ("temp", "temporary") or name[:-1] in (("temp",), ("pg_temp",))
    return [name[-1]] if is_temporary else []
