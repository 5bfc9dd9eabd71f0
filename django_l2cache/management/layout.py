"""Lays the command's results out as text."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

Result = dict[str, Any]  # As --json prints it.

WIDTH = 100
MODEL_COLUMNS = ["model", "namespace", "reads", "repeats", "writes", "hit ratio", "spent", "saved", "advice"]
NO_FIGURES = (
    "No reads have been counted yet. Run the site with django_l2cache installed, use it as its visitors do, "
    "and ask again."
)


def stats_lines(result: Result) -> Iterator[str]:
    yield from _notice_lines(result)
    rows: list[list[str]] = []
    reasons = []
    for name, figures in result["namespaces"].items():
        shown = figures | {
            "hit_ratio": f"{figures['hit_ratio']:.1%}",
            "bypasses": figures["bypasses"].total(),
            "seconds_saved": f"{figures['seconds_saved']:.2f}",
        }
        rows = rows or [["namespace", *shown]]
        rows.append([name, *map(str, shown.values())])
        if counts := [f"{reason} {count}" for reason, count in figures["bypasses"].most_common()]:
            reasons.append(f"Bypasses in {name}: {', '.join(counts)}")
    yield from (
        _aligned(rows, left=[0]) if rows else ["There are no namespaces. Try: manage.py l2cache advise"]
    )
    yield from ("", *reasons, f"Running processes: {len(result['processes'])}")


def advice_lines(result: Result) -> Iterator[str]:
    yield from _notice_lines(result)
    used = {
        label: row for label, row in result["models"].items() if row["reads"] or row["writes"] or row["why"]
    }
    if not used:
        yield NO_FIGURES
        return
    rows = [
        [
            *(label, row["namespace"] or "-", *(f"{row[key]:,}" for key in ("reads", "repeats", "writes"))),
            f"{row['hit_ratio']:.1%}" if row["namespace"] and row["reads"] else "-",
            f"{row['seconds_spent']:.3f} s",
            f"{row['seconds_saved']:.3f} s" if row["namespace"] else "-",
            row["summary"],
        ]
        for label, row in used.items()
    ]
    yield from _aligned([MODEL_COLUMNS, *rows], left=[0, 1, 8])
    if idle := [label for label in result["models"] if label not in used]:
        yield from ("", textwrap.fill(f"Neither read nor written: {', '.join(idle)}", WIDTH))
    alike: dict[tuple[str, str], list[str]] = {}
    for label, row in used.items():
        alike.setdefault((row["summary"], row["why"]), []).append(label)
    reasons = [f"{verb}: {', '.join(labels)}. {why}" for (verb, why), labels in alike.items() if why]
    reasons += [f"Namespace {name}: {text}" for name, texts in result["warnings"].items() for text in texts]
    if reasons:
        yield from ("", *(textwrap.fill(reason, WIDTH, subsequent_indent="  ") for reason in reasons))
    yield from ("", result["settings"] or "These figures call for no change to the settings.")


def install_lines(result: Result) -> Iterator[str]:
    for alias, sql in result["sql"].items():
        yield from (f"-- For the database {alias!r}", sql)
    for alias, steps in result["steps"].items():
        yield from (
            f"{alias}: {step}." for step in steps or ([] if result["failures"] else ["Nothing to do"])
        )


def outline(result: Result, indent: str = "") -> Iterator[str]:
    for key, value in result.items():
        if isinstance(value, dict) and value:
            yield f"{indent}{key}:"
            yield from outline(value, indent + "  ")
        else:
            yield f"{indent}{key}: {', '.join(value) if isinstance(value, list) and value else value}"


def _notice_lines(result: Result) -> Iterator[str]:
    for notice in result["notices"]:
        yield from (f"Notice ({notice['kind']}): {notice['text']}", f"  What to do: {notice['remedy']}", "")


def _aligned(rows: Sequence[Sequence[str]], *, left: Sequence[int]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.ljust(widths[at]) if at in left else cell.rjust(widths[at]) for at, cell in enumerate(row)
        )
        yield "  ".join(cells).rstrip()
