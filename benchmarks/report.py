"""The results as Markdown, for the terminal and for docs/performance.md."""

import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from benchmarks.catalogue import BASKET, EDITS, PEERS, REDIS_PEERS, WORKLOADS, in_groups
from benchmarks.chart import draw
from benchmarks.contenders import CONTENDERS
from benchmarks.growth import CATCH_UP, GROWTH, MAX_BYTES
from benchmarks.process import BenchmarkError
from benchmarks.targets import EVERYDAY, SIMPLE, TARGETS, hit_ratio, speed, speed_over

DOCUMENT = Path(__file__).resolve().parent.parent / "docs" / "performance.md"
README = DOCUMENT.parent.parent / "README.md"
PACKAGES = ["Django", "psycopg", "redis", "hiredis", "django-cachalot", "django-cacheops", "django-redis"]
PACKAGES += ["wagtail", "django-oscar"]
COMPARISONS = {
    "File against the fastest peer": speed("l2cache", *PEERS),
    "Redis against the Redis peers": speed("l2cache-redis", *REDIS_PEERS),
    "Database against the Redis peers": speed("l2cache-database", *REDIS_PEERS),
}
WAGTAIL, OSCAR_BASKET = "Wagtail's pages, anonymous visitor", "Oscar's basket, logged-in customer"
BASKET_PEERS = [name for name in PEERS if name in BASKET]
# The database store serves several hosts, so it is compared with the peers that do.
HEADLINES = [  # A label, the workloads, our contender and the peers.
    (WAGTAIL, ["wagtail"], "l2cache", PEERS),
    (WAGTAIL, ["wagtail"], "l2cache-database-request", REDIS_PEERS),
    ("Oscar's product page, anonymous visitor", ["oscar_product"], "l2cache", PEERS),
    (OSCAR_BASKET, ["oscar_basket"], "l2cache", BASKET_PEERS),
    (OSCAR_BASKET, ["oscar_basket"], "l2cache-database-request", ["cachalot-redis"]),
    (f"{len(EVERYDAY)} everyday queries", EVERYDAY, "l2cache", PEERS),
    (f"{len(SIMPLE)} simple queries", SIMPLE, "l2cache", PEERS),
]
ONLY_PRINTED = ("release", "targets")  # The manual describes the product as it is.
PAIRS = {
    "file": ("release", "l2cache"),
    "Redis": ("release-redis", "l2cache-redis"),
    "database": ("release-database", "l2cache-database"),
}
ONLY_COMPARED = {*(old for old, _ in PAIRS.values()), "l2cache-unaudited"}  # The manual has no row for these.


def sections(results):
    """Block name to Markdown; a block that has no figures is empty."""
    figures = results.figures
    return {
        "summary": _summary(figures),
        "wagtail": _pages(results, "magazine"),
        "oscar": _pages(results, "shop"),
        "hits": _times(figures, "simple", comparisons=COMPARISONS),
        "everyday": _times(figures, "everyday", comparisons=COMPARISONS),
        "results": _times(figures, "results"),
        "loads": _times(figures, "mixed"),
        "costs": _times(figures, "misses", "writes", "worst"),
        "others": _times(figures, "others"),
        "triggers": _times(figures, "triggers", "writers"),
        "release": _release(figures),
        "growth": _growth(figures),
        "machine": results.machine + _rounds(figures),
        "targets": _targets(figures, with_missing=results.path is not None),
    }


def rewrite_documents(results):
    DOCUMENT.with_suffix(".svg").write_text(draw(results.figures), encoding="utf-8")
    fill_blocks({name: text for name, text in sections(results).items() if name not in ONLY_PRINTED})


def fill_blocks(blocks):
    """Fill what stands between <!-- name --> and <!-- /name -->. The README may hold any of the blocks."""

    def fill(match):
        return f"<!-- {match[1]} -->\n\n{blocks[match[1]] or 'Not measured.'}\n\n<!-- /{match[1]} -->"

    marked = re.compile(rf"<!-- ({'|'.join(blocks)}) -->.*?<!-- /\1 -->", re.DOTALL)
    for page in (DOCUMENT, README):
        page.write_text(marked.sub(fill, page.read_text(encoding="utf-8")), encoding="utf-8")
    if unmarked := blocks.keys() - marked.findall(DOCUMENT.read_text(encoding="utf-8")):
        raise BenchmarkError(f"{DOCUMENT} has no markers for {', '.join(sorted(unmarked))}.")


def format_table(header, rows):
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


def _summary(figures):
    rows = []
    for label, workloads, ours, peers in HEADLINES:
        ratios = [speed_over(figures, workloads, ours, *others) for others in (["none"], peers)]
        if any(ratios):
            cells = [f"{each.value:.{each.value < 20:d}f}x" if each else "" for each in ratios]
            rows.append([label, "file" if ours == "l2cache" else "database", *cells])
    header = ["Speed with warm queries", "Store", "Against no cache", "Against the fastest other query cache"]
    return format_table(header, rows)


def _pages(results, project):
    tables = []
    for workload in in_groups("pages"):
        if workload.project != project or workload.name not in results.figures:
            continue
        figures, rows = results.figures[workload.name], []
        for name, figure in figures.items():
            if name in ONLY_COMPARED:
                continue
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
        tables.append(format_table([workload.label, *header], rows))
    return "\n\n".join(tables)


def _times(figures, *groups, comparisons=None):
    comparisons = comparisons or {}
    workloads = [workload for workload in in_groups(*groups) if workload.name in figures]
    names = [name for name in CONTENDERS if any(name in figures[each.name] for each in workloads)]
    names = [name for name in names if name not in ONLY_COMPARED]
    rows = []
    for workload in workloads:
        measured = figures[workload.name]
        times = [
            _microseconds(measured[name]) + " (not cached)" * (name in workload.not_cached_by)
            if name in measured
            else ""
            for name in names
        ]
        ratios = [_cell(compare, measured, "**{:.1f}x**") for compare in comparisons.values()]
        rows.append([workload.label, *times, *ratios])
        if workload.group == "mixed":
            shares = [f"{hit_ratio(measured[name]):.1%}" if name in measured else "" for name in names]
            rows.append(["its hit ratio", *shares])
    return format_table(["µs per call", *(CONTENDERS[name].label for name in names), *comparisons], rows)


def _release(figures):
    rows = []
    for workload in WORKLOADS.values():
        measured = figures.get(workload.name, {})
        for store, (old, new) in PAIRS.items():
            with suppress(KeyError):
                times = [_microseconds(measured[old]), _microseconds(measured[new])]
                ratio = f"{measured[new].over(measured[old]).value:.2f}x"
                rows.append([f"{workload.label}, {store}", *times, ratio])
    table = format_table(["µs per call", "Release 0.2", "Now", "Time against 0.2"], rows)
    if busy := figures.get("busy_get", {}).get("l2cache"):
        rate = busy.own / busy.microseconds * 1e6
        table += f"\n\nWhile busy, the cache sent {rate:.1f} statements of its own a second."
    return table


def _growth(figures):
    tables = []
    for labels in (
        {f"growth: {name}": each.label for name, each in GROWTH.items()},
        {"catch_up": CATCH_UP.label},
    ):
        if labels.keys() <= figures.keys():
            rows = [[label, *map(_microseconds, figures[name].values())] for name, label in labels.items()]
            tables.append(format_table(["µs per call", *figures[next(iter(labels))]], rows))
    rows = [
        [f"entries of {kind}", f"{each.rounds[0]:.2f}x"] for kind, each in figures.get("memory", {}).items()
    ]
    tables.append(format_table([f"MAX_BYTES of {MAX_BYTES // 2**20} MiB", "Memory against it"], rows))
    return "\n\n".join(filter(None, tables))


def _targets(figures, with_missing):
    tables = []
    for heading, targets in TARGETS.items():
        rows = [_target(target, figures) for target in targets]
        rows = [row for row in rows if with_missing or row[2]]
        tables.append(format_table([heading, "Target", "Measured", "Interval", "Result"], rows))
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
        target.verdict(ratio),
    ]


def _rounds(figures):
    counts = [len(each.rounds) for name in figures.keys() & WORKLOADS for each in figures[name].values()]
    return f"\n- {min(counts)} to {max(counts)} rounds for each workload" if counts else ""


def describe_machine(servers):
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    return "\n".join(
        [
            f"- {_processor()}, {os.cpu_count()} cores, {platform.system()} on {platform.machine()}, "
            f"load average {os.getloadavg()[0]:.1f} when the run began",
            f"- {servers}",
            f"- Python {platform.python_version()}, {versions}",
        ]
    )


def _processor():
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    return model[1] if model else platform.processor() or "Unknown processor"
