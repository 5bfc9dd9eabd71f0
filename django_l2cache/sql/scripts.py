"""Sums up what one call of execute() can do to the database, the transaction and the connection."""

import re
from dataclasses import dataclass, field
from enum import Enum, auto

from ..utils.memo import Memo
from . import assignments, writes
from .assignments import Assignment, Value
from .tokens import (
    PLACEHOLDER,
    Tokens,
    Unreadable,
    is_name,
    read_name,
    skip_words,
    split_statements,
    token_at,
    tokenize,
)
from .writes import Write

READS = {"select", "values", "table", "show", "declare", "fetch", "move", "close", "help", "checksum"}
MAY_HOLD_WRITES = {"with", "(", "explain", "analyze", "analyse", "describe", "desc"}
CHANGE_NO_ROWS = {"listen", "notify", "unlisten", "prepare", "deallocate", "checkpoint", "comment"}
# These too, but MySQL commits before it runs them.
UPKEEP = {"lock", "unlock", "vacuum", "reindex", "cluster", "optimize", "check", "flush"}
LEVELS = ("uncommitted", "serializable", "repeatable", "committed")
_sets_something = re.compile(
    r"set_config|\b(re)?set\s+(local|session|role|search_path|\w+\.)", re.IGNORECASE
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
class Script:
    verb: str = ""
    placeholders: int = 0
    writes: list[Write] = field(default_factory=list)
    writes_anything: bool = False  # Also the schema.
    databases: list[str] = field(default_factory=list)  # Others, which it creates, drops or renames.
    temporary_tables: list[str] = field(default_factory=list)
    control: Control | None = None
    savepoint: str = ""
    may_commit: bool = False
    assignments: list[Assignment] = field(default_factory=list)
    isolation: str | None = None  # If it may change that: the word of LEVELS that it names, or "".
    is_for_session: bool = False  # Whether that lasts beyond one transaction.
    takes_snapshot: bool = False  # One that may be older than the transaction's first query.
    is_plain_read: bool = False


ANYTHING = Script(writes_anything=True, may_commit=True)
_scripts: Memo[Script] = Memo()


def read_script(vendor: str, sql: str | None) -> Script:
    """None stands for a statement whose text is not known."""
    if sql is None:
        return ANYTHING
    return _scripts.get((vendor, sql)) or _scripts.keep((vendor, sql), _read_script(vendor, sql), len(sql))


def _read_script(vendor: str, sql: str) -> Script:
    try:
        tokens = tokenize(vendor, sql)
    except Unreadable:
        return ANYTHING
    script = Script(token_at(tokens, 0), tokens.count(PLACEHOLDER))
    statements = list(split_statements(tokens))
    for statement in statements:
        try:
            _read_statement(vendor, statement, script)
        except Unreadable:
            script.writes_anything = True
            script.may_commit |= vendor == "mysql"
            if statement[0] in ("set", "reset"):
                script.assignments.append(Assignment(assignments.UNNAMED, Value.UNKNOWN))
    if len(statements) > 1:
        # Positions of parameters count from the start of each statement.
        script.writes = [Write(write.table, write.events) for write in script.writes]
        if any(type(given) is int for each in script.assignments for given in (each.name, each.is_local)):
            script.assignments = [Assignment(assignments.UNNAMED, Value.UNKNOWN)]
        if script.control is not None:
            script.control, script.may_commit = Control.UNCLEAR, True
    script.is_plain_read = script == Script(script.verb, script.placeholders)
    return script


def _read_statement(vendor: str, tokens: Tokens, script: Script) -> None:
    verb = tokens[0]
    if vendor == "mysql" and tokens[:2] == ["set", "statement"] and "for" in tokens[:-1]:
        return _read_statement(vendor, tokens[tokens.index("for") + 1 :], script)
    if (
        vendor == "postgresql"
        and verb == "update"
        and not {"pg_settings", '"pg_settings'}.isdisjoint(tokens[:5])
    ):
        script.assignments.append(Assignment(assignments.UNNAMED, Value.UNKNOWN))
    if vendor == "postgresql" and ("set_config" in tokens or '"set_config' in tokens):
        script.assignments += assignments.read_set_config(tokens)
    if vendor == "mysql" and verb != "set" and "@" in tokens and (":=" in tokens or "into" in tokens):
        script.assignments += _variables_assigned(tokens)
    if verb in ("set", "reset", "begin", "start", "discard") or script.assignments:
        _read_isolation(tokens, script)

    if verb in writes.VERBS:
        script.writes += writes.read_write(vendor, tokens)
    elif verb in READS or verb in MAY_HOLD_WRITES:
        found = [] if verb in READS else writes.writes_in(vendor, tokens)
        script.writes += found
        script.may_commit |= vendor == "mysql" and verb == "analyze"
        if vendor == "postgresql" and not found and not {"into", "create", "execute"}.isdisjoint(tokens):
            script.temporary_tables += _temporary_table(tokens, "into")
            raise Unreadable
    elif not _read_control(vendor, tokens, script) and not _read_setting(vendor, tokens, script):
        _read_other(vendor, tokens, script)


def _variables_assigned(tokens: Tokens) -> list[Assignment]:
    is_select_into = tokens[0] in ("select", "with") and "into" in tokens
    places = [at for at, token in enumerate(tokens[:-1]) if token == "@"]
    names = [
        tokens[at + 1].lstrip("\"'") for at in places if is_select_into or token_at(tokens, at + 2) == ":="
    ]
    return [Assignment(f"@{name}", Value.UNKNOWN) for name in names]


def _read_isolation(tokens: Tokens, script: Script) -> None:
    text = " ".join(tokens).casefold()
    script.takes_snapshot |= "snapshot" in tokens
    if "isolation" in text or (tokens[0] in ("reset", "discard") and "all" in tokens):
        script.isolation = next((level for level in LEVELS if level in text), "")
        script.is_for_session = "session" in tokens or not {"transaction", "@", "global"}.intersection(tokens)


def _read_control(vendor: str, tokens: Tokens, script: Script) -> bool:
    verb, second = tokens[0], token_at(tokens, 1)
    if second == "prepared" or verb == "xa" or (vendor == "mysql" and (verb, second) == ("begin", "not")):
        script.control, script.may_commit = Control.UNCLEAR, True
        raise Unreadable
    if "chain" in tokens and verb in ("commit", "end", "rollback", "abort"):
        script.control, script.may_commit = Control.UNCLEAR, True
    elif verb == "begin" or (verb, second) == ("start", "transaction"):
        script.control = Control.BEGIN
        script.may_commit |= vendor == "mysql"
    elif verb in ("commit", "end") or (verb, second) == ("prepare", "transaction"):
        script.control, script.may_commit = Control.COMMIT, True
    elif verb in ("rollback", "abort") and "to" not in tokens:
        script.control = Control.ROLLBACK
    elif verb in ("savepoint", "release", "rollback"):
        script.control = {"savepoint": Control.SAVEPOINT, "release": Control.RELEASE}.get(
            verb, Control.ROLLBACK_TO
        )
        script.savepoint = tokens[-1].lstrip("\"'")
    else:
        return False
    return True


def _read_setting(vendor: str, tokens: Tokens, script: Script) -> bool:
    verb = tokens[0]
    if verb in ("set", "reset") and token_at(tokens, 1) != "statement":
        script.assignments += assignments.read_set(vendor, tokens)
        if vendor == "mysql" and "autocommit" in tokens:
            script.may_commit = True
    elif verb == "pragma":
        script.assignments += assignments.read_pragma(tokens)
    elif verb == "discard":
        if "all" in tokens:
            names = (assignments.EVERYTHING, "session_authorization", "role")
            script.assignments += [Assignment(name, Value.DEFAULT) for name in names]
    elif verb in ("use", "attach", "detach"):
        script.assignments.append(Assignment(assignments.DATABASE, Value.UNKNOWN))
    else:
        return False
    return True


def _read_other(vendor: str, tokens: Tokens, script: Script) -> None:
    verb = tokens[0]
    if verb in CHANGE_NO_ROWS:
        return
    if verb == "copy":
        script.writes += writes.read_copy(vendor, tokens)
        return
    if (
        verb == "create"
        and (names := _temporary_table(tokens, "create"))
        and not writes.writes_in(vendor, tokens[4:])
    ):
        script.temporary_tables += names
        return
    script.may_commit |= vendor == "mysql" and verb != "load"
    if verb == "truncate":
        script.writes += writes.read_truncate(tokens)
    elif verb == "load":
        script.writes += writes.read_load(tokens)
    elif verb == "refresh":
        name, _ = read_name(tokens, skip_words(tokens, 1, {"materialized", "view", "concurrently"}))
        script.writes.append(Write(name, writes.ANY))
    elif verb not in UPKEEP:
        if "database" in tokens[:4] or (vendor == "mysql" and "schema" in tokens[:4]):
            script.databases += [token.lstrip('"') for token in tokens[2:9] if is_name(token)]
        elif vendor == "mysql":
            qualifiers = (tokens[at - 1] for at, token in enumerate(tokens) if token == ".")
            script.databases += {token.lstrip('"') for token in qualifiers if is_name(token)}
        if verb == "do" and any(token[0] == "'" and _sets_something(token) for token in tokens):
            script.assignments.append(Assignment(assignments.UNNAMED, Value.UNKNOWN))
        raise Unreadable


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
