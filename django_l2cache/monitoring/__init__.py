"""Adds up what all processes have counted. Queries never wait for it: a thread in each process reports."""

from django.core.signals import setting_changed

from .. import counters
from . import reporter


def install() -> None:
    if reporter.start not in counters.on_first_count:
        counters.on_first_count.append(reporter.start)
    setting_changed.connect(reporter.stop_if_outdated)
