"""Short texts for an entry's query, parameters and value."""

import re
import reprlib
from http.client import responses
from typing import NamedTuple

from django.db.models import Model
from django.utils.translation import gettext as _

from ..core.entry import Entry
from ..core.frozen import IMMUTABLE, thaw
from ..core.keys import CacheKey
from ..monitoring.fields import abridged
from ..pages.explaining import describe_page
from ..runtime.counters import PAGE

Context = dict[str, object]

MAX_ROWS = 5
MAX_COLUMNS = 40
MAX_PARAMETERS = 50
MAX_CELL_LENGTH = 100
MAX_TEXT_LENGTH = 1000
MAX_PAGE_LENGTH = 400

# A string is matched only so that it stays as it is.
QUOTED_NAME = re.compile(r"""('[^']*')|["`](\w+)["`]""")
PLAIN_JOIN = re.compile(r"(?:INNER|LEFT OUTER) (JOIN \w+(?: \w+)?) ON \([\w.]+ = [\w.]+\)")
ONLY_TABLE = re.compile(r" FROM (\w+)")


class Preview(NamedTuple):
    rows: list[list[str]]
    row_count: int = 0
    text: str | None = None  # For a value that is not rows.
    error: str | None = None


def kind_of(model: str, sql: str) -> str:
    """Head an entry or a query, given those parts of its key."""
    return model or (_("Page") if sql.startswith(PAGE) else _("Function or fragment"))


def readable(sql: str) -> str:
    """Drop quotes, the joins' keys and a lone table's name, so that the conditions come into view."""
    sql = QUOTED_NAME.sub(lambda match: match[1] or match[2], sql)
    if len(tables := ONLY_TABLE.findall(sql)) == 1 and " JOIN " not in sql:
        return re.sub(rf"\b{tables[0]}\.", "", sql)
    return PLAIN_JOIN.sub(r"\1", sql)


def summary(key: CacheKey, entry: Entry, *, may_inspect: bool) -> str:
    """Return the line that stands for an entry: its SQL in short, the name of its code, or its request."""
    if not key.sql.startswith(PAGE):
        return readable(abridged(key.sql))
    page = describe_page(key, entry)
    return f"{page.method} {_cut(page.url, MAX_PAGE_LENGTH)}" if may_inspect else ""


def varies_by(key: CacheKey, entry: Entry) -> list[str]:
    return [_cut(field, MAX_CELL_LENGTH) for field in describe_page(key, entry).varies_by]


def parameters(key: CacheKey) -> list[str]:
    shown = [
        _cut(text, MAX_CELL_LENGTH) for text in key._replace(params=key.params[:MAX_PARAMETERS]).parameters()
    ]
    return shown if len(key.params) <= MAX_PARAMETERS else [*shown, "…"]


def preview(key: CacheKey, entry: Entry) -> Preview:
    try:
        if key.sql.startswith(PAGE):
            page = describe_page(key, entry)
            start = _cut(page.content[: 4 * MAX_PAGE_LENGTH].decode(errors="replace"), MAX_PAGE_LENGTH)
            head = f"{page.status} {responses.get(page.status, '')}, {page.content_type}"
            return Preview([], text=f"{head}: {start}")
        value = thaw(entry.value)
        if key.model:
            rows = [[_cell(item) for item in row[:MAX_COLUMNS]] for row in value[:MAX_ROWS]]
            return Preview(rows, len(value))
        return Preview(
            [], text=_cut(value if isinstance(value, str) else _words.repr(value), MAX_TEXT_LENGTH)
        )
    except Exception as error:  # Unpickling runs the code of the value's classes.
        return Preview([], error=type(error).__name__)


def _cell(value: object) -> str:
    if value is None:
        return "NULL"
    is_scalar = type(value) in IMMUTABLE - {tuple, bytes}
    return _cut(str(value) if is_scalar else _words.repr(value), MAX_CELL_LENGTH)


def _cut(text: str, length: int) -> str:
    return (text if len(text) <= length else f"{text[:length]}…").encode(errors="replace").decode()


class Words(reprlib.Repr):
    """Never calls the repr() of a project's class, which may run queries."""

    def repr_instance(self, value: object, level: int) -> str:
        if isinstance(value, Model):
            return f"<{value._meta.label} {self.repr1(value.pk, level - 1)}>"
        if type(value) in IMMUTABLE:
            return super().repr_instance(value, level)
        for plain in (str, list, tuple, set):
            if isinstance(value, plain):
                return self.repr1("".join(value) if plain is str else plain(value), level)
        return self.repr1(dict(value), level) if isinstance(value, dict) else f"<{type(value).__qualname__}>"


_words = Words()
_words.maxstring = _words.maxother = MAX_CELL_LENGTH
_words.maxdict = 10
