"""Installs every hook into Django, once."""

from functools import cache

from ..connections import cursors, wrappers
from . import compilers, hooks


@cache
def install() -> None:
    wrappers.install()
    cursors.install()
    compilers.install()
    hooks.install()
