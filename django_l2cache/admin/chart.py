"""Lays out the last hour's hits and misses as stacked bars."""

from typing import NamedTuple

from ..monitoring.fields import MINUTES
from ..monitoring.figures import Figures

# The units of the template's viewBox.
STEP, HEIGHT = 10, 100


class Bar(NamedTuple):
    minutes_ago: int
    hits: int
    misses: int
    x: int
    hits_y: float
    hits_height: float
    misses_y: float
    misses_height: float


def chart(figures: Figures) -> dict[str, object]:
    counts = [(ago, figures.history[ago, "hits"], figures.history[ago, "misses"]) for ago in range(MINUTES)]
    peak = max(hits + misses for _, hits, misses in counts)
    bars = []
    for ago, hits, misses in reversed(counts):
        if hits or misses:
            low, high = (round(HEIGHT * count / peak, 2) for count in (hits, misses))
            x = (MINUTES - 1 - ago) * STEP
            bars.append(Bar(ago, hits, misses, x, HEIGHT - low, low, HEIGHT - low - high, high))
    hits, misses = sum(bar.hits for bar in bars), sum(bar.misses for bar in bars)
    return {"bars": bars, "peak": peak, "hits": hits, "misses": misses}
