"""Shortcuts past Django's own work. They copy its behaviour, so they run only on versions that CI tests."""

import django

TESTED_VERSIONS = ((5, 2), (6, 0), (6, 1))
IS_ON = django.VERSION[:2] in TESTED_VERSIONS
