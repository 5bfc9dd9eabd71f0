"""Checks of the database store and its triggers."""


def register() -> None:
    pass
