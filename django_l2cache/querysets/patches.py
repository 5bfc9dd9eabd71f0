"""Installs every hook into Django, once."""

from functools import cache

from ..connections import cursors, wrappers
from . import compilers, hooks, instances, remembered
from .remembered import changes


@cache
def install() -> None:
    wrappers.install()
    cursors.install()
    compilers.install()
    hooks.install()
    instances.install()
    if remembered.IS_ON:
        changes.install()
