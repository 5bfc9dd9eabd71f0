"""Installs every hook into Django, once."""

from functools import cache

from ..engine import cursors, wrappers
from . import compilers, fast, hooks
from .fast import changes, instances


@cache
def install() -> None:
    wrappers.install()
    cursors.install()
    compilers.install()
    hooks.install()
    instances.install()
    if fast.IS_ON:
        changes.install()
