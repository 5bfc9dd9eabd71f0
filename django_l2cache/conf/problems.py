from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple


class Problem(NamedTuple):
    """A mistake in the settings. docs/checks.md lists the ids."""

    id: str
    message: str
    hint: str


def suggest(wrong: object, right: Iterable[str], otherwise: str = "") -> str:
    """Word a hint that names the nearest right spelling, or else the choices."""
    by_folded = {name.casefold(): name for name in right}
    if nearest := get_close_matches(str(wrong).casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return otherwise or f"Choose from: {', '.join(sorted(by_folded.values())) or '(none)'}."
