"""Filters for the admin's pages and the toolbar's panel."""

import math

from django import template
from django.utils.formats import number_format
from django.utils.html import escape
from django.utils.safestring import SafeString, mark_safe
from django.utils.translation import gettext as _

register = template.Library()


@register.filter
def duration(seconds: float) -> str:
    if 0 < seconds < 1:
        return _("%s ms") % _rounded(seconds * 1000)
    if seconds < 120:
        return _("%s s") % _rounded(seconds)
    if seconds < 7200:
        return _("%s min") % _rounded(seconds / 60)
    return _("%s h") % _rounded(seconds / 3600)


@register.filter
def percent(ratio: float) -> str:
    # Rounded down, so that 100% means no miss.
    return _("%(number)s%%") % {"number": number_format(math.floor(round(ratio * 1000, 6)) / 10, 1)}


@register.filter
def mebibytes(size: int) -> str:
    return _("%s MiB") % _rounded(max(size / 1024**2, 0.01) if size else 0)


@register.filter
def kibibytes(size: int) -> str:
    """For one entry, which is mostly too small to show in MiB."""
    return _("%s KiB") % _rounded(size / 1024) if size < 1024**2 else mebibytes(size)


@register.filter
def dotted(name: str) -> SafeString:
    """Let a long name wrap after its dots, and not inside a word."""
    return mark_safe(escape(name).replace(".", ".<wbr>"))


def _rounded(number: float) -> str:
    places = 0 if number >= 10 or number == 0 else 1 if number >= 1 else 2
    return number_format(round(number, places), places, force_grouping=True)
