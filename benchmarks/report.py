"""A run's figures as Markdown, for the terminal and for docs/performance.md."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

from benchmarks.catalogue import CLOSE_ROUNDS, PAGE, WORKLOADS
from benchmarks.chart import draw
from benchmarks.contenders import CONTENDERS
from benchmarks.measure import BenchmarkError
from benchmarks.targets import PEERS, REDIS_PEERS, speedup, targets

DOCUMENT = Path(__file__).resolve().parent.parent / "docs" / "performance.md"
CHART = "![Speed of a cache hit against no cache, for each workload and cache](performance.svg)"
PACKAGES = ["Django", "psycopg", "redis", "hiredis", "django-cachalot", "django-cacheops", "django-redis"]
COMPARISONS = {
    "hits": {
        "One host against the fastest peer": ("l2cache", PEERS),
        "Redis against the faster Redis peer": ("l2cache-redis", REDIS_PEERS),
    }
}


def sections(figures, growth, servers, rounds):
    """Section name to Markdown; a section that this run has nothing for is empty."""
    return {
        "targets": _targets(figures, growth),
        "hits": _times(figures, "hits"),
        "results": _times(figures, "results"),
        "costs": _times(figures, "misses", "writes", "others", "worst"),
        "loads": _times(figures, "mixed", "page"),
        "growth": _growth(growth),
        "machine": _machine(servers, rounds),
    }


def rewrite_document(sections, figures):
    text = DOCUMENT.read_text(encoding="utf-8")
    for name, content in {**sections, "hits": f"{CHART}\n\n{sections['hits']}"}.items():
        opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
        before, _, rest = text.partition(opening)
        if closing not in rest:
            raise BenchmarkError(f"{DOCUMENT} lacks the markers {opening} and {closing}.")
        text = f"{before}{opening}\n\n{content}\n\n{closing}{rest.partition(closing)[2]}"
    DOCUMENT.write_text(text, encoding="utf-8")
    DOCUMENT.with_suffix(".svg").write_text(draw(figures), encoding="utf-8")


def _table(header, rows):
    if not rows:
        return ""
    # Padded, to be readable in a terminal too.
    first, *others = (max(map(len, column)) for column in zip(header, *rows, strict=True))
    rule = ["-" * first, *(":".rjust(width, "-") for width in others)]
    lines = ([line[0].ljust(first), *map(str.rjust, line[1:], others)] for line in (header, rule, *rows))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _targets(figures, growth):
    rows = [
        [
            target.label,
            f"{'at least' if target.is_floor else 'at most'} {target.bound:g}x",
            f"{target.measured.value:.2f}x",
            _interval(target.measured),
            "pass" if target.met else "**FAIL**",
        ]
        for target in targets(figures, growth)
    ]
    return _table(["Ratio", "Target", "Measured", "95% interval", "Result"], rows)


def _interval(ratio):
    return f"{ratio.low:.2f} to {ratio.high:.2f}" if ratio.low < ratio.high else ""


def _times(figures, *groups):
    workloads = [w for w in (*WORKLOADS.values(), PAGE) if w.group in groups and w.name in figures]
    names = [name for name in CONTENDERS if any(name in figures[w.name] for w in workloads)]
    comparisons = {
        label: (ours, peers)
        for label, (ours, peers) in COMPARISONS.get(groups[0], {}).items()
        if {ours, *peers} <= set(names)
    }
    rows = []
    for workload in workloads:
        measured = figures[workload.name]
        ratios = [speedup(measured, *sides) for sides in comparisons.values()]
        rows.append(
            [
                workload.label,
                *(_microseconds(measured[name]) for name in names),
                *(f"**{ratio.value:.1f}x**" for ratio in ratios),
            ]
        )
        if workload.group in ("mixed", "page"):
            rows.append(["its statements per call", *(f"{measured[name].statements:.2f}" for name in names)])
    return _table(["µs per call", *(CONTENDERS[name].label for name in names), *comparisons], rows)


def _growth(growth):
    if growth is None:
        return ""
    rows = [
        [WORKLOADS[name].label, *map(_microseconds, figures.values())]
        for name, figures in growth.times.items()
    ]
    return _table(["µs per call", *(f"{entries:,} entries" for entries in growth.times["get"])], rows)


def _microseconds(figure):
    return f"{figure.microseconds:,.{1 if figure.microseconds < 100 else 0}f}"


def _machine(servers, rounds):
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = [f"{name} {installed[name.lower()]}" for name in PACKAGES if name.lower() in installed]
    return "\n".join(
        [
            f"- {_processor()}, {os.cpu_count()} cores, {platform.system()} on {platform.machine()}, "
            f"load average {os.getloadavg()[1]:.1f} over the run's last five minutes",
            f"- {servers}",
            f"- Python {platform.python_version()}, {', '.join(versions)}",
            f"- {rounds} rounds; {rounds * CLOSE_ROUNDS} for misses, writes and models in no namespace",
        ]
    )


def _processor():
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    return model[1] if model else platform.processor() or "Unknown processor"
