"""Who asks for what. Every contender gets the same requests."""

import random
from typing import NamedTuple

REQUESTS_PER_EDIT = 1000
SESSIONS = 100
SHARES = {"no cookies": 70, "session": 20, "click id": 10}


class Visit(NamedTuple):
    path: str
    query: str = ""
    session: int | None = None  # Which of the visitors with a session this is.


def draw_visits(paths, seed):
    """Return the requests between two edits. The n-th of `paths` is asked for 1/n as often as the first."""
    rng = random.Random(seed)
    popularity = [1 / rank for rank in range(1, len(paths) + 1)]
    visits = []
    for path in rng.choices(paths, popularity, k=REQUESTS_PER_EDIT):
        [kind] = rng.choices(list(SHARES), SHARES.values())
        query = f"?{rng.choice(['gclid', 'fbclid'])}={rng.getrandbits(64):x}" if kind == "click id" else ""
        visits.append(Visit(path, query, rng.randrange(SESSIONS) if kind == "session" else None))
    return visits
