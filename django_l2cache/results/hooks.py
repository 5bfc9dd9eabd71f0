"""Installs the hooks by which a body is seen to use what was made before it."""

from functools import cache


@cache
def install() -> None:
    pass
