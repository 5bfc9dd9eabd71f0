"""
Splits SQL into tokens, in time proportional to its length.

A token is a string. Words are in lower case. A quoted name is `"` and the name in lower case. A string
literal is `'` and its text. Comments and white space are dropped.
"""

import re
from collections.abc import Iterator, Sequence

Tokens = Sequence[str]
Name = tuple[str, ...]  # The parts of a dotted name.

PLACEHOLDER = "%s"


class Unreadable(Exception):
    """The SQL is not in a form that is understood here."""


_PLAIN_STRING = r"'(?:[^']++|'')*+'"
_ESCAPED_STRING = r"'(?:[^'\\]++|\\.|'')*+'"
_DOUBLE_QUOTED = r'"(?:[^"]++|"")*+"'
_BACKTICKED = r"`(?:[^`]++|``)*+`"
_REST = r"|(?P<plain>%%|%s|%\(\w+\)s|::|:=|[\w\x80-\U0010ffff][\w$\x80-\U0010ffff]*+|[^'\"`])|(?P<stray>.)"


def _pattern(skipped: str, name: str, string: str, more: str = "") -> re.Pattern[str]:
    text = rf"(?P<skipped>\s++|{skipped})|(?P<name>{name})|(?P<string>{string}){more}{_REST}"
    return re.compile(text, re.DOTALL | re.ASCII)


def _postgresql(string: str) -> re.Pattern[str]:
    return _pattern(
        r"--[^\n\r]*+",
        _DOUBLE_QUOTED,
        rf"{string}|[eE]{_ESCAPED_STRING}",
        r"|(?P<nested>/\*)|(?P<dollar>\$(?:[^\W\d]\w*+|[\w\x80-\U0010ffff]*+)\$)|(?P<escapes>[uU]&\")",
    )


def _mysql(string: str, double_quoted: str) -> re.Pattern[str]:
    # MySQL runs what is inside /*! ... */, so only the brackets are skipped.
    skipped = r"(?:--(?=\s|$)|#)[^\n]*+|/\*M?!\d*|/\*.*?(?:\*/|\Z)|\*/(?!\*)"
    return _pattern(skipped, f"{_BACKTICKED}|{double_quoted}", string)


# Whether a backslash escapes a quote depends on the server's settings. The usual way comes first.
_PATTERNS = {
    "postgresql": [_postgresql(_PLAIN_STRING), _postgresql(_ESCAPED_STRING)],
    "mysql": [
        _mysql(_ESCAPED_STRING, r'"(?:[^"\\]++|\\.|"")*+"'),
        _mysql(_ESCAPED_STRING, _DOUBLE_QUOTED),
        _mysql(_PLAIN_STRING, _DOUBLE_QUOTED),
    ],
    "sqlite": [
        _pattern(
            r"--[^\n]*+|/\*.*?(?:\*/|\Z)",
            rf"{_DOUBLE_QUOTED}|{_BACKTICKED}|\[[^\]]*+\]",
            _PLAIN_STRING,
            r"|(?P<unclosed>\[)",
        )
    ],
}
_has_placeholder = re.compile(r"%[s(]").search
_COMMENT_BRACKET = re.compile(r"/\*|\*/")


def tokenize(vendor: str, sql: str) -> list[str]:
    """Raise Unreadable unless there is exactly one way to split the text."""
    if len(found := readings(vendor, sql)) != 1:
        raise Unreadable
    return found[0]


def readings(vendor: str, sql: str) -> list[list[str]]:
    """List each way in which a server could split the text."""
    patterns = _PATTERNS.get(vendor, [])
    found = []
    for pattern in patterns if "\\'" in sql or '\\"' in sql else patterns[:1]:
        try:
            tokens = _split(pattern, sql)
        except Unreadable:
            continue
        if tokens not in found:
            found.append(tokens)
    return found


def _split(pattern: re.Pattern[str], sql: str) -> list[str]:
    tokens, position = [], 0
    while position < len(sql):
        for match in pattern.finditer(sql, position):
            kind, text = match.lastgroup, match[0]
            if kind == "plain":
                tokens.append(text.casefold())
            elif kind == "name":
                tokens.append('"' + text[1:-1].replace(text[-1] * 2, text[-1]).casefold())
            elif kind == "string":
                tokens.append(text[text.index("'") : -1])
            elif kind == "nested":
                position = _end_of_comment(sql, match.start())
                break
            elif kind == "dollar" and (end := sql.find(text, match.end())) >= 0:
                tokens.append("'" + sql[match.end() : end])
                position = end + len(text)
                break
            elif kind != "skipped":
                raise Unreadable
        else:
            break
    return tokens


def _end_of_comment(sql: str, start: int) -> int:
    depth = 0
    for bracket in _COMMENT_BRACKET.finditer(sql, start):
        depth += 1 if bracket[0] == "/*" else -1
        if not depth:
            return bracket.end()
    raise Unreadable


def split_statements(tokens: Tokens) -> Iterator[Tokens]:
    start = 0
    for end in [*(at for at, token in enumerate(tokens) if token == ";"), len(tokens)]:
        if end > start:
            yield tokens[start:end]
        start = end + 1


def token_at(tokens: Tokens, at: int) -> str:
    return tokens[at] if 0 <= at < len(tokens) else ""


def is_name(token: str) -> bool:
    first = token[:1]
    return first in ('"', "_") or not first.isascii() or (first.isalnum() and not token.isdecimal())


def read_name(tokens: Tokens, at: int) -> tuple[Name, int]:
    """Return the dotted name that starts here, and the position after it."""
    parts = []
    while True:
        token = token_at(tokens, at)
        if token[:1] in ('"', "'"):  # SQLite takes a string where it expects a name.
            token = token[1:].casefold().replace("%%", "%")
        elif not is_name(token):
            raise Unreadable
        parts.append(token[:63])  # As bare_table() does.
        if token_at(tokens, at + 1) != ".":
            return tuple(parts), at + 1
        at += 2


def read_table(tokens: Tokens, at: int) -> tuple[Name, int]:
    """Like read_name(). A driver may paste a parameter into the name, as in `events_%s`."""
    name, end = read_name(tokens, at)
    if any(_has_placeholder(token.replace("%%", "")) for token in tokens[at : end + 1]):
        raise Unreadable
    return name, end


def skip_words(tokens: Tokens, at: int, words: set[str]) -> int:
    while token_at(tokens, at) in words:
        at += 1
    return at


def after_brackets(tokens: Tokens, start: int) -> int:
    """Return the position after the bracket that closes the one at `start`."""
    depth = 0
    for at in range(start, len(tokens)):
        depth += (tokens[at] == "(") - (tokens[at] == ")")
        if not depth:
            return at + 1
    raise Unreadable


def top_level(tokens: Tokens, start: int, stop: int) -> Iterator[int]:
    """Yield the positions that no bracket in this stretch encloses."""
    while start < stop:
        yield start
        start = after_brackets(tokens, start) if tokens[start] == "(" else start + 1


def placeholders_before(tokens: Tokens, at: int) -> int:
    return tokens[:at].count(PLACEHOLDER)
