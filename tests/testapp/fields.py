import codecs

from django.db import models
from django.utils.translation import get_language


class ScrambledField(models.CharField):
    """Stands for an encrypted field: the database never sees the plain text."""

    def get_prep_value(self, value):
        return None if value is None else codecs.encode(value, "rot13")

    def from_db_value(self, value, expression, connection):
        return None if value is None else codecs.decode(value, "rot13")


class TranslatedField(models.CharField):
    """Has no column: in a query it stands for that of the current language."""

    def get_attname_column(self):
        return self.get_attname(), None

    def contribute_to_class(self, cls, name, private_only=False):
        super().contribute_to_class(cls, name, private_only=True)

    def get_col(self, alias, output_field=None):
        return self.model._meta.get_field(f"{self.name}_{get_language()[:2]}").get_col(alias)
