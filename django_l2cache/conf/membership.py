"""Decides which namespace each model is in."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from django.apps import apps
from django.db.models import Model

from .options import Config
from .problems import Problem, suggest

# How closely a pattern matches a model. A match through a relative ranks just below the same direct one.
BY_NAME, BY_APP, BY_STAR = 30, 20, 10
SAME_TABLE, BROUGHT_ALONG = 1, 2

Ranks = dict[str, int]


def all_models() -> list[type[Model]]:
    # Not get_models(), from which a test's available_apps hides some.
    installed = [app for label, app in list(apps.all_models.items()) if label != "django_l2cache"]
    return [model for app in installed for model in list(app.values())]


def concrete_model(model: type[Model]) -> type[Model]:
    return model._meta.concrete_model or model


def assign_models(config: Config) -> tuple[dict[type[Model], str], list[Problem]]:
    """Map each model to the namespace that matches it most closely."""
    models = all_models()
    problems = list(_unknown_names(config, models))
    companions = _companions(models)
    patterns = {
        name: ({p.lower() for p in options.models}, {p.lower() for p in options.exclude})
        for name, options in config.namespaces.items()
    }
    assigned = {}
    for model in models:
        excluding = _ranks(model, 0)
        for relative in _originals(model):
            excluding = _ranks(relative, SAME_TABLE) | excluding
        including = excluding
        for relative in companions[model]:
            including = _ranks(relative, BROUGHT_ALONG) | including
        claims = {
            name: rank
            for name, (included, excluded) in patterns.items()
            if (rank := _best(including, included)) > _best(excluding, excluded)
        }
        if not claims:
            continue
        best = max(claims.values())
        winners = [name for name, rank in claims.items() if rank == best]
        assigned[model] = winners[0]
        if len(winners) > 1 and best in (BY_NAME, BY_APP, BY_STAR) and not model._meta.auto_created:
            message = f"{model._meta.label} is in the namespaces {' and '.join(map(repr, winners))}."
            hint = "Name it in one of them, or EXCLUDE it from the other. CACHE_REF shares a chain."
            problems.append(Problem("E004", message, hint))
    return assigned, problems


def _ranks(model: type[Model], distance: int) -> Ranks:
    meta = model._meta
    return {meta.label.lower(): BY_NAME - distance, meta.app_label.lower(): BY_APP - distance, "*": BY_STAR}


def _best(ranks: Ranks, patterns: set[str]) -> int:
    return max((rank for pattern, rank in ranks.items() if pattern in patterns), default=0)


def _originals(model: type[Model]) -> Iterator[type[Model]]:
    """Yield what a proxy stands for, or the model that declares a many-to-many table."""
    if isinstance(original := model._meta.proxy_for_model or model._meta.auto_created, type):
        yield original
        yield from _originals(original)


def _companions(models: Iterable[type[Model]]) -> dict[type[Model], list[type[Model]]]:
    """Map each model to those whose queries need it, and that so bring it along."""
    by_concrete: dict[type[Model], list[type[Model]]] = defaultdict(list)
    for model in models:
        meta = concrete_model(model)._meta
        for needed in (meta.model, *meta.get_parent_list()):
            by_concrete[needed].append(model)
    companions = {}
    for model in models:
        ends = [f.related_model for f in model._meta.fields if f.is_relation and model._meta.auto_created]
        concrete = [concrete_model(end) for end in (model, *ends) if isinstance(end, type)]
        companions[model] = [companion for end in concrete for companion in by_concrete[end]]
    return companions


def _unknown_names(config: Config, models: list[type[Model]]) -> Iterator[Problem]:
    labels = [model._meta.label for model in models]
    app_labels = {*(app.label for app in apps.get_app_configs()), *(m._meta.app_label for m in models)}
    patterns = [*labels, *app_labels, "*"]
    uses = [
        (f"L2CACHE['NAMESPACES'][{name!r}]", (*options.models, *options.exclude), patterns)
        for name, options in config.namespaces.items()
    ]
    uses += [("L2CACHE['DEPENDS_ON']", (key, *more), labels) for key, more in config.depends_on.items()]
    for where, names, valid in uses:
        folded = {name.lower() for name in valid}
        for name in names:
            if name.lower() not in folded:
                hint = suggest(name, valid, "Use 'app_label.Model', and see that the app is installed.")
                yield Problem("E003", f"{where} names {name!r}, which is no installed model or app.", hint)
