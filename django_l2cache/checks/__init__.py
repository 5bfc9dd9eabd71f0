"""System checks. docs/checks.md lists them by id."""

from . import databases, settings, stores, triggers


def register() -> None:
    for group in (settings, stores, databases, triggers):
        group.register()
