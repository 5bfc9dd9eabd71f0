"""Installs every hook into Django, once."""

from functools import cache

from . import compilers, querysets
from .watching import connections, cursors


@cache
def install() -> None:
    connections.install()
    cursors.install()
    compilers.install()
    querysets.install()
