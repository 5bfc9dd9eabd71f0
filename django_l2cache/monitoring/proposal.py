"""Turns advice into a block to paste into the settings."""

import json
from collections.abc import Iterable, Iterator
from typing import cast

from django.conf import settings
from django.db.models import Model

from ..conf import parse
from ..conf.membership import assign_models
from ..conf.options import MEBIBYTE
from .advice import DEFAULTS, Action, Advice
from .usage import ModelUse

# As the setting has them. The parser has accepted their values, hence the casts.
Options = dict[str, object]
Namespaces = dict[str, Options]

NEW_NAME = "default"
WIDTH = 100


def settings_block(advice: list[Advice]) -> str:
    """Return Python that follows the advice, or nothing if it asks for no change."""
    if not any(each.changes_settings for each in advice):
        return ""
    setting = getattr(settings, "L2CACHE", {})
    after = {name: dict(options) for name, options in setting.get("NAMESPACES", {}).items()}
    _add(after, [each.use for each in advice if each.action is Action.ADD])
    for each in advice:
        if each.action is Action.EXCLUDE:
            _exclude(after, each.use)
        elif each.limit and each.use.namespace:
            _raise(after[each.use.namespace.cache.name], *each.limit)
    body = [line for name in after for line in _namespace_lines(name, after[name])]
    # The other options are never restated: they hold passwords, or differ between environments.
    if setting.keys() <= {"NAMESPACES"} and not any("**L2CACHE" in line for line in body):
        lines = ["L2CACHE = {", '    "NAMESPACES": {', *(f"    {line}" for line in body), "    },", "}"]
    else:
        lines = ["# Put this below the L2CACHE that you have.", 'L2CACHE["NAMESPACES"] = {', *body, "}"]
    return "\n".join(lines)


def _membership(namespaces: Namespaces) -> dict[type[Model], str]:
    return assign_models(parse({"NAMESPACES": namespaces})[0])[0]


def _add(namespaces: Namespaces, uses: list[ModelUse]) -> None:
    """Put each model where most of its app is, or else into one new namespace."""
    for use in uses:
        _strike(namespaces, "EXCLUDE", use)
    config = parse({"NAMESPACES": namespaces})[0]
    unfit = {
        name
        for name, options in config.namespaces.items()
        if not (options.use_cache and config.namespaces[config.owner_of(name)].size)
    }
    new_name = NEW_NAME
    while new_name in unfit:
        new_name += "_2"
    # Many-to-many tables last, since either of their ends brings them along.
    for is_automatic in (False, True):
        membership = _membership(namespaces)
        for use in uses:
            meta = use.model._meta
            if bool(meta.auto_created) == is_automatic and use.model not in membership:
                homes = [
                    name for model, name in membership.items() if model._meta.app_label == meta.app_label
                ]
                name = max((name for name in homes if name not in unfit), key=homes.count, default=new_name)
                _append(namespaces.setdefault(name, {}), "MODELS", use.label)


def _exclude(namespaces: Namespaces, use: ModelUse) -> None:
    _strike(namespaces, "MODELS", use)
    for _ in namespaces:  # It may pass from one namespace to the next that matches it.
        if (name := _membership(namespaces).get(use.model)) is None:
            return
        _append(namespaces[name], "EXCLUDE", use.label)


def _raise(options: Options, key: str, value: int) -> None:
    max_bytes = cast(int, options.get("MAX_BYTES", DEFAULTS.max_bytes))
    options[key] = max(value, max_bytes) if key == "MAX_BYTES" and key in options else value
    if key == "MAX_ENTRY_BYTES" and max_bytes < 4 * value:
        options["MAX_BYTES"] = 4 * value


def _patterns(options: Options, key: str) -> list[str]:
    return list(cast(Iterable[str], options.get(key, ())))


def _append(options: Options, key: str, label: str) -> None:
    options[key] = [*_patterns(options, key), label]


def _strike(namespaces: Namespaces, key: str, use: ModelUse) -> None:
    labels = {label.lower() for label in (use.label, *use.proxies)}
    for options in namespaces.values():
        if key in options:
            options[key] = [pattern for pattern in _patterns(options, key) if pattern.lower() not in labels]


def _namespace_lines(name: str, options: Options) -> Iterator[str]:
    yield f"    {_text(name)}: {{"
    literals = {key: _literal(key, value) for key, value in options.items()}
    if None in literals.values():
        yield f'        **L2CACHE["NAMESPACES"][{_text(name)}],'
    for key, literal in literals.items():
        if literal is None or (literal == "[]" and key == "EXCLUDE" and None not in literals.values()):
            continue
        if len(line := f'        "{key}": {literal},') > WIDTH and literal.startswith("["):
            yield f'        "{key}": ['
            yield from (f"            {_text(each)}," for each in _patterns(options, key))
            line = "        ],"
        yield line
    yield "    },"


def _literal(key: str, value: object) -> str | None:
    """Return None for what is not to be written out: objects, and OPTIONS, which may hold a password."""
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, list | tuple | set | frozenset) and all(isinstance(each, str) for each in value):
        return f"[{', '.join(map(_text, value))}]"
    if type(value) is int and key.endswith("_BYTES") and value % MEBIBYTE == 0:
        return f"{value // MEBIBYTE} * 1024 * 1024"
    is_plain = value is None or type(value) in (bool, int) or (type(value) is float and value < float("inf"))
    return repr(value) if is_plain else None


def _text(value: str) -> str:
    return json.dumps(value, ensure_ascii=False)
