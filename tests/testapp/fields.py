import codecs

from django.db import models


class ScrambledField(models.CharField):
    """Stands for an encrypted field: the database never sees the plain text."""

    def get_prep_value(self, value):
        return None if value is None else codecs.encode(value, "rot13")

    def from_db_value(self, value, expression, connection):
        return None if value is None else codecs.decode(value, "rot13")
