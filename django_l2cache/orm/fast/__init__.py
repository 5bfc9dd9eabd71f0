"""
Spares a repeated queryset the building and compiling of its Query, which is most of what a hit would cost.

A hit needs the same values as an earlier query. So each call on a Query is remembered with its values: Django
makes it once, and its outcome is kept as a template. Querysets are Django's own throughout; only the object
in their `query` attribute differs. This leans on private code, so it runs only on versions that CI tests.
"""

import django

TESTED_VERSIONS = ((5, 2), (6, 0), (6, 1))
IS_ON = django.VERSION[:2] in TESTED_VERSIONS
