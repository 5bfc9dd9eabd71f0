"""Lays the command's results out as text."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence

from ..monitoring.advice import Advice
from ..monitoring.report import Report

WIDTH = 100
LISTED = 10
MEASURES = (
    *("hit_ratio", "requests", "hits", "local_hits", "misses", "bypasses", "size", "bytes"),
    *("evictions", "invalidations", "seconds_saved", "revalidations", "audits", "mismatches"),
)
MODEL_COLUMNS = ["model", "namespace", "reads", "repeats", "writes", "hit ratio", "spent", "saved", "advice"]
NO_FIGURES = (
    "No reads have been counted yet under these settings. Run the site with them, use it as its visitors do, "
    "and ask again."
)


def head_lines(report: Report) -> Iterator[str]:
    for remedy in dict.fromkeys(notice.remedy for notice in report.notices):
        yield from (f"Notice ({n.kind}): {n.text}" for n in report.notices if n.remedy == remedy)
        yield from (f"  What to do: {remedy}", "")
    if report.is_trial:
        figures = report.present.overall
        yield "This is a trial run: hits and time saved are what the cache would have served and saved."
        yield f"  Answers compared: {figures.audits}. Differed: {figures.mismatches}."
        yield from (f"  Time that would have been saved: {figures.seconds_saved:.2f} s.", "")


def stats_lines(report: Report, names: list[str]) -> Iterator[str]:
    rows = [["namespace", *MEASURES]]
    for name in names:
        figures = report.totals.namespaces[name]
        worded = {
            "hit_ratio": f"{figures.hit_ratio:.1%}",
            "bypasses": figures.bypasses.total(),
            "seconds_saved": f"{figures.seconds_saved:.2f}",
        }
        rows.append([name, *(str(worded.get(key, getattr(figures, key))) for key in MEASURES)])
    details = (line for name in names for line in _detail_lines(report, name))
    yield from (
        _aligned(rows, left=[0]) if names else ["There are no namespaces. Try: manage.py l2cache advise"]
    )
    yield from ("", *details, f"Running processes: {len(report.totals.processes)}")


def _detail_lines(report: Report, name: str) -> Iterator[str]:
    figures = report.totals.namespaces[name]
    for title, counts in (("Bypasses", figures.bypasses), ("Not stored", figures.unstored)):
        if counts:
            yield f"{title} in {name}: {', '.join(f'{why} {n}' for why, n in counts.most_common())}"
    for group in report.mismatches([name]):
        sources = ", ".join(f"{case.source} {case.times}" for case in group.cases[:LISTED])
        yield f"Mismatches in {name}, likely by {group.reason}: {sources}"
    cases = [case for group in report.uncached([name], pages_with="") for case in group.cases]
    if (pages := figures.pages).reads or cases:
        yield f"Pages in {name}: hits {pages.hits}, misses {pages.misses}, bypasses {pages.bypasses}"
    for _, path, page in report.pages([name])[:LISTED]:
        yield f"  page {path}: hits {page.hits}, misses {page.misses}, bypasses {page.bypasses}"
    for case in sorted(cases, key=lambda case: -case.times)[:LISTED]:
        yield f"  {case.source}: not stored {case.times}, as {case.why}"


def advice_lines(report: Report) -> Iterator[str]:
    if not (used := [each for each in report.advice if not each.is_idle]):
        yield NO_FIGURES
        return
    yield from _aligned([MODEL_COLUMNS, *map(_advice_row, used)], left=[0, 1, 8])
    if idle := [each.use.label for each in report.advice if each.is_idle]:
        yield from ("", *textwrap.wrap(f"Neither read nor written: {', '.join(idle)}", WIDTH))
    alike: dict[tuple[str, str], list[str]] = {}
    for each in used:
        alike.setdefault((each.verb, each.why), []).append(each.use.label)
    reasons = [f"{verb}: {', '.join(labels)}. {why}" for (verb, why), labels in alike.items() if why]
    reasons += [f"Namespace {name}: {text}" for name, texts in report.warnings.items() for text in texts]
    yield from [""] if reasons else []
    for reason in reasons:
        yield from textwrap.wrap(reason, WIDTH, subsequent_indent="  ")
    yield from (
        "",
        *(report.settings_block or "These figures call for no change to the settings.").split("\n"),
    )


def _advice_row(advice: Advice) -> list[str]:
    use = advice.use
    return [
        use.label,
        use.namespace.name if use.namespace else "-",
        *(f"{count:,}" for count in (use.reads, use.repeats, use.writes)),
        f"{use.hit_ratio:.1%}" if use.namespace and use.reads else "-",
        f"{use.seconds_spent:.3f} s" if use.reads else "-",
        f"{use.seconds_saved:.3f} s" if use.namespace else "-",
        advice.verb,
    ]


def patch_lines(patches: Sequence[Mapping[str, object]]) -> Iterator[str]:
    for when in dict.fromkeys(each["when"] for each in patches):
        yield f"patched {when}:"
        for each in (each for each in patches if each["when"] == when):
            yield f"  {each['name']}{'' if each['installed'] else ' (not installed)'}: {each['reason']}"


def outline(result: Mapping[str, object], indent: str = "") -> Iterator[str]:
    for key, value in result.items():
        if isinstance(value, dict) and value:
            yield f"{indent}{key}:"
            yield from outline(value, indent + "  ")
        else:
            yield f"{indent}{key}: {', '.join(value) if isinstance(value, list) and value else value}"


def printable(text: str) -> str:
    """Visitors choose paths, and so could otherwise send the terminal its control codes."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _aligned(rows: Sequence[Sequence[str]], *, left: Sequence[int]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.ljust(widths[at]) if at in left else cell.rjust(widths[at]) for at, cell in enumerate(row)
        )
        yield "  ".join(cells).rstrip()
