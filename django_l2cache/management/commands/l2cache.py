import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from difflib import get_close_matches
from typing import NamedTuple

from django.apps import apps
from django.core.management import BaseCommand, CommandError, CommandParser
from django.db import Error, connections

from ...conf.tables import table_of, tables_of
from ...core.versions import WHOLE_DATABASE
from ...monitoring import operations
from ...monitoring.description import describe, describe_patches
from ...monitoring.remedies import remedy
from ...monitoring.report import Report
from ...pages.explaining import explain_url
from ...runtime import current
from ...stores.base import StoreError
from ...stores.postgres import installing
from ...stores.postgres.steps import as_sql, run_steps
from ..layout import MEASURES, advice_lines, head_lines, outline, patch_lines, printable, stats_lines

MODEL_MEASURES = ("reads", "repeats", "writes", "hits", "hit_ratio", "seconds_spent", "seconds_saved")
INSTALLING = ("install", "uninstall")
ACTIONS = {
    "advise": "what to cache, with settings to paste",
    "stats": "the figures of all processes",
    "config": "the settings in effect, and what the app patches",
    "why": "request a URL in this process, and say what its page read and whether it is stored",
    "clear": "drop a namespace's entries",
    "invalidate": "drop the entries that read an app, model or table",
    "pause": "send every read to the database",
    "resume": "end a pause",
    "install": "add the triggers and the log of VERSION_STORE 'database'",
    "uninstall": "remove them",
}


class Result(NamedTuple):
    data: Mapping[str, object]  # For --json.
    lines: Iterable[str] | None = None  # None for an outline of the data.
    failures: Sequence[str] = ()


class Command(BaseCommand):
    help = "Say what to cache; show, clear, invalidate and pause the query caches of all processes."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--json", action="store_true", dest="as_json", help="print the result as JSON")
        parser.add_argument("action", choices=ACTIONS, help="; ".join(map(": ".join, ACTIONS.items())))
        parser.add_argument(
            "names",
            nargs="*",
            default=[],
            metavar="name",
            help="namespaces (default: all); for invalidate, apps, app.Model or tables; for why, a URL",
        )
        parser.add_argument("--database", help="for invalidate, install, uninstall: one alias (default: all)")
        parser.add_argument("--sql", action="store_true", help="for install, uninstall: only print the SQL")
        # Or argparse takes the names for absent when an option stands before them.
        parser.parse_args = parser.parse_intermixed_args  # type: ignore[method-assign]

    def handle(
        self, *, action: str, names: list[str], database: str | None, sql: bool, as_json: bool, **_: object
    ) -> None:
        check_arguments(action, names, database, sql)
        try:
            data, lines, failures = perform(action, names, database, sql)
        except StoreError as error:
            raise CommandError(f"The version store cannot be used: {error}") from error
        if as_json:
            self.stdout.write(json.dumps(data, indent=2))
        else:
            lines = outline(data) if lines is None else lines
            self.stdout.write("\n".join(lines if action in INSTALLING else map(printable, lines)))
        if failures:
            raise CommandError("\n".join(["Some steps failed. It is safe to run this again.", *failures]))


def check_arguments(action: str, names: list[str], database: str | None, sql: bool) -> None:
    if sql and action not in INSTALLING:
        raise CommandError("--sql goes only with install and uninstall.")
    if database is not None:
        if action not in ("invalidate", *INSTALLING):
            raise CommandError("--database goes only with invalidate, install and uninstall.")
        require_known("database", database, list(connections))
    if names and action in ("advise", "pause", "resume", *INSTALLING):
        raise CommandError(f"{action} takes no names.")
    if action == "why" and len(names) != 1:
        raise CommandError("why takes one URL, as in: l2cache why /about/")
    if action in ("clear", "invalidate", "pause", "resume") and not current().namespaces:
        raise CommandError("L2CACHE['NAMESPACES'] is empty, so nothing is cached.")
    for name in names if action in ("stats", "config", "clear") else ():
        require_known("namespace", name, list(current().namespaces))


def perform(action: str, names: list[str], database: str | None, sql: bool) -> Result:
    match action:
        case "advise":
            return advise(shared_report())
        case "stats":
            return stats(shared_report(), names or list(current().namespaces))
        case "config":
            settings, patches = describe(current(), names or current().namespaces), describe_patches()
            return Result({**settings, "patches": patches}, [*outline(settings), *patch_lines(patches)])
        case "why":
            try:
                lines = explain_url(names[0], lambda why: remedy(why.reason))
            except ValueError as error:
                raise CommandError(error) from error
            return Result({"url": names[0], "lines": lines}, lines)
        case "clear":
            return Result({"cleared": operations.clear(*names)})
        case "invalidate":
            return invalidate(names, database)
        case "pause":
            operations.pause()
            return Result({"paused": True}, ["The cache is paused. Writes still invalidate."])
        case "resume":
            operations.resume()
            return Result({"paused": False}, ["The cache has resumed."])
    return install(action, database, only_sql=sql)


def shared_report() -> Report:
    """This process's own figures, which the admin falls back on, would all be zero."""
    report = Report(with_paths=True)
    if error := report.sharing_error or report.store_error:
        raise StoreError(error)
    return report


def advise(report: Report) -> Result:
    data = {
        "notices": [notice._asdict() for notice in report.notices],
        "models": {
            each.use.label: {
                "namespace": each.use.namespace and each.use.namespace.name,
                **{measure: getattr(each.use, measure) for measure in MODEL_MEASURES},
                "advice": each.action,
                "summary": each.verb,
                "why": each.why,
            }
            for each in report.advice
        },
        "warnings": report.warnings,
        "settings": report.settings_block,
    }
    return Result(data, [*head_lines(report), *advice_lines(report)])


def stats(report: Report, names: list[str]) -> Result:
    data = {
        "notices": [notice._asdict() for notice in report.notices],
        "processes": report.totals.processes,
        "namespaces": {name: namespace_stats(report, name) for name in names},
    }
    return Result(data, [*head_lines(report), *stats_lines(report, names)])


def namespace_stats(report: Report, name: str) -> dict[str, object]:
    figures = report.totals.namespaces[name]
    return {
        **{measure: getattr(figures, measure) for measure in MEASURES},
        "not_stored": figures.unstored,
        "mismatched": [
            {"name": case.source, "cause": group.reason, "remedy": group.remedy, "count": case.times}
            for group in report.mismatches([name])
            for case in group.cases
        ],
        "pages": {
            **asdict(figures.pages),
            "busiest": {page.path: asdict(page.counts) for page in report.pages([name])},
            "not_stored": [
                {"page": case.source, "reason": group.reason, "why": case.why, "count": case.times}
                for group in report.uncached([name], pages_with="")
                for case in group.cases
            ],
        },
    }


def invalidate(names: list[str], database: str | None) -> Result:
    tables = current().tables.dependants
    meanings: dict[str, set[str]] = defaultdict(set)
    for model in apps.get_models(include_auto_created=True):
        if table_of(model) in tables:
            for name in (model._meta.app_label, model._meta.label, table_of(model)):
                meanings[name].update(tables_of(model))
    by_folded = {name.casefold(): name for name in meanings}
    names = [name if name in meanings else by_folded.get(name.casefold(), name) for name in names]
    for name in names:
        require_known("cached app, model or table", name, sorted(meanings))
    operations.invalidate({table for name in names for table in meanings[name]}, database)
    return Result({"invalidated": names or [WHOLE_DATABASE]})


def install(action: str, database: str | None, *, only_sql: bool) -> Result:
    """It works whatever VERSION_STORE is, as it comes before or after a deploy that changes the store."""
    config, tables = current().config, current().tables
    if not (aliases := [database] if database else installing.primaries(config)):
        raise CommandError(f"{action} is for VERSION_STORE 'database', which needs PostgreSQL.")
    done: dict[str, list[str]] = {}
    sql: dict[str, str] = {}
    failures: list[str] = []
    for alias in aliases:
        try:
            if action == "install":
                steps = installing.install_steps(alias, config, tables, everything=only_sql)
            else:
                steps = installing.uninstall_steps(alias, config)
        except (StoreError, Error) as error:
            failures.append(f"{alias}: {error}")
            continue
        if only_sql:
            sql[alias] = as_sql(steps)
            continue
        done[alias] = []
        for step in steps:
            if errors := run_steps(alias, [step]):
                failures += [f"{alias}: {error}" for error in errors]
            else:
                done[alias].append(step.description)
    lines = [f"-- For the database {alias!r}\n{text}" for alias, text in sql.items()]
    nothing = [] if failures else ["Nothing to do"]
    lines += [f"{alias}: {step}." for alias, texts in done.items() for step in texts or nothing]
    return Result({"steps": done, "sql": sql, "failures": failures}, lines, failures)


def require_known(kind: str, name: str, valid: list[str]) -> None:
    if name not in valid:
        guess = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name, valid, 1))
        raise CommandError(
            f"There is no {kind} {name!r}.{guess} Choose from: {', '.join(valid) or '(none)'}."
        )
