import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from difflib import get_close_matches
from typing import NamedTuple

from django.apps import apps
from django.core.management import BaseCommand, CommandError, CommandParser
from django.db import Error, connections
from django.db.models import Model

from ...conf.tables import table_of
from ...core.versions import WHOLE_DATABASE
from ...monitoring import operations
from ...monitoring.advice import advise as advise_models
from ...monitoring.advice import warnings_on
from ...monitoring.description import describe
from ...monitoring.figures import Figures, Totals, read_totals
from ...monitoring.listings import busiest_pages, by_reason
from ...monitoring.notices import read_notices
from ...monitoring.proposal import settings_block
from ...runtime import current
from ...stores.base import StoreError
from ...stores.postgres import installing
from ...stores.postgres.steps import as_sql, run_steps
from ..layout import MEASURES, advice_lines, notice_lines, outline, stats_lines

MODEL_MEASURES = ("reads", "repeats", "writes", "hits", "hit_ratio", "seconds_spent", "seconds_saved")
INSTALLING = ("install", "uninstall")


class Result(NamedTuple):
    data: Mapping[str, object]  # For --json.
    lines: Iterable[str] | None = None  # None for an outline of the data.
    failures: Sequence[str] = ()


class Command(BaseCommand):
    help = "Say what to cache; show, clear and invalidate the query caches of all processes."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--json", action="store_true", dest="as_json", help="print the result as JSON")
        parser.add_argument(
            "action",
            choices=["advise", "stats", "clear", "invalidate", "config", "install", "uninstall"],
            help="advise: what to cache, with settings to paste; "
            "stats: the figures of all processes; clear: drop a namespace's entries; "
            "invalidate: drop those that read an app, model or table; config: the settings in effect; "
            "install, uninstall: the triggers and the log of VERSION_STORE 'database'",
        )
        parser.add_argument(
            "names",
            nargs="*",
            default=[],
            metavar="name",
            help="for invalidate, apps, models (app.Model) or tables; otherwise namespaces (default: all)",
        )
        parser.add_argument(
            "--database", help="for invalidate, install and uninstall: one alias (default: all)"
        )
        parser.add_argument(
            "--sql", action="store_true", help="for install and uninstall: only print the SQL"
        )
        # Or argparse takes the names for absent when an option stands before them.
        parser.parse_args = parser.parse_intermixed_args  # type: ignore[method-assign]

    def handle(
        self, *, action: str, names: list[str], database: str | None, sql: bool, as_json: bool, **_: object
    ) -> None:
        check_arguments(action, names, database, sql)
        try:
            if action in INSTALLING:
                result = install(action, database, only_sql=sql)
            elif action == "invalidate":
                result = invalidate(names, database)
            elif action == "advise":
                result = advise()
            else:
                result = {"stats": stats, "clear": clear, "config": config}[action](names)
        except StoreError as error:
            raise CommandError(f"The version store cannot be used: {error}") from error
        data, lines, failures = result
        text = json.dumps(data, indent=2) if as_json else "\n".join(outline(data) if lines is None else lines)
        self.stdout.write(text)
        if failures:
            raise CommandError("\n".join(["Some steps failed. It is safe to run this again.", *failures]))


def check_arguments(action: str, names: list[str], database: str | None, sql: bool) -> None:
    if sql and action not in INSTALLING:
        raise CommandError("--sql goes only with install and uninstall.")
    if database is not None:
        if action not in ("invalidate", *INSTALLING):
            raise CommandError("--database goes only with invalidate, install and uninstall.")
        require_known("database", database, list(connections))
    if names and action in ("advise", *INSTALLING):
        raise CommandError(f"{action} takes no names.")
    if action in ("clear", "invalidate") and not current().namespaces:
        raise CommandError("L2CACHE['NAMESPACES'] is empty, so nothing is cached.")
    for name in names if action != "invalidate" else ():
        require_known("namespace", name, list(current().namespaces))


def shared_totals() -> Totals:
    """This process's own figures, which the admin falls back on, would all be zero."""
    totals = read_totals()
    if error := totals.sharing_error or totals.store_error:
        raise StoreError(error)
    return totals


def advise() -> Result:
    runtime, totals = current(), shared_totals()
    advice = advise_models(runtime, totals)
    warnings = {
        name: texts
        for name, each in runtime.namespaces.items()
        if (texts := list(warnings_on(runtime, each, totals)))
    }
    notices, block = read_notices(), settings_block(advice)
    data = {
        "notices": [notice._asdict() for notice in notices],
        "models": {
            each.use.label: {
                "namespace": each.use.namespace and each.use.namespace.name,
                **{measure: getattr(each.use, measure) for measure in MODEL_MEASURES},
                "advice": each.action,
                "summary": each.verb,
                "why": each.why,
            }
            for each in advice
        },
        "warnings": warnings,
        "settings": block,
    }
    return Result(data, [*notice_lines(notices), *advice_lines(advice, warnings, block)])


def stats(names: list[str]) -> Result:
    totals, notices = shared_totals(), read_notices()
    namespaces = {name: totals.namespaces[name] for name in names or totals.namespaces}
    data = {
        "notices": [notice._asdict() for notice in notices],
        "processes": totals.processes,
        "namespaces": {name: namespace_stats(name, figures) for name, figures in namespaces.items()},
    }
    return Result(data, [*notice_lines(notices), *stats_lines(namespaces, len(totals.processes))])


def namespace_stats(name: str, figures: Figures) -> dict[str, object]:
    return {
        **{measure: getattr(figures, measure) for measure in MEASURES},
        "not_stored": figures.unstored,
        "pages": {
            **asdict(figures.pages),
            "busiest": {page.path: asdict(page.counts) for page in busiest_pages({name: figures})},
            "not_stored": [
                {"page": case.source, "reason": group.reason, "why": case.why, "count": case.times}
                for group in by_reason({name: figures}, with_paths=True, only_pages=True)
                for case in group.cases
            ],
        },
    }


def clear(names: list[str]) -> Result:
    namespaces = current().namespaces
    caches = {namespaces[name].cache.name for name in names or namespaces}
    for cache in caches:
        operations.clear(cache)
    return Result({"cleared": [name for name, each in namespaces.items() if each.cache.name in caches]})


def invalidate(names: list[str], database: str | None) -> Result:
    tables = current().tables.dependants
    meanings: dict[str, list[type[Model] | str]] = defaultdict(list)
    for model in apps.get_models(include_auto_created=True):
        if table_of(model) in tables:
            meanings[model._meta.app_label].append(model)
            meanings[model._meta.label].append(model)
    for table in tables:
        meanings[table].append(table)
    by_folded = {name.casefold(): name for name in meanings}
    names = [name if name in meanings else by_folded.get(name.casefold(), name) for name in names]
    for name in names:
        require_known("cached app, model or table", name, sorted(meanings))
    operations.invalidate([meaning for name in names for meaning in meanings[name]], database)
    return Result({"invalidated": names or [WHOLE_DATABASE]})


def config(names: list[str]) -> Result:
    return Result(describe(current(), names or current().namespaces))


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
