"""
What this process remembers of the pages that it has made and not stored.

Randomness, files and globals cannot be recorded. So a page is stored only if its last rendering, for the same
values of the request, made the same response and every query of this one. That also keeps a URL that is asked
for only once out of the cache.

To record a rendering takes time, so a page that is refused again and again is only tried now and then.
"""

from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from ..core.dependencies import Dependencies
from ..core.keys import CacheKey
from ..core.reasons import Bypass, Reason
from ..functions.requests import VaryField
from ..runtime import Runtime, current
from ..utils.memo import PAGES, Memo
from .responses import StoredResponse

TRIES = 8  # After so many refusals in a row, a page is tried only once in THEN_ONE_IN requests.
THEN_ONE_IN = 32
WARM_UP = 3  # A sound page may take so many renderings, since its first fills the caches further in.
MAX_MISMATCHES = 3
PART_BYTES = 120


class Unproven(Bypass):
    """The page is not stored yet, and nothing is known against it."""


class Rendering(NamedTuple):
    """Only hashes are kept. Two that collide by chance are far rarer than a fault of the hardware."""

    parts: dict[str, int]
    queries: "array[int]"

    def difference_from(self, last: "Rendering") -> str | None:
        for name in (*self.parts, *last.parts):
            if self.parts.get(name) != last.parts.get(name):
                return name
        # A later rendering may find in a cache what an earlier one had to ask for.
        return None if set(last.queries).issuperset(self.queries) else "queries"


@dataclass(slots=True)
class History:
    """The renderings of one key since an entry was last stored under it."""

    unstored: int = 0
    refusals: int = 0  # In a row.
    last_refusal: Bypass | None = None
    mismatches: int = 0  # How often the audit has found the entry wrong.
    last_values: dict[VaryField, int] = field(default_factory=dict)

    @staticmethod
    def of(key: CacheKey) -> "History":
        """Two keys with one hash can only cost each other hits."""
        memo = _memo(current())
        history: History = memo.get(hash(key)) or memo.keep(hash(key), History(), 8 * PART_BYTES)
        return history

    def is_worth_waiting_for(self) -> bool:
        """A visitor who waits for a page that is then not stored must make it after all."""
        return self.refusals == 0 and self.unstored < WARM_UP

    def check_worth_trying(self) -> None:
        """Raise the last refusal, unless this request is to try again."""
        if self.mismatches >= MAX_MISMATCHES:
            raise Bypass(Reason.PAGE_RESPONSE, f"was found wrong by the audit {MAX_MISMATCHES} times")
        if self.last_refusal is not None and self.refusals >= TRIES and self.refusals % THEN_ONE_IN:
            self.refusals += 1
            raise self.last_refusal.copy()

    def check_agreement(
        self, url: CacheKey, values: Mapping[VaryField, object], stored: StoredResponse, read: Dependencies
    ) -> None:
        """Remember this rendering, and raise Bypass unless it agrees with the last one."""
        parts = {name: hash(repr(part)) for name, part in stored.parts().items()}
        rendering = Rendering(parts, array("q", {hash(query.key_digest) for query in read.queries}))
        hashes = {each: hash(repr(value)) for each, value in values.items()}
        memo, variant = _memo(current()), (hash(url), hash(frozenset(hashes.items())))
        last: Rendering | None = memo.get(variant)
        memo.keep(variant, rendering, PART_BYTES * len(parts) + 8 * len(rendering.queries))
        last_values, self.last_values = self.last_values, hashes
        if last is None:
            changing = [str(each) for each in hashes if last_values.get(each, hashes[each]) != hashes[each]]
            if changing and self.unstored >= TRIES:
                raise Unproven(Reason.PAGE_REQUEST, f"has another value each time for {min(changing)}")
            raise Unproven(Reason.PAGE_RESPONSE, "has been made only once for such a request")
        if (part := rendering.difference_from(last)) is not None:
            kind = Unproven if self.unstored < WARM_UP - 1 else Bypass  # A write may explain a difference.
            raise kind(Reason.PAGE_RESPONSE, f"differs in its {part} from one rendering to the next")

    def note_stored(self) -> None:
        self.unstored = self.refusals = 0

    def note_unstored(self, why: Bypass) -> None:
        self.unstored += 1
        if isinstance(why, Unproven) or why.reason is Reason.CACHE_FILL:
            self.refusals = 0
        else:
            self.refusals, self.last_refusal = self.refusals + 1, why.copy()


def has_logged_in(session_key: str) -> bool:
    """A session gets another key at each login and logout, so the answer spares loading it again."""
    return bool(_memo(current()).get(("session", hash(session_key))))


def note_logged_in(session_key: str) -> None:
    _memo(current()).keep(("session", hash(session_key)), True)


@lru_cache(maxsize=1)
def _memo(runtime: Runtime) -> Memo[Any]:
    return Memo(PAGES)
