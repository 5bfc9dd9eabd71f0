"""The hit workloads as an SVG bar chart of speed against no cache."""

import math
from xml.sax.saxutils import escape

from benchmarks.catalogue import WORKLOADS
from benchmarks.contenders import CONTENDERS
from benchmarks.targets import HITS, speedup

COLOURS = {
    "l2cache": "#0b5cad",
    "l2cache-redis": "#62a8e5",
    "cachalot-local": "#b45309",
    "cachalot-redis": "#eab36b",
    "cacheops": "#8b9199",
}
TITLE = "A cache hit: times faster than no cache (longer is better)"
WIDTH, LEFT, RIGHT, TOP = 820, 190, 60, 76
BAR, GAP = 13, 14
GROUP = BAR * len(COLOURS) + GAP


def draw(figures):
    speeds = {name: [speedup(figures[name], ours, ["none"]).value for ours in COLOURS] for name in HITS}
    fastest = max(map(max, speeds.values()))
    scale = (WIDTH - LEFT - RIGHT) / fastest
    bottom = TOP + GROUP * len(HITS) - GAP
    parts = [_text(16, 26, TITLE, 'font-size="16" font-weight="600"'), *_legend()]
    for tick in range(0, math.floor(fastest) + 1, _tick_step(fastest)):
        x = LEFT + tick * scale
        parts.append(f'<path d="M{x:.1f} {TOP - 4}V{bottom + 4}" stroke="#e3e6ea"/>')
        parts.append(_text(x, bottom + 20, f"{tick}x", 'text-anchor="middle"'))
    for row, name in enumerate(HITS):
        top = TOP + row * GROUP
        parts.append(
            _text(LEFT - 10, top + (GROUP - GAP) / 2 + 4, WORKLOADS[name].label, 'text-anchor="end"')
        )
        for index, (colour, speed) in enumerate(zip(COLOURS.values(), speeds[name], strict=True)):
            y = top + index * BAR
            parts.append(_box(LEFT, y, speed * scale, BAR - 2, colour))
            parts.append(_text(LEFT + speed * scale + 5, y + BAR - 4, f"{speed:.1f}x", 'font-size="11"'))
    height = bottom + 34
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" '
            'role="img" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">',
            f"<title>{TITLE}</title>",
            _box(0, 0, WIDTH, height, "#ffffff"),  # keeps the text readable on a dark page
            *parts,
            "</svg>\n",
        ]
    )


def _legend():
    x = 16
    for name, colour in COLOURS.items():
        label = CONTENDERS[name].label
        yield _box(x, 43, 12, 12, colour)
        yield _text(x + 17, 54, label)
        x += 40 + 7 * len(label)


def _tick_step(largest):
    steps = (digit * 10**power for power in range(6) for digit in (1, 2, 5))
    return next(step for step in steps if largest / step <= 8)


def _box(x, y, width, height, colour):
    return f'<rect x="{x}" y="{y}" width="{width:.1f}" height="{height}" fill="{colour}"/>'


def _text(x, y, text, attributes=""):
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escape(text)}</text>'
