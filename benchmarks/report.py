"""The results as Markdown, for the terminal and for docs/performance.md."""

import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from benchmarks.catalogue import EDITS, PEERS, REDIS_PEERS, WORKLOADS, in_groups
from benchmarks.chart import TITLE, draw
from benchmarks.contenders import CONTENDERS
from benchmarks.growth import CATCH_UP, MAX_BYTES
from benchmarks.measure import BenchmarkError
from benchmarks.targets import TARGETS, hit_ratio, speed

DOCUMENT = Path(__file__).resolve().parent.parent / "docs" / "performance.md"
PACKAGES = ["Django", "psycopg", "redis", "hiredis", "django-cachalot", "django-cacheops", "django-redis"]
PACKAGES += ["wagtail", "django-oscar"]
COMPARISONS = {
    "File against the fastest peer": speed("l2cache", *PEERS),
    "Redis against the Redis peers": speed("l2cache-redis", *REDIS_PEERS),
    "Database against the Redis peers": speed("l2cache-database", *REDIS_PEERS),
}
PAIRS = {"file": ("release", "l2cache"), "Redis": ("release-redis", "l2cache-redis")}


def sections(results):
    """Block name to Markdown; a block that has no figures is empty."""
    figures = results.figures
    return {
        "wagtail": _pages(results, "cms"),
        "oscar": _pages(results, "shop"),
        "unstored": _times(figures, "unstored"),
        "hits": _times(figures, "simple", comparisons=COMPARISONS),
        "everyday": _times(figures, "everyday", comparisons=COMPARISONS),
        "results": _times(figures, "results"),
        "loads": _times(figures, "mixed"),
        "costs": _times(figures, "misses", "others", "writes", "worst"),
        "triggers": _times(figures, "triggers", "writers"),
        "release": _release(figures),
        "growth": _growth(figures),
        "targets": _targets(figures, with_missing=results.path is not None),
        "machine": results.machine,
    }


def rewrite_document(results):
    text, unmarked = DOCUMENT.read_text(encoding="utf-8"), []
    for name, content in {"chart": f"![{TITLE}](performance.svg)", **sections(results)}.items():
        opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
        before, _, rest = text.partition(opening)
        if closing in rest:
            text = (
                f"{before}{opening}\n\n{content or 'Not measured.'}\n\n{closing}{rest.partition(closing)[2]}"
            )
        else:
            unmarked.append(f"{opening} {closing}")
    DOCUMENT.write_text(text, encoding="utf-8")
    DOCUMENT.with_suffix(".svg").write_text(draw(results.figures), encoding="utf-8")
    if unmarked:
        raise BenchmarkError(f"{DOCUMENT} lacks these markers: {', '.join(unmarked)}.")


def _table(header, rows):
    if not rows:
        return ""
    # Padded, to be readable in a terminal too.
    first, *others = (max(map(len, column)) for column in zip(header, *rows, strict=True))
    rule = ["-" * first, *(":".rjust(width, "-") for width in others)]
    lines = ([line[0].ljust(first), *map(str.rjust, line[1:], others)] for line in (header, rule, *rows))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _microseconds(figure):
    return f"{figure.microseconds:,.{1 if figure.microseconds < 100 else 0}f}"


def _cell(compare, figures, form):
    try:
        return form.format(compare(figures).value)
    except KeyError:  # That contender did not run.
        return ""


def _pages(results, project):
    tables = []
    for workload in in_groups("pages"):
        if workload.project != project or workload.name not in results.figures:
            continue
        figures, rows = results.figures[workload.name], []
        for name, figure in figures.items():
            stale = results.stale.get(project, {}).get(name)
            rows.append(
                [
                    CONTENDERS[name].label,
                    f"{figure.microseconds / 1000:.{2 if figure.microseconds < 1000 else 1}f}",
                    _cell(speed(name, "none"), figures, "{:.2f}x"),
                    f"{figure.statements:.1f}",
                    f"{figure.own:.2f}" if CONTENDERS[name].is_ours else "",
                    "" if stale is None else f"{len(stale)} of {len(EDITS[project])}",
                ]
            )
        header = ["ms", "Against no cache", "Statements", "The cache's own", "Edits that left a stale page"]
        tables.append(_table([workload.label, *header], rows))
    return "\n\n".join(tables)


def _times(figures, *groups, comparisons=None):
    comparisons = comparisons or {}
    workloads = [workload for workload in in_groups(*groups) if workload.name in figures]
    names = [name for name in CONTENDERS if any(name in figures[each.name] for each in workloads)]
    names = [name for name in names if not name.startswith("release")]
    rows = []
    for workload in workloads:
        measured = figures[workload.name]
        times = [
            _microseconds(measured[name]) + " (not cached)" * (name in workload.not_cached_by)
            for name in names
        ]
        ratios = [_cell(compare, measured, "**{:.1f}x**") for compare in comparisons.values()]
        rows.append([workload.label, *times, *ratios])
        if workload.group == "mixed":
            rows.append(["its hit ratio", *(f"{hit_ratio(measured[name]):.1%}" for name in names)])
    return _table(["µs per call", *(CONTENDERS[name].label for name in names), *comparisons], rows)


def _release(figures):
    rows = []
    for workload in in_groups("simple", "busy", "writes"):
        measured = figures.get(workload.name, {})
        for store, (old, new) in PAIRS.items():
            with suppress(KeyError):
                times = [_microseconds(measured[old]), _microseconds(measured[new])]
                ratio = f"{measured[new].over(measured[old]).value:.2f}x"
                rows.append([f"{workload.label}, {store}", *times, ratio])
    table = _table(["µs per call", "Release 0.1", "Now", "Time against 0.1"], rows)
    if busy := figures.get("busy_get", {}).get("l2cache"):
        rate = busy.own / busy.microseconds * 1e6
        table += f"\n\nWhile busy, the cache sent {rate:.1f} statements of its own a second."
    return table


def _growth(figures):
    tables = []
    for labels in (
        {f"growth: {name}": WORKLOADS[name].label for name in ("get", "save")},
        {"catch_up": CATCH_UP.label},
    ):
        if labels.keys() <= figures.keys():
            rows = [[label, *map(_microseconds, figures[name].values())] for name, label in labels.items()]
            tables.append(_table(["µs per call", *figures[next(iter(labels))]], rows))
    rows = [
        [f"entries of {kind}", f"{each.rounds[0]:.2f}x"] for kind, each in figures.get("memory", {}).items()
    ]
    tables.append(_table([f"MAX_BYTES of {MAX_BYTES // 2**20} MiB", "Memory against it"], rows))
    return "\n\n".join(filter(None, tables))


def _targets(figures, with_missing):
    tables = []
    for heading, targets in TARGETS.items():
        rows = [_target(target, figures) for target in targets]
        rows = [row for row in rows if with_missing or row[2]]
        tables.append(_table([heading, "Target", "Measured", "95% interval", "Result"], rows))
    return "\n\n".join(filter(None, tables))


def _target(target, figures):
    bound = f"at most {target.at_most:g}" if target.at_least is None else f"at least {target.at_least:g}"
    try:
        ratio, worst = target.measure(figures)
    except KeyError:
        return [target.label, bound + target.unit, "", "", "not measured"]
    return [
        f"{target.label} (the worst: {WORKLOADS[worst].label})" if worst else target.label,
        bound + target.unit,
        f"{ratio.value:.2f}{target.unit}",
        f"{ratio.low:.2f} to {ratio.high:.2f}" if ratio.low < ratio.high else "",
        "pass" if target.is_met_by(ratio) else "**FAIL**",
    ]


def describe_machine(servers, rounds):
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    counts = sorted(workload.rounds(rounds) for workload in WORKLOADS.values())
    return "\n".join(
        [
            f"- {_processor()}, {os.cpu_count()} cores, {platform.system()} on {platform.machine()}, "
            f"load average {os.getloadavg()[1]:.1f} over the run's last five minutes",
            f"- {servers}",
            f"- Python {platform.python_version()}, {versions}",
            f"- {rounds} rounds for a hit; {counts[0]} to {counts[-1]} for the other workloads",
        ]
    )


def _processor():
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    return model[1] if model else platform.processor() or "Unknown processor"
