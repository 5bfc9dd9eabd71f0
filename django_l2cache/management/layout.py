"""Lays the command's results out as text."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence

from ..core.reasons import Notice
from ..monitoring.advice import Advice
from ..monitoring.figures import Figures
from ..monitoring.listings import busiest_pages, by_reason

WIDTH = 100
LISTED_PAGES = 10
MEASURES = (
    *("hit_ratio", "requests", "hits", "local_hits", "misses", "bypasses"),
    *("size", "bytes", "evictions", "invalidations", "seconds_saved"),
)
MODEL_COLUMNS = ["model", "namespace", "reads", "repeats", "writes", "hit ratio", "spent", "saved", "advice"]
NO_FIGURES = (
    "No reads have been counted yet. Run the site with django_l2cache installed, use it as its visitors do, "
    "and ask again."
)


def notice_lines(notices: list[Notice]) -> Iterator[str]:
    for remedy in dict.fromkeys(notice.remedy for notice in notices):
        yield from (_printable(f"Notice ({n.kind}): {n.text}") for n in notices if n.remedy == remedy)
        yield from (f"  What to do: {remedy}", "")


def stats_lines(namespaces: Mapping[str, Figures], processes: int) -> Iterator[str]:
    rows = [["namespace", *MEASURES]]
    for name, figures in namespaces.items():
        worded = {
            "hit_ratio": f"{figures.hit_ratio:.1%}",
            "bypasses": figures.bypasses.total(),
            "seconds_saved": f"{figures.seconds_saved:.2f}",
        }
        rows.append([name, *(str(worded.get(key, getattr(figures, key))) for key in MEASURES)])
    if namespaces:
        yield from _aligned(rows, left=[0])
    else:
        yield "There are no namespaces. Try: manage.py l2cache advise"
    yield ""
    for name, figures in namespaces.items():
        for title, counts in (("Bypasses", figures.bypasses), ("Not stored", figures.unstored)):
            if counts:
                yield f"{title} in {name}: {', '.join(f'{why} {n}' for why, n in counts.most_common())}"
    for name, figures in namespaces.items():
        yield from _page_lines(name, figures)
    yield f"Running processes: {processes}"


def _page_lines(name: str, figures: Figures) -> Iterator[str]:
    groups = by_reason({name: figures}, with_paths=True, only_pages=True)
    if not (figures.pages.reads or groups):
        return
    yield f"Pages in {name}: hits {figures.pages.hits}, misses {figures.pages.misses}"
    for _, path, counts in busiest_pages({name: figures})[:LISTED_PAGES]:
        yield _printable(f"  page {path}: hits {counts.hits}, misses {counts.misses}")
    cases = sorted((case for group in groups for case in group.cases), key=lambda case: -case.times)
    for case in cases[:LISTED_PAGES]:
        yield _printable(f"  {case.source}: not stored {case.times}, as {case.why}")


def advice_lines(advice: list[Advice], warnings: Mapping[str, list[str]], block: str) -> Iterator[str]:
    if not (used := [each for each in advice if not each.is_idle]):
        yield NO_FIGURES
        return
    yield from _aligned([MODEL_COLUMNS, *map(_advice_row, used)], left=[0, 1, 8])
    if idle := [each.use.label for each in advice if each.is_idle]:
        yield from ("", textwrap.fill(f"Neither read nor written: {', '.join(idle)}", WIDTH))
    alike: dict[tuple[str, str], list[str]] = {}
    for each in used:
        alike.setdefault((each.verb, each.why), []).append(each.use.label)
    reasons = [f"{verb}: {', '.join(labels)}. {why}" for (verb, why), labels in alike.items() if why]
    reasons += [f"Namespace {name}: {text}" for name, texts in warnings.items() for text in texts]
    if reasons:
        yield from ("", *(textwrap.fill(reason, WIDTH, subsequent_indent="  ") for reason in reasons))
    yield from ("", block or "These figures call for no change to the settings.")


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


def outline(result: Mapping[str, object], indent: str = "") -> Iterator[str]:
    for key, value in result.items():
        if isinstance(value, dict) and value:
            yield f"{indent}{key}:"
            yield from outline(value, indent + "  ")
        else:
            yield f"{indent}{key}: {', '.join(value) if isinstance(value, list) and value else value}"


def _printable(text: str) -> str:
    """Visitors choose paths, and so could otherwise send the terminal its control codes."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _aligned(rows: Sequence[Sequence[str]], *, left: Sequence[int]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.ljust(widths[at]) if at in left else cell.rjust(widths[at]) for at, cell in enumerate(row)
        )
        yield "  ".join(cells).rstrip()
