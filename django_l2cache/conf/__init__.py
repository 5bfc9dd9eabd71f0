"""Reads the L2CACHE setting into frozen dataclasses, and lists every mistake in it."""

from .options import Config, NamespaceOptions
from .parser import parse
from .problems import Problem

__all__ = ["Config", "NamespaceOptions", "Problem", "parse"]
