"""Installs the hooks by which a body is seen to use what was made before it."""

from functools import cache

from . import reuse, secrets


@cache
def install() -> None:
    reuse.install()
    secrets.install()
