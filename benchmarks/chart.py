"""The real pages and the hits as an SVG bar chart of speed against no cache."""

from xml.sax.saxutils import escape

from benchmarks.catalogue import in_groups
from benchmarks.contenders import CONTENDERS
from benchmarks.targets import EVERYDAY, SIMPLE, speed_over

COLOURS = {
    "l2cache": "#0b5cad",
    "l2cache-redis": "#62a8e5",
    "l2cache-database": "#2a9d8f",
    "cachalot-local": "#b45309",
    "cachalot-redis": "#eab36b",
    "cacheops": "#8b9199",
}
GROUPS = {
    **{workload.label: [workload.name] for workload in in_groups("pages")},
    f"{len(EVERYDAY)} everyday queries, geometric mean": EVERYDAY,
    f"{len(SIMPLE)} simple queries, geometric mean": SIMPLE,
}
TITLE = "Times faster than no cache, with a warm query cache"
WIDTH, LEFT, RIGHT, LINE = 720, 170, 60, 16


def draw(figures):
    parts, y = [_text(16, 26, TITLE, 'font-size="16" font-weight="600"')], 26
    parts.append(_text(16, y := y + LINE + 4, "Each group has its own scale. The line marks no cache."))
    for label, names in GROUPS.items():
        speeds = {key: ratio for key in COLOURS if (ratio := speed_over(figures, names, key, "none"))}
        if not speeds:
            continue
        scale = (WIDTH - LEFT - RIGHT) / max(1, max(speeds.values()).value)
        parts.append(_text(16, y := y + 2 * LINE, label, 'font-weight="600"'))
        top = y + 4
        for key, ratio in speeds.items():
            y += LINE
            parts.append(_text(LEFT - 10, y, CONTENDERS[key].label, 'text-anchor="end"'))
            parts.append(_box(LEFT, y - 11, ratio.value * scale, LINE - 3, COLOURS[key]))
            parts.append(_text(LEFT + max(ratio.value, 1) * scale + 5, y, f"{ratio.value:.1f}x"))
        parts.append(_box(LEFT + scale, top, 1, y + 3 - top, "#1f2328"))
    height = y + LINE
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


def _box(x, y, width, height, colour):
    return f'<rect x="{x:.1f}" y="{y}" width="{width:.1f}" height="{height}" fill="{colour}"/>'


def _text(x, y, text, attributes=""):
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escape(text)}</text>'
