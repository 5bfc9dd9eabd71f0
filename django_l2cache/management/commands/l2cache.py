import json
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

from django.apps import apps
from django.core.management import BaseCommand, CommandError, CommandParser
from django.db import connections

from ...conf.tables import table_of
from ...monitoring import operations
from ...monitoring.description import describe
from ...monitoring.figures import read_totals
from ...runtime import current
from ...versions.base import StoreError

Result = dict[str, Any]

MEASURES = (
    *("hit_ratio", "requests", "hits", "local_hits", "misses", "bypasses"),
    *("size", "bytes", "evictions", "invalidations", "seconds_saved"),
)


class Command(BaseCommand):
    help = "Show, clear and invalidate the query caches of all processes."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--json", action="store_true", dest="as_json", help="print the result as JSON")
        parser.add_argument(
            "action",
            choices=["stats", "clear", "invalidate", "config"],
            help="stats: the figures of all processes; clear: drop a namespace's entries; "
            "invalidate: drop those that read a model or table; config: the settings in effect",
        )
        parser.add_argument(
            "names",
            nargs="*",
            default=[],
            metavar="name",
            help="for invalidate, models (app.Model) or tables; otherwise namespaces (default: all)",
        )
        parser.add_argument("--database", help="for invalidate: one alias (default: all)")
        # Or argparse takes the names for absent when an option stands before them.
        parser.parse_args = parser.parse_intermixed_args  # type: ignore[method-assign]

    def handle(self, *, action: str, names: list[str], database: str | None, as_json: bool, **_: Any) -> None:
        if database is not None and action != "invalidate":
            raise CommandError("--database goes only with invalidate.")
        if action in ("clear", "invalidate") and not current().namespaces:
            raise CommandError("L2CACHE['NAMESPACES'] is empty, so nothing is cached.")
        try:
            if action == "invalidate":
                result = invalidate(names, database)
            else:
                for name in names:
                    require_known("namespace", name, list(current().namespaces))
                result = {"stats": stats, "clear": clear, "config": config}[action](names)
        except StoreError as error:
            raise CommandError(f"The version store cannot be used: {error}") from error
        if as_json:
            self.stdout.write(json.dumps(result, indent=2))
        else:
            self.stdout.write("\n".join(stats_table(result) if action == "stats" else outline(result)))


def stats(names: list[str]) -> Result:
    totals = read_totals()
    if error := totals.sharing_error or totals.store_error:
        raise StoreError(error)
    return {
        "processes": totals.processes,
        "namespaces": {
            name: {measure: getattr(totals.namespaces[name], measure) for measure in MEASURES}
            for name in names or totals.namespaces
        },
    }


def clear(names: list[str]) -> Result:
    namespaces = current().namespaces
    chains = {namespaces[name].chain.name for name in names or namespaces}
    for chain in chains:
        operations.clear(chain)
    return {"cleared": [name for name, namespace in namespaces.items() if namespace.chain.name in chains]}


def invalidate(names: list[str], database: str | None) -> Result:
    tables = current().tables.dependants
    models = {model._meta.label: model for model in apps.get_models(True) if table_of(model) in tables}
    valid = [*sorted(models), *sorted(tables)]
    if not names:
        raise CommandError(f"Name a model or a table. Choose from: {', '.join(valid)}.")
    if database is not None:
        require_known("database", database, list(connections))
    by_folded = {name.casefold(): name for name in valid}
    names = [by_folded.get(name.casefold(), name) for name in names]
    for name in names:
        require_known("cached model or table", name, valid)
    operations.invalidate([models.get(name, name) for name in names], database)
    return {"invalidated": names}


def config(names: list[str]) -> Result:
    description = describe(current())
    if names:
        description["namespaces"] = {name: description["namespaces"][name] for name in names}
    return description


def require_known(kind: str, name: str, valid: list[str]) -> None:
    if name not in valid:
        guess = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name, valid, 1))
        raise CommandError(
            f"There is no {kind} {name!r}.{guess} Choose from: {', '.join(valid) or '(none)'}."
        )


def stats_table(result: Result) -> Iterator[str]:
    rows = [["namespace", *MEASURES]]
    reasons = []
    for name, figures in result["namespaces"].items():
        shown = figures | {
            "hit_ratio": f"{figures['hit_ratio']:.1%}",
            "bypasses": figures["bypasses"].total(),
            "seconds_saved": f"{figures['seconds_saved']:.2f}",
        }
        rows.append([name, *map(str, shown.values())])
        if counts := [f"{reason} {count}" for reason, count in figures["bypasses"].most_common()]:
            reasons.append(f"Bypasses in {name}: {', '.join(counts)}")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
    yield from ("", *reasons, f"Running processes: {len(result['processes'])}")


def outline(result: Result, indent: str = "") -> Iterator[str]:
    for key, value in result.items():
        if isinstance(value, dict) and value:
            yield f"{indent}{key}:"
            yield from outline(value, indent + "  ")
        else:
            yield f"{indent}{key}: {', '.join(value) if isinstance(value, list) and value else value}"
