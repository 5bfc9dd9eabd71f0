"""Finds the tables, and if possible the rows, that a statement writes."""

from dataclasses import dataclass, field

from .conditions import confined_columns
from .references import referenced_tables
from .tokens import Name, Tokens, Unreadable, after_brackets, read_table, skip_words, token_at, top_level

INSERT, UPDATE, DELETE = (frozenset({event}) for event in ("insert", "update", "delete"))
ANY = INSERT | UPDATE | DELETE

VERBS = {"insert", "replace", "update", "delete", "merge"}
# After these a verb starts no statement: FOR UPDATE, ON CONFLICT DO UPDATE, WHEN MATCHED THEN DELETE.
BEFORE_CLAUSE = {"for", "key", "do", "then", "or", "."}
MODIFIERS = {"low_priority", "high_priority", "delayed", "quick", "ignore", "only", "into"}


@dataclass(frozen=True, slots=True)
class Write:
    table: Name
    events: frozenset[str]
    # Columns, to the parameters of which one is their value in every changed row.
    confined: dict[str, range] = field(default_factory=dict)

    def after(self, placeholders: int) -> "Write":
        """Return the same write in SQL whose earlier statements take so many parameters."""
        confined = {
            column: range(places.start + placeholders, places.stop + placeholders)
            for column, places in self.confined.items()
        }
        return Write(self.table, self.events, confined)


# For a statement that names no table, but has the database run code that may write.
THROUGH_CODE = Write(("",), frozenset())


def writes_in(vendor: str, tokens: Tokens) -> list[Write]:
    """List the writes of a statement that may hold others, as WITH and EXPLAIN do."""
    writes: list[Write] = []
    for at, token in enumerate(tokens):
        if token in VERBS and token_at(tokens, at - 1) not in BEFORE_CLAUSE:
            if token_at(tokens, at + 1) == "(" and token in ("insert", "replace"):  # String functions.
                continue
            if len(writes) > 100:  # Each is read to the end of the text.
                raise Unreadable
            # Its WHERE clause cannot be told from those of the statements around it.
            writes += [Write(write.table, write.events) for write in read_write(vendor, tokens[at:])]
    return writes


def read_write(vendor: str, tokens: Tokens) -> list[Write]:
    """Read a statement that starts with one of VERBS."""
    verb, at = tokens[0], 1
    replaces = verb == "replace"
    if token_at(tokens, at) == "or":
        replaces = token_at(tokens, at + 1) == "replace"
        at += 2
    at = skip_words(tokens, at, MODIFIERS)
    if verb in ("update", "delete") and vendor == "mysql" and (joined := _joined_tables(tokens, at)):
        return [Write(table, UPDATE if verb == "update" else DELETE) for table in joined]
    if verb == "delete":
        if token_at(tokens, at) != "from":
            raise Unreadable
        at = skip_words(tokens, at + 1, {"only"})
    table, at = read_table(tokens, at)
    if replaces or verb == "merge":
        return [Write(table, ANY)]
    if verb == "insert":
        return [Write(table, INSERT | UPDATE if "update" in tokens else INSERT)]
    is_plain = token_at(tokens, at) == ("set" if verb == "update" else "where")
    return [
        Write(table, UPDATE if verb == "update" else DELETE, _confined(tokens, table, at) if is_plain else {})
    ]


def _confined(tokens: Tokens, table: Name, start: int) -> dict[str, range]:
    if tokens.count("(") != tokens.count(")") or any(
        tokens[at] == "from" for at in top_level(tokens, start, len(tokens))
    ):
        return {}
    columns = confined_columns(tokens).items()
    return {name[-1]: places for name, places in columns if name[:-1] in ((), table, table[-1:])}


def _joined_tables(tokens: Tokens, at: int) -> list[Name]:
    """List every table of MySQL's UPDATE or DELETE of several; nothing if it has the plain form."""
    outermost = list(top_level(tokens, at, len(tokens)))
    end = next((place for place in outermost if tokens[place] in ("set", "where")), len(tokens))
    words = [tokens[place] for place in outermost if place < end]
    if tokens[0] == "update":
        is_plain = not {",", "join", "straight_join", "("}.intersection(words)
        return [] if is_plain else referenced_tables("mysql", ["select", "from", *tokens[at:end]])
    if words[:1] == ["from"] and "using" not in words:
        return []
    opener = "using" if words[:1] == ["from"] else "from"
    start = next((place for place in outermost if tokens[place] == opener), end)
    return referenced_tables("mysql", ["select", "from", *tokens[start + 1 : end]])


def read_truncate(tokens: Tokens) -> list[Write]:
    if "cascade" in tokens:
        raise Unreadable
    starts = [1, *(at + 1 for at, token in enumerate(tokens) if token == ",")]
    return [Write(read_table(tokens, skip_words(tokens, at, {"table", "only"}))[0], DELETE) for at in starts]


def read_copy(vendor: str, tokens: Tokens) -> list[Write]:
    if token_at(tokens, 1) == "(":
        return writes_in(vendor, tokens)
    table, at = read_table(tokens, skip_words(tokens, 1, {"binary"}))
    if token_at(tokens, at) == "(":
        at = after_brackets(tokens, at)
    return [] if token_at(tokens, at) == "to" else [Write(table, INSERT)]


def read_refresh(tokens: Tokens) -> list[Write]:
    return [
        Write(read_table(tokens, skip_words(tokens, 1, {"materialized", "view", "concurrently"}))[0], ANY)
    ]


def read_load(tokens: Tokens) -> list[Write]:
    if token_at(tokens, 1) not in ("data", "xml") or "table" not in tokens:
        raise Unreadable
    return [Write(read_table(tokens, tokens.index("table") + 1)[0], ANY)]
